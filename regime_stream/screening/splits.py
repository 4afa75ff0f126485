"""Splits that the user declares. Light enough for the command line to import."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date

from regime_stream.durations import DAY, EARLIEST_MIDNIGHT
from regime_stream.errors import DataError

_LARGEST = 1e6


@dataclass(frozen=True, order=True)
class Split:
    """`day` is midnight, in UTC, of the first day at the new price. `ratio` is new shares for each old one."""

    day: int
    symbol: str
    ratio: float

    @classmethod
    def parse(cls, text: str) -> Split:
        symbol, _, rest = str(text).rpartition("=")
        day, _, ratio = rest.partition(":")
        new, slash, old = ratio.replace(":", "/").partition("/")
        try:
            days = (date.fromisoformat(day) - date(1970, 1, 1)).days
            split = cls(days * DAY, symbol, float(new) / (float(old) if slash else 1))
            if symbol and 1 / _LARGEST <= split.ratio <= _LARGEST:
                return split
        except (ValueError, ZeroDivisionError):
            pass
        raise DataError(
            "--split: expected SYMBOL=DATE:RATIO, such as AAPL=2020-08-31:4, or GE=2021-08-02:1/8 for a reverse "
            f"split; got {text!r:.80}"
        )

    @property
    def earliest(self) -> int:
        """No return that ends by this time can hold it, in any zone."""
        return self.day - EARLIEST_MIDNIGHT

    @property
    def latest(self) -> int:
        """Nor can one that starts from this time on."""
        return self.day + DAY

    def falls_between(self, last_time: int, time: int, move: float) -> bool:
        """Whether a log-return holds it. The prices must show it, so adjusted ones are never adjusted twice."""
        shown = abs(move + math.log(self.ratio)) < abs(move)
        return shown and time > self.earliest and last_time < self.latest

    def vouches_for(self, time: int) -> bool:
        """A ratio of 1 says that the day's move is real."""
        return self.ratio == 1 and self.earliest < time <= self.latest


def unmatched(splits: Iterable[Split], symbols: Collection[str]) -> list[str]:
    """A warning, if some are for a symbol that isn't there, since a slip in a name would leave the split in."""
    if not (unknown := sorted({split.symbol for split in splits}.difference(symbols))):
        return []
    named, present = (", ".join(list(names)[:5]) + ", ..." * (len(names) > 5) for names in (unknown, symbols))
    return [f"--split does nothing for {named}, since the input has only {present}"]


def parsed_splits(given: str | Split | Iterable[str | Split] | None) -> tuple[Split, ...]:
    """Oldest first."""
    each = [given] if isinstance(given, str | Split) else given or ()
    splits = sorted({split if isinstance(split, Split) else Split.parse(split) for split in each})
    if len({(split.symbol, split.day) for split in splits}) < len(splits):
        raise DataError("--split: one symbol has two ratios for one day")
    return tuple(splits)
