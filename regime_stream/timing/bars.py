"""Observations to bars: one compiled rule, for a single tick and for arrays.

With no bar length, each observation at a new time is a bar of its own. Times are nanoseconds since 1970.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import msgspec
import numba
import numpy as np

from regime_connectors.records import Kind, Observation, Ticks
from regime_stream.compiling import compiled, inlined
from regime_stream.durations import format_duration
from regime_stream.dynamics import Floats
from regime_stream.timing.clock import FIRST_MONDAY, WEEK, Times

NO_TIME, END_OF_TIME = -(2**63), 2**63 - 1
LARGEST_RETURN = 1e6  # far past any real move, and small enough that its square is harmless

KINDS: tuple[Kind | None, ...] = (None, "price", "log_return")
_PRICE, _LOG_RETURN = 1, 2
CAUSES = (None, "wrong_kind", "bad_value", "late", "repeat")
_SOUND, _WRONG_KIND, _BAD_VALUE, _LATE, _REPEAT = range(len(CAUSES))
_ROUNDING = 1 + 1e-9  # of a high or a low that was adjusted with its close


class Bars(NamedTuple):
    """A symbol's moves, oldest first. A single `Bar` is a plain tuple of the same fields."""

    starts: Times  # NO_TIME for a first log-return
    ends: Times
    rows: Times  # how many rows it spans, for the clock "steps"
    z: Floats  # NaN if missing
    share: Floats  # of the bar that `z` covers, where some of its log-returns are missing
    true_range: Floats  # the log of highest over lowest, the last close included; NaN if unknown
    closes: Floats  # NaN for log-returns

    @classmethod
    def of(cls, bars: Sequence[Bar]) -> Bars:
        columns = ([bar[field] for bar in bars] for field in range(len(cls._fields)))
        return cls._make(np.array(column, type(kind)) for column, kind in zip(columns, NO_BAR, strict=True))

    @classmethod
    def joined(cls, parts: Sequence[Bars]) -> Bars:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, rows: Any) -> Bars:
        return Bars(*(column[rows] for column in self))


Bar = tuple[int, int, int, float, float, float, float]
NO_BAR = (NO_TIME, NO_TIME, 1, math.nan, 1.0, math.nan, math.nan)


class BarState(NamedTuple):
    """What is carried from one observation to the next. The order is part of the snapshot's format."""

    kind: int = 0  # its place in KINDS
    last_time: int = NO_TIME
    last_value: float = math.nan
    start: int = NO_TIME  # of the return under way
    start_log_price: float = 0.0
    end: int = NO_TIME  # of the open bar
    total: float = 0.0  # of the log-returns since the start
    present: int = 0  # values in the open bar
    missing: int = 0
    rows: int = 0  # distinct times of prices since the start
    high: float = math.nan
    low: float = math.nan

    def rescaled(self, factor: float) -> BarState:
        """As if every price so far had been `factor` times what it was."""
        prices = {name: getattr(self, name) * factor for name in ("last_value", "high", "low")}
        return self._replace(start_log_price=self.start_log_price + math.log(factor), **prices)


class BarMaker:
    """One symbol's bars. `length` is zero for none, and `counts_rows` says that the clock does."""

    __slots__ = ("counts_rows", "length", "state")

    def __init__(self, length: int = 0, counts_rows: bool = False) -> None:
        self.length, self.counts_rows = length, counts_rows
        self.state: tuple[Any, ...] = tuple(BarState())  # plain, which compiled code makes far faster

    @property
    def last_time(self) -> int | None:
        """Of the latest observation taken."""
        return None if (time := self.state[1]) == NO_TIME else time

    @property
    def open_end(self) -> int | None:
        """When the open bar ends, if one is open."""
        return None if (end := self.state[5]) == NO_TIME else end

    def add(
        self, time: int, value: float, kind: Kind, high: float, low: float, has_id: bool
    ) -> Bar | str | None:
        """The bar that an observation completes, if any; or why it is refused, in a word."""
        code = _PRICE if kind == "price" else _LOG_RETURN
        self.state, cause, bar = _add_one()(
            self.state, self.length, self.counts_rows, code, time, value, high, low, has_id
        )
        return CAUSES[cause] if bar[1] == NO_TIME else bar

    def extend(self, ticks: Ticks) -> tuple[Bars, Counter[str]]:
        """The bars that these observations complete, and how many were refused for each cause."""
        ticks = stamped_at_ends(ticks) if self.length else ticks
        count, causes = len(ticks.times), np.zeros(len(CAUSES), dtype=np.int64)
        whole, real = np.empty((3, count), dtype=np.int64), np.empty((4, count))
        extremes = ((), ()) if ticks.highs is None or ticks.lows is None else (ticks.highs, ticks.lows)
        columns = (
            frozen_array(ticks.times, np.int64),
            *(frozen_array(c, np.float64) for c in (ticks.values, *extremes)),
        )
        rule = self.length, self.counts_rows, KINDS.index(ticks.kind)
        self.state, made = _add_all(self.state, *rule, *columns, whole, real, causes)
        refused = Counter({cause: n for cause, n in zip(CAUSES, causes.tolist(), strict=True) if cause and n})
        return Bars._make([*whole[:, :made].copy(), *real[:, :made].copy()]), refused

    def close(self) -> Bar | None:
        """Close the open bar now. Whatever comes later for that bar is late."""
        if self.open_end is None:  # which spares compiling for rows that need no bars
            return None
        self.state, bar = _close(self.state)
        return None if bar[1] == NO_TIME else bar

    def resume(self, state: Sequence[Any], length: int) -> None:
        """Go on from a state reached with bars of `length`. If ours differ, its open bar folds into the next."""
        saved = BarState(*state)
        self.state = tuple(
            saved if length == self.length else saved._replace(end=NO_TIME, present=0, missing=0)
        )


def bars_of(ticks: Ticks, length: int = 0, counts_rows: bool = False) -> Bars:
    """Those of a whole series, its last bar included."""
    maker = BarMaker(length, counts_rows)
    bars, last = maker.extend(ticks)[0], maker.close()
    return Bars.joined([bars, Bars.of([last])]) if last else bars


def stamped_at_ends(ticks: Ticks) -> Ticks:
    """A candle belongs to the bar in which it ends, or that bar would hold a price from after its own time."""
    if ticks.stamps != "start" or not ticks.length:
        return ticks
    place = ticks.place and partial(_place_by_end, ticks.place, ticks.length)
    return msgspec.structs.replace(ticks, times=ticks.times + ticks.length, stamps="end", place=place)


def end_of(row: Observation) -> int:
    """The time that `stamped_at_ends` gives a single row."""
    return row.time + row.length if row.stamps == "start" and row.length else row.time


def _place_by_end(place: Callable[[int], str], length: int, end: int) -> str:
    return place(end - length)


def delay_of(rows: Ticks | Observation, bar: int) -> int | None:
    """How long after its time a result from these rows is first known, where that can be told."""
    if rows.stamps == "start" and rows.length:
        return 0 if bar else rows.length
    return 0 if rows.stamps == "end" else None


def stamps_warning(rows: Ticks | Observation, bar: int) -> str | None:
    if not bar or not rows.length or rows.stamps:
        return None
    return (
        f"nothing says which end of its {format_duration(rows.length)} a row's time is. If it is the start, each "
        "bar holds a price from after its own time; say which with --stamps start or --stamps end"
    )


def bar_end(time: Any, length: int) -> Any:
    """The end of the bar that holds a time, or each of an array. A bar holds its end but not its start."""
    origin = FIRST_MONDAY if length % WEEK == 0 else 0
    return origin - (origin - time) // length * length


_bar_end = inlined(bar_end)


def frozen_array(values: Any, dtype: type) -> Any:
    # numba compiles again for each layout, and for the read-only arrays that pandas hands out.
    view: Any = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


@cache
def _add_one() -> Any:
    """The entry point, which skips numba's search for a matching signature."""
    example = (tuple(BarState()), 0, False, 0, 0, 0.0, 0.0, 0.0, False)
    return add_row.compile(tuple(map(numba.typeof, example)))


@compiled
def _close(state: Any) -> tuple[Any, Bar]:
    kind, last_time, close, start, start_log_price, end, total, present, missing, rows, high, low = state
    if end == NO_TIME:
        return state, NO_BAR
    log_price, share, true_range = 0.0, 1.0, math.nan
    if kind == _PRICE:
        log_price = math.log(close)
        z = log_price - start_log_price
        if high > low:
            top = max(math.log(high), log_price, start_log_price)
            true_range = top - min(math.log(low), log_price, start_log_price)
    elif present:
        # A missing return is not a zero: the sum covers only the others' share of the bar.
        z, share = total, present / (present + missing)
    else:
        z = math.nan
    state = kind, last_time, close, end, log_price, NO_TIME, 0.0, 0, 0, 0, math.nan, math.nan
    if start == NO_TIME and (kind == _PRICE or z != z):
        return state, NO_BAR
    return state, (start, end, max(rows, 1), z, share, true_range, close if kind == _PRICE else math.nan)


@compiled
def add_row(
    state: Any,
    length: int,
    counts_rows: bool,
    kind: int,
    time: int,
    value: float,
    its_high: float,
    its_low: float,
    has_id: bool,
) -> tuple[Any, int, Bar]:
    fed_with, last_time, last_value, start, _, end = state[:6]
    priced, known, bar = kind == _PRICE, value == value, NO_BAR
    if fed_with and kind != fed_with:
        return state, _WRONG_KIND, bar
    if (value <= 0 or value == math.inf) if priced else abs(value) > LARGEST_RETURN:
        return state, _BAD_VALUE, bar
    # The return after a missing price spans it anyway, so only a clock that counts rows must see it.
    if priced and not known and (length or not counts_rows):
        return state, _SOUND, bar
    if time < last_time or (length and time <= start):
        return state, _LATE, bar
    if time == last_time and value == last_value and not priced and not has_id:
        return state, _REPEAT, bar

    if time > end:
        state, bar = _close(state)
    _, _, _, start, start_log_price, end, total, present, missing, rows, high, low = state
    if length:
        end = _bar_end(time, length) if end == NO_TIME else end
    elif time > start:  # those that share the start's time fold into the next return
        rows += priced and time != last_time
        end = time if known or not priced else end
        present = missing = 0
    if priced and 0 < its_low < its_high < math.inf and its_low / _ROUNDING <= value <= its_high * _ROUNDING:
        high, low = (max(high, its_high), min(low, its_low)) if high == high else (its_high, its_low)
    if priced and length and present:
        high = max(high if high == high else value, value, last_value)
        low = min(low if low == low else value, value, last_value)
    total += value if known and not priced else 0.0
    present, missing = present + known, missing + (not known)
    state = kind, time, value, start, start_log_price, end, total, present, missing, rows, high, low
    if not length:
        state, bar = _close(state)
    return state, _SOUND, bar


@compiled
def _add_all(
    state: Any,
    length: int,
    counts_rows: bool,
    kind: int,
    times: Times,
    values: Floats,
    highs: Floats,
    lows: Floats,
    whole: Times,
    real: Floats,
    causes: Times,
) -> tuple[Any, int]:
    made, has_id = 0, len(times) < 0  # a literal False would compile `add_row` a second time
    for n in range(len(times)):
        high, low = (highs[n], lows[n]) if len(highs) else (math.nan, math.nan)
        state, cause, bar = add_row(state, length, counts_rows, kind, times[n], values[n], high, low, has_id)
        causes[cause] += 1
        if bar[1] != NO_TIME:
            whole[0, made], whole[1, made], whole[2, made] = bar[0], bar[1], bar[2]
            real[0, made], real[1, made], real[2, made], real[3, made] = bar[3], bar[4], bar[5], bar[6]
            made += 1
    return state, made
