"""Standard error, where notices and progress go so that standard output holds only data."""

from rich.console import Console

stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    """Text from a file or a feed, with control characters spelled out so that it can't steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def notice(text: str) -> None:
    stderr.print(printable(text))
