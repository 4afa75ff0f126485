"""Stretches of a series as people write them: 250 (returns), 5y, 6mo, 12h, 50%, or a date."""

from __future__ import annotations

import calendar
import re
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import NamedTuple

from regime_connectors.decoding import parse_time
from regime_stream.durations import DAY, parse_duration
from regime_stream.errors import DataError

_EPOCH = datetime(1970, 1, 1)
_EXAMPLES = {
    "returns": "a number of returns such as 250",
    "length": "a length such as 2y, 6mo or 12h",
    "share": "a growth of the history such as 50%",
    "date": "a date such as 2008-12-31",
}


class Span(NamedTuple):
    """`amount` counts returns, calendar months or nanoseconds, or is a percentage or a time, by `unit`."""

    unit: str
    amount: int

    def shift(self, time: int, direction: int = 1) -> int:
        """The time so much later or, with direction -1, earlier."""
        if self.unit != "months":
            return time + direction * self.amount
        days, rest = divmod(time, DAY)
        day = _EPOCH + timedelta(days)
        year, month = divmod(day.year * 12 + day.month - 1 + direction * self.amount, 12)
        moved = datetime(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))
        return (moved - _EPOCH).days * DAY + rest


def parse_span(flag: str, value: object, kinds: Collection[str], word: str | None = None) -> Span | None:
    """`kinds` are those of `_EXAMPLES` that the flag takes. `word`, such as "never", gives None."""
    text = str(value).strip()
    if text == word:
        return None
    kind, span = _parse(text)
    if span is None or kind not in kinds:
        choices = [_EXAMPLES[kind] for kind in kinds] + ([word] if word else [])
        raise DataError(f"{flag}: expected {', '.join(choices[:-1])} or {choices[-1]}, got {text!r:.60}")
    return span


def _parse(text: str) -> tuple[str, Span | None]:
    if match := re.fullmatch(r"([1-9]\d{0,11})(%?)", text):
        return (
            ("share", Span("percent", int(match[1]))) if match[2] else ("returns", Span("returns", int(text)))
        )
    if match := re.fullmatch(r"([1-9]\d{0,2}) ?(?:(y|years?)|mo|months?)", text):
        return "length", Span("months", int(match[1]) * (12 if match[2] else 1))
    try:
        if re.match(r"\d{4}-", text):
            # A date alone means all of that day.
            return "date", Span("date", parse_time(text) + (DAY - 1 if len(text) == 10 else 0))
        return "length", Span("nanoseconds", parse_duration(text))
    except (ValueError, OverflowError):
        return "", None
