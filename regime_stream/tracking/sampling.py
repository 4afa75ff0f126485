"""Observations to returns, an array at a time: the very numbers and state that `Sampler.take` would give."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.tracking.clock import Clock, Times
from regime_stream.tracking.sampler import LARGEST_RETURN, Return, Sampler, ignores_missing
from regime_stream.tracking.timing import Timing

_BEFORE_ALL = np.iinfo(np.int64).min


class Returns(NamedTuple):
    """Each return's end, log-return (NaN if missing), length in years and closing price (NaN if unknown)."""

    times: Times
    z: Floats
    dt: Floats
    prices: Floats

    @classmethod
    def of(cls, single: Return | None) -> Returns:
        rows = [] if single is None else [single]
        times, *others = ([row[field] for row in rows] for field in range(4))
        return cls(np.array(times, dtype=np.int64), *(np.array(column, dtype=float) for column in others))

    @classmethod
    def joined(cls, parts: Sequence[Returns]) -> Returns:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, rows: Any) -> Returns:
        return Returns(*(column[rows] for column in self))


def returns_of(
    chunks: Ticks | Iterable[Ticks], clock: Clock, bar: int | None = None, first_step: float | None = None
) -> Returns:
    """The returns that a tracker would filter for one symbol's whole series, its last bar included."""
    sampler, timing = Sampler(), Timing(clock, bar, first_step)
    parts = [
        sample(sampler, timing, ticks)[0] for ticks in ([chunks] if isinstance(chunks, Ticks) else chunks)
    ]
    return Returns.joined([*parts, Returns.of(sampler.close_bar(timing))])


def sample(sampler: Sampler, timing: Timing, ticks: Ticks) -> tuple[Returns, Counter[str]]:
    """The returns that these observations complete, and how many were refused for each cause."""
    check_timed(ticks, timing)
    times, values, refused = _admitted(sampler, timing, ticks)
    if not len(times):
        return Returns.of(None), refused
    sampler.kind = ticks.kind
    complete: Callable[[Sampler, Timing, Times, Floats], Returns]
    if ticks.kind == "price":
        complete = _price_bars if timing.bar else _price_ticks
    else:
        complete = _summed_bars if timing.bar else _summed_ticks
    returns = complete(sampler, timing, times, values)
    sampler.last_time, sampler.last_value = int(times[-1]), float(values[-1])
    return returns, refused


def check_timed(ticks: Ticks, timing: Timing) -> None:
    if ticks.timed:
        return
    if timing.bar:
        raise DataError(f"{ticks.symbol} has no times, so it can't be cut into bars; pass --bar none")
    if not timing.clock.row:
        raise DataError(
            f"{ticks.symbol} has no times, which the clock {timing.clock.kind!r} needs; "
            "say how many rows make a year with --steps-per-year, such as 252 or 12"
        )


def _admitted(sampler: Sampler, timing: Timing, ticks: Ticks) -> tuple[Times, Floats, Counter[str]]:
    times, values = np.asarray(ticks.times, dtype=np.int64), np.asarray(ticks.values, dtype=np.float64)
    refused: Counter[str] = Counter()

    def drop(rows: Any, cause: str | None) -> None:
        nonlocal times, values
        if count := int(np.count_nonzero(rows)):
            times, values = times[~rows], values[~rows]
            if cause:
                refused[cause] += count

    if sampler.kind not in (None, ticks.kind):
        drop(np.ones(len(times), dtype=bool), "wrong_kind")
    priced = ticks.kind == "price"
    drop((values <= 0) | (values == np.inf) if priced else np.abs(values) > LARGEST_RETURN, "bad_value")
    if ignores_missing(timing, ticks.kind):
        drop(np.isnan(values), None)
    last_time = earliest = _BEFORE_ALL if sampler.last_time is None else sampler.last_time
    if timing.bar and sampler.start is not None:
        earliest = max(earliest, sampler.start + 1)
    if len(times) and (times[0] < earliest or (times[1:] < times[:-1]).any()):
        drop(times < np.maximum(np.maximum.accumulate(times), earliest), "late")
    if not priced:
        drop(
            (times == _previous(times, last_time)) & (values == _previous(values, sampler.last_value)),
            "repeat",
        )
    return times, values, refused


def _previous(array: Any, first: Any) -> Any:
    return np.concatenate([np.array([first], dtype=array.dtype), array])[:-1]


def _after_start(sampler: Sampler, times: Times) -> Any:
    """Which are the first at a time past the start. The others share a timestamp, and fold into the next."""
    start = _BEFORE_ALL if sampler.start is None else sampler.start
    return times > np.maximum(_previous(times, start), start)


def _price_ticks(sampler: Sampler, timing: Timing, times: Times, prices: Floats) -> Returns:
    new_time = times != _previous(times, _BEFORE_ALL if sampler.last_time is None else sampler.last_time)
    if sampler.start is not None:
        new_time &= times > sampler.start
    row = sampler.rows + np.cumsum(new_time)
    known = np.flatnonzero(~np.isnan(prices))
    ends = known[_after_start(sampler, times[known])]
    sampler.rows = int(row[-1] - (row[ends[-1]] if len(ends) else 0))
    return _price_returns(sampler, timing, times[ends], prices[ends], np.diff(row[ends], prepend=0).clip(1))


def _price_bars(sampler: Sampler, timing: Timing, times: Times, prices: Floats) -> Returns:
    bar_ends = timing.bar_end(times)
    closing = np.flatnonzero(bar_ends[1:] != bar_ends[:-1])
    ends, closes = bar_ends[closing], prices[closing]
    if sampler.bar_end is not None and sampler.bar_end != bar_ends[0]:
        ends, closes = np.append(sampler.bar_end, ends), np.append(sampler.last_value, closes)
    sampler.bar_end = int(bar_ends[-1])
    if len(ends):
        sampler.rows = 0
    return _price_returns(sampler, timing, ends, closes, 1)


def _price_returns(sampler: Sampler, timing: Timing, ends: Times, prices: Floats, rows: Any) -> Returns:
    if not len(ends):
        return Returns.of(None)
    # numpy's own logarithm can differ from this one in the last bit.
    logs = np.fromiter(map(math.log, prices.tolist()), np.float64, len(prices))
    first = sampler.start is None
    dt = timing.clock.steps(_previous(ends, ends[0] if first else sampler.start), ends, rows)
    returns = Returns(ends, logs - _previous(logs, sampler.start_log_price), dt, prices)
    sampler.start, sampler.start_log_price = int(ends[-1]), float(logs[-1])
    return returns.select(slice(int(first), None))


def _summed_ticks(sampler: Sampler, timing: Timing, times: Times, values: Floats) -> Returns:
    closing = _after_start(sampler, times)
    group = np.cumsum(closing) - closing
    values = np.where(np.isnan(values) & ~closing, 0.0, values)
    totals = _totals(sampler, group, values, int(closing.sum()))
    return _summed_returns(sampler, timing, times[closing], totals, 1.0)


def _summed_bars(sampler: Sampler, timing: Timing, times: Times, values: Floats) -> Returns:
    bar_ends = timing.bar_end(times)
    before = _previous(bar_ends, bar_ends[0] if sampler.bar_end is None else sampler.bar_end)
    opening = bar_ends != before
    group, absent = np.cumsum(opening), np.isnan(values)
    closed = int(group[-1])
    totals = _totals(sampler, group, np.where(absent, 0.0, values), closed)
    present, missing = (np.bincount(group[rows], minlength=closed + 1) for rows in (~absent, absent))
    present[0] += sampler.present
    missing[0] += sampler.missing
    sampler.bar_end, sampler.present, sampler.missing = int(bar_ends[-1]), int(present[-1]), int(missing[-1])
    seen = present[:-1] > 0
    share = np.where(seen, present[:-1] / (present + missing)[:-1], 1.0)
    return _summed_returns(sampler, timing, before[opening], np.where(seen, totals, np.nan), share)


def _totals(sampler: Sampler, group: Times, values: Floats, closed: int) -> Floats:
    """Each closed group's sum, added in the order of arrival. The open group's stays in the sampler."""
    totals: Any = np.bincount(np.append(0, group), np.append(sampler.total, values), minlength=closed + 1)
    sampler.total = float(totals[-1])
    return totals[:-1]


def _summed_returns(sampler: Sampler, timing: Timing, ends: Times, z: Floats, share: Any) -> Returns:
    if not len(ends):
        return Returns.of(None)
    first = sampler.start is None
    dt = timing.clock.steps(_previous(ends, ends[0] if first else sampler.start), ends)
    if first and timing.usual_step and not math.isnan(z[0]):
        dt[0], first = timing.usual_step, False
    sampler.start = int(ends[-1])
    return Returns(ends, z, dt * share, np.full(len(z), np.nan)).select(slice(int(first), None))
