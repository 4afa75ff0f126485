"""Names, times and returns, as alerts and pictures put them."""

YEAR_SECONDS = 365.25 * 86_400
_UNITS = (("years", YEAR_SECONDS), ("days", 86_400), ("h", 3600), ("min", 60))


def shortened(name: str, longest: int = 48) -> str:
    """The end is kept, since long names often differ only there."""
    tail = longest // 4
    return name if len(name) <= longest else f"{name[: longest - tail - 1]}…{name[-tail:]}"


def moment_in_words(iso: str) -> str:
    return iso.removesuffix("T00:00:00Z").replace("T", " ").replace("Z", " UTC")


def move_in_words(size: float, sign: str = "") -> str:
    """A return or a loss, which over a second may be a few thousandths of a percent."""
    return f"{size:{sign}z.{2 if abs(size) >= 1e-3 else 3}%}"


def span_in_words(seconds: float) -> str:
    """In the largest unit of which it has at least two."""
    if seconds == 86_400:
        return "1 day"
    unit, length = next((pair for pair in _UNITS if seconds >= 2 * pair[1]), ("s", 1))
    return f"{max(seconds, 0) / length:,.0f} {unit}"
