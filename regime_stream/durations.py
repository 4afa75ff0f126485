"""Lengths of time as people write them (250ms, 5min, 1.5h, 1d), and the names of time zones."""

import re
from fractions import Fraction
from zoneinfo import ZoneInfo

from regime_stream.errors import DataError

SECOND = 10**9
DAY = 86_400 * SECOND
EARLIEST_MIDNIGHT = DAY * 14 // 24  # how far a market's day can begin before UTC's
LONGEST = 36_525 * DAY

_UNITS = {
    "w": 7 * DAY,
    "d": DAY,
    "h": 3600 * SECOND,
    "min": 60 * SECOND,
    "s": SECOND,
    "ms": 10**6,
    "us": 10**3,
}
_SPELLINGS = {"m": "min", "minute": "min", "sec": "s", "second": "s", "hour": "h", "day": "d", "week": "w"}


def parse_duration(text: str) -> int:
    """The length in nanoseconds."""
    match = re.fullmatch(r"\s*(\d{1,15}(?:\.\d{1,9})?)\s*([a-zA-Z]+)\s*", text)
    # A capital M is a month to pandas and to several venues, so it is not taken for a minute.
    if match and match[2] != "M":
        word = match[2].lower()
        word = word.removesuffix("s") if len(word) > 3 else word
        unit = _UNITS.get(_SPELLINGS.get(word, word), 0)
        if 0 < (length := round(Fraction(match[1]) * unit)) <= LONGEST:
            return length
    raise DataError(
        f"{text!r} is not a length of time up to 100 years; write it like 250ms, 30s, 5min, 1h or 1d"
    )


def is_zone(name: object) -> bool:
    try:
        return isinstance(name, str) and bool(ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        return False


def format_duration(nanoseconds: int) -> str:
    """The text that `parse_duration` reads back, in the largest unit that divides it."""
    for name, unit in _UNITS.items():
        if nanoseconds % unit == 0:
            return f"{nanoseconds // unit}{name}"
    return f"{nanoseconds // 1000}.{nanoseconds % 1000:03d}us"
