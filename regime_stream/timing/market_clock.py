"""The length and the scale of a step, by a market's profile and its closures."""

from __future__ import annotations

import logging
import math
from datetime import date, timedelta
from functools import cache

import numpy as np

from regime_stream.compiling import compiled, inlined
from regime_stream.durations import DAY, SECOND
from regime_stream.dynamics import Floats
from regime_stream.model.profile import USUAL_CLOSURES, Profile
from regime_stream.timing.bars import frozen_array
from regime_stream.timing.clock import CALENDAR_YEAR, WEEK, Times
from regime_stream.timing.sessions import Closures, closures_between, exchange_named
from regime_stream.timing.zones import EARLIEST, LATEST, MINUTE, eras_round, shifts

# A shorter gap is a lull in trading. Rows so close show that the market was open, whatever its hours say.
SHORTEST_CLOSURE = 30 * MINUTE
_FINEST_GRID = 5 * MINUTE


class MarketClock:
    """Gives each step a `dt` and a scale: its return is the scale times that of an average open step of that `dt`.

    Args:
        usual: an ordinary step, in nanoseconds. A long one is rounded to one of a few multiples of it, since the
            filter builds a table for each length, and its scale makes up the difference.
        year: the nanoseconds of open time that make a `dt` of one.
        max_gap: the longest `dt`, and the most that a gap counts for.
    """

    def __init__(
        self, profile: Profile, exchange: str | None, usual: int, year: float, max_gap: float = math.inf
    ) -> None:
        self.profile, self.exchange, self.usual = profile, exchange, usual
        self._variances = np.outer(profile.weekdays or np.ones(7), profile.day or 1.0).ravel() ** 2
        self._worth_of_kind = MINUTE * np.array(list((USUAL_CLOSURES | dict(profile.closures)).values()))
        self._settings = np.array([usual, year, max_gap], dtype=float)
        self._first, self._last = 0, -1
        self._foreseen = 0, 0, 0.0, 1.0

    @classmethod
    def of_exchange(cls, name: str) -> MarketClock:
        """For its hours alone."""
        return cls(Profile(exchange_named(name).zone), name, MINUTE, CALENDAR_YEAR)

    def step(self, start: int, end: int) -> tuple[float, float]:
        """`dt` and the scale from `start` to a later `end`."""
        since, until, dt, scale = self._foreseen
        if start == since and end == until:  # as it mostly is, which saves a call into compiled code
            return dt, scale
        if start < self._first or end > self._last:
            self._cover(start, end)
        return _step(
            start, end, self._shifts, self._closures.times, self._worths, self._variances, self._settings
        )

    def steps(self, starts: Times, ends: Times) -> tuple[Floats, Floats]:
        """`step` for arrays, to the last bit."""
        starts, ends = frozen_array(starts, np.int64), frozen_array(ends, np.int64)
        times = self.closures_round(starts, ends).times
        return _steps(starts, ends, self._shifts, times, self._worths, self._variances, self._settings)

    def next_step(self, time: int, spacing: int) -> tuple[float, float]:
        """`step` from `time` to the row that should follow: `spacing` later, or else when the market reopens."""
        if time < self._first or time + spacing > self._last:
            self._cover(time, time + spacing)
        self._foreseen = foreseen = _next_step(
            time, spacing, self._shifts, self._closures.times, self._worths, self._variances, self._settings
        )
        return foreseen[2:]

    def next_steps(self, times: Times, spacing: int) -> tuple[Floats, Floats]:
        """`next_step` for arrays, to the last bit."""
        closures = self.closures_round(times, np.minimum(times, LATEST - spacing) + spacing).times
        return self.steps(times, _next_ends(frozen_array(times, np.int64), spacing, closures))

    def is_closed(self, time: int) -> bool:
        if not self._first <= time <= self._last:
            self._cover(time, time)
        return _next_end(time, 1, self._closures.times) > time + 1

    def open_time(self, start: int, end: int) -> int:
        """The nanoseconds between two times for which the market is open."""
        shut, reopened = np.clip(self.closures_round(np.array([start]), np.array([end])).times, start, end)
        return end - start - int((reopened - shut).sum())

    def closures_round(self, starts: Times, ends: Times) -> Closures:
        """The closures that these steps touch, among others."""
        first, last = (int(starts.min()), int(ends.max())) if len(ends) else (self._first, self._first)
        if first < self._first or last > self._last:
            self._cover(first, last)
        return self._closures

    def grid(self, first: int, last: int, spacing: int) -> Times:
        """Times `spacing` apart from `first` to `last` while the market is open, with each open and close."""
        shut, reopened = self.closures_round(np.array([first]), np.array([last])).times
        within = (reopened > first) & (shut < last)
        sessions = zip([first, *reopened[within].tolist()], [*shut[within].tolist(), last], strict=True)
        rows = [np.append(np.arange(a, b, spacing), b) for a, b in sessions if a <= b]
        return np.concatenate(rows) if rows else np.empty(0, np.int64)

    def whole_year(self, last: int) -> dict[str, float]:
        """A model's `year`: the sums of dt, scale·dt and scale²·dt over the year of dates up to `last`."""
        spacing = max(self.usual, _FINEST_GRID)
        times = self.grid(last - 52 * WEEK, last, spacing)
        dt, scale = self.steps(times[:-1], times[1:])
        years = (times[-1] - times[0]) / CALENDAR_YEAR
        sums = {"time": dt.sum(), "drift": scale @ dt, "variance": scale**2 @ dt}
        return {key: float(f"{total / years:.4g}") for key, total in sums.items()}

    def _cover(self, start: int, end: int) -> None:
        first, last = eras_round(max(start, EARLIEST), min(end, LATEST))
        profile, lag = self.profile, self.profile.lag * SECOND
        self._shifts = shifts(profile.zone, max(first - WEEK, EARLIEST), min(last + 9 * WEEK, LATEST))
        self._closures = closures_between(
            first, last, profile.zone, profile.hours, self.exchange, profile.margins
        )
        if lag:
            self._shifts = self._shifts + np.array([[-lag], [lag]])
            self._closures = self._closures._replace(times=self._closures.times - lag)
        self._worths = (self._closures.kinds * self._worth_of_kind).sum(axis=1)
        if self.exchange:
            known = exchange_named(self.exchange).last + DAY
            if end > known:
                _say_calendar_ended(self.exchange)
            else:
                last = min(last, known)
        self._first, self._last = first, last


@cache
def _say_calendar_ended(exchange: str) -> None:
    last = date(1970, 1, 1) + timedelta(exchange_named(exchange).last // DAY)
    logging.getLogger(__name__).warning(
        f"The calendar of {exchange} ends on {last}. Its weekly hours carry on, without holidays; "
        "a newer exchange_calendars may have them."
    )


@inlined
def _passed(table: Times, row: int, time: int) -> int:
    """How many of a row's rising times are at most `time`. numpy's search would first make a view, which is slow."""
    low, high = 0, table.shape[1]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table[row, middle] <= time else (low, middle)
    return low


@inlined
def _slot_of(end: int, shifts: Times, count: int) -> tuple[int, int]:
    """Which of the week's slots a step ends in, and how long that slot has lasted by then."""
    index, into = divmod((end + shifts[1, max(_passed(shifts, 0, end) - 1, 0)] - 1) % WEEK, WEEK // count)
    return index, into + 1


@inlined
def _open_variance(end: int, length: int, shifts: Times, variances: Floats) -> float:
    """The integral of the squared size over open time that lasts until `end`."""
    slot = WEEK // len(variances)
    index, into = _slot_of(end, shifts, len(variances))
    if length <= into:
        return length * variances[index]
    total = into * variances[index]
    weeks, length = divmod(length - into, WEEK)
    if weeks:
        total += weeks * slot * variances.sum()
    while length > 0:
        index = (index or len(variances)) - 1
        total += min(length, slot) * variances[index]
        length -= slot
    return total


@inlined
def _rounded_count(count: float) -> float:
    """The nearest of 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on."""
    unit = 1.0
    while count >= 4 * unit:
        unit *= 2
    return max(math.floor(count / unit + 0.5), 1) * unit


@inlined
def _measure(
    start: int, end: int, shifts: Times, closures: Times, worths: Floats, variances: Floats, settings: Floats
) -> tuple[float, float]:
    usual, year, max_gap = settings[0], settings[1], settings[2]
    start, end = min(max(start, EARLIEST), LATEST), min(max(end, EARLIEST), LATEST)
    if end <= start or end - start < 0:
        # No time at all, or the centuries that 64 bits can't hold.
        return min((float(end) - float(start)) / year, max_gap), 1.0
    length = end - start
    if length < SHORTEST_CLOSURE:
        return min(length / year, max_gap), math.sqrt(_open_variance(end, length, shifts, variances) / length)
    counted = variance = closed = 0.0
    reached = start
    for i in range(_passed(closures, 1, start), len(worths)):
        shut, reopened = closures[0, i], closures[1, i]
        if shut >= end:
            break
        if reached > start:  # a whole session, which opens at its first row
            counted += usual
            variance += _open_variance(reached, int(usual), shifts, variances)
        if shut > reached:
            counted += shut - reached
            variance += _open_variance(shut, shut - reached, shifts, variances)
        # A closure adds to the scale alone. As time, it would make the filter forget the regime every night.
        closed += worths[i] * (min(reopened, end) - max(shut, start)) / (reopened - shut)
        reached = reopened
    if end > reached:
        counted += end - reached
        variance += _open_variance(end, end - reached, shifts, variances)
    # However long it was closed, the row itself was traded.
    row = _open_variance(end, min(length, int(usual)), shifts, variances)
    variance = max(min(max(variance, row) + closed, max_gap * year), row)
    counted = _rounded_count(counted / usual) * usual
    return min(counted / year, max_gap), math.sqrt(variance / counted)


@compiled
def _next_end(time: int, spacing: int, closures: Times) -> int:
    """The first multiple of `spacing` after `time` by which the market has been open."""
    time, i = min(time, LATEST - spacing), _passed(closures, 1, time)
    if i < closures.shape[1] and closures[0, i] <= time:
        return time - (time - closures[1, i]) // spacing * spacing
    return time + spacing


@compiled
def _step(
    start: int, end: int, shifts: Times, closures: Times, worths: Floats, variances: Floats, settings: Floats
) -> tuple[float, float]:
    return _measure(start, end, shifts, closures, worths, variances, settings)


@compiled
def _next_step(
    time: int,
    spacing: int,
    shifts: Times,
    closures: Times,
    worths: Floats,
    variances: Floats,
    settings: Floats,
) -> tuple[int, int, float, float]:
    end = _next_end(time, spacing, closures)
    dt, scale = _step(time, end, shifts, closures, worths, variances, settings)
    return time, end, dt, scale


@compiled
def _steps(
    starts: Times,
    ends: Times,
    shifts: Times,
    closures: Times,
    worths: Floats,
    variances: Floats,
    settings: Floats,
) -> tuple[Floats, Floats]:
    dt, scale = np.empty(len(ends)), np.empty(len(ends))
    for i in range(len(ends)):
        if EARLIEST < starts[i] < ends[i] < min(starts[i] + SHORTEST_CLOSURE, LATEST):
            # Most steps lie within one slot, and are far quicker this way.
            length, (index, into) = ends[i] - starts[i], _slot_of(ends[i], shifts, len(variances))
            if length <= into:
                dt[i] = min(length / settings[1], settings[2])
                scale[i] = math.sqrt(length * variances[index] / length)
                continue
        dt[i], scale[i] = _measure(starts[i], ends[i], shifts, closures, worths, variances, settings)
    return dt, scale


@compiled
def _next_ends(times: Times, spacing: int, closures: Times) -> Times:
    ends = np.empty(len(times), np.int64)
    opened = shut = 0
    for i in range(len(times)):
        if opened <= times[i] < shut:
            ends[i] = times[i] + spacing
            continue
        ends[i], after = _next_end(times[i], spacing, closures), _passed(closures, 1, times[i])
        if after < closures.shape[1]:
            opened, shut = times[i], min(closures[0, after], LATEST - spacing)
    return ends
