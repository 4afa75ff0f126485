"""A file that is read again: which of its rows are new, and what has become of those that were taken."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import msgspec

from regime_stream.timing.bars import NO_TIME

_SAME = 1e-9
_ROUNDING = 2e-3  # of prices that were adjusted and written out again


class Bookmark(msgspec.Struct, array_like=True, gc=False):
    """The last two values taken from a file, and the symbol before the last. It is part of the checkpoint."""

    time: int = NO_TIME
    value: float = math.nan
    earlier_time: int = NO_TIME
    earlier_value: float = math.nan
    snapshot: bytes = b""

    def note(self, time: int, value: float) -> None:
        if time > self.time:
            self.earlier_time, self.earlier_value = self.time, self.value
        self.time, self.value, self.snapshot = time, value, b""


class Change(NamedTuple):
    """Prices are now `factor` times what was taken. With `redo`, the last row goes and this one is taken instead."""

    cause: Literal["readjusted", "revised", "wrong_date", "changed"]
    factor: float
    redo: bool = False


class CatchUp:
    """Goes through a file's rows until it has passed the `count` that were taken at the time `last`."""

    def __init__(self, last: int, count: int, bookmark: Bookmark) -> None:
        self._last, self._count, self._mark = last, count, bookmark
        self._can_redo = bool(bookmark.snapshot) and count == 1
        self._earlier_factor: float | None = None
        self.first_time = last if bookmark.earlier_time == NO_TIME else bookmark.earlier_time
        self.done = False

    def reaches(self, time: int) -> bool:
        """Whether a file that ends at this time can be carried on from."""
        return time >= (self.first_time if self._can_redo else self._last)

    def see(self, time: int, value: float, priced: bool) -> tuple[bool, Change | None]:
        """Whether to take the row, and any change that it shows."""
        mark, factor = self._mark, self._earlier_factor
        if time == mark.earlier_time and value == value:
            self._earlier_factor = _ratio(value, mark.earlier_value) if priced else 1.0
        if time <= self.first_time and time < self._last:
            return False, None
        if time != self._last and value == value and self._can_redo and factor is not None:
            self.done = True
            return True, Change("wrong_date", factor, redo=True)
        if time != self._last:
            self.done = time > self._last
            return self.done, None
        self._count -= 1
        self.done = self._count <= 0
        if not self.done or time != mark.time or value != value:
            return False, None
        change = self._compare(_ratio(value, mark.value) if priced else 1.0, factor, value)
        return bool(change and change.redo), change

    def _compare(self, own: float, earlier: float | None, value: float) -> Change | None:
        if earlier not in (None, 1.0) and abs(math.log(own / earlier)) < min(
            abs(math.log(earlier)) / 4, _ROUNDING
        ):
            return Change("readjusted", own)
        if math.isclose(value, self._mark.value, rel_tol=_SAME) and earlier in (None, 1.0):
            return None
        if self._can_redo and earlier is not None:
            return Change("revised", earlier, redo=True)
        return Change("changed", own)


def _ratio(new: float, old: float) -> float:
    usable = 0 < new < math.inf and 0 < old < math.inf and not math.isclose(new, old, rel_tol=_SAME)
    return new / old if usable else 1.0
