"""Observations to returns, one at a time. sampling.py does the same for arrays, on the same state."""

from __future__ import annotations

import math

import msgspec

from regime_connectors.records import Kind
from regime_stream.tracking.timing import Timing

# Far past any real move, and small enough that its square is harmless.
LARGEST_RETURN = 1e6

Return = tuple[int, float, float, float | None]
"""Its end, the log-return (NaN if missing), its length in years, and the price at its end if there is one."""


class Sampler(msgspec.Struct, array_like=True, gc=False):
    """The state between one return and the next. The order of the fields is part of the snapshot's format."""

    kind: Kind | None = None
    last_time: int | None = None  # of the latest observation taken
    last_value: float = math.nan
    start: int | None = None  # where the return under way starts
    start_log_price: float = 0.0
    bar_end: int | None = None  # of the open bar
    total: float = 0.0  # of the log-returns since the start
    present: int = 0  # log-returns in the open bar
    missing: int = 0
    rows: int = 0  # distinct times of prices since the start, for the clock "steps"

    def problem(self, timing: Timing, time: int, value: float, kind: Kind, has_id: bool) -> str | None:
        """Why an observation can't be taken, in a word."""
        if kind != self.kind and self.kind is not None:
            return "wrong_kind"
        if (value <= 0 or value == math.inf) if kind == "price" else abs(value) > LARGEST_RETURN:
            return "bad_value"
        if self.last_time is None or (value != value and ignores_missing(timing, kind)):
            return None
        if time < self.last_time:
            return "late"
        if timing.bar and self.start is not None and time <= self.start:
            return "late"
        if time == self.last_time and value == self.last_value and kind != "price" and not has_id:
            return "repeat"
        return None

    def take(self, timing: Timing, time: int, value: float, kind: Kind) -> Return | None:
        """Take an observation that has no problem. It completes at most one return."""
        if value != value and ignores_missing(timing, kind):
            return None
        self.kind = kind
        if timing.bar:
            completed = self._add_to_bar(timing, time, value)
        elif kind == "price":
            completed = self._add_price(timing, time, value)
        else:
            completed = self._add_log_return(timing, time, value)
        self.last_time, self.last_value = time, value
        return completed

    def close_bar(self, timing: Timing) -> Return | None:
        end, self.bar_end = self.bar_end, None
        if end is None:
            return None
        if self.kind == "price":
            return self._price_return(timing, end, self.last_value, 1)
        present, missing = self.present, self.missing
        self.present = self.missing = 0
        if not present:
            return self._summed_return(timing, end, math.nan, 1.0)
        # A missing return is not a zero: the sum covers only the others' share of the bar.
        return self._summed_return(timing, end, self.total, present / (present + missing))

    def forget_bar(self) -> None:
        """Give up the open bar, when the bar's length changes. Its moves fold into the next return."""
        self.bar_end = None
        self.present = self.missing = 0

    def _add_to_bar(self, timing: Timing, time: int, value: float) -> Return | None:
        completed = None
        if self.bar_end is None or time > self.bar_end:
            completed = self.close_bar(timing)
            self.bar_end = timing.bar_end(time)
        if self.kind != "price":
            if value == value:
                self.total += value
                self.present += 1
            else:
                self.missing += 1
        return completed

    def _add_price(self, timing: Timing, time: int, price: float) -> Return | None:
        if self.start is not None and time <= self.start:
            return None
        self.rows += time != self.last_time
        return self._price_return(timing, time, price, self.rows) if price == price else None

    def _add_log_return(self, timing: Timing, time: int, value: float) -> Return | None:
        if self.start is None or time > self.start:
            return self._summed_return(timing, time, self.total + value, 1.0)
        if value == value:
            self.total += value
        return None

    def _price_return(self, timing: Timing, end: int, price: float, rows: int) -> Return | None:
        start, log_price = self.start, math.log(price)
        z = log_price - self.start_log_price
        self.start, self.start_log_price, self.rows = end, log_price, 0
        return None if start is None else (end, z, timing.clock.step(start, end, rows or 1), price)

    def _summed_return(self, timing: Timing, end: int, z: float, share: float) -> Return | None:
        start, self.start, self.total = self.start, end, 0.0
        if start is not None:
            return end, z, timing.clock.step(start, end) * share, None
        return (end, z, timing.usual_step * share, None) if timing.usual_step and z == z else None


def ignores_missing(timing: Timing, kind: Kind) -> bool:
    """The return after a missing price spans it anyway, so only a clock that counts rows must see it."""
    return kind == "price" and not (timing.clock.row and not timing.bar)
