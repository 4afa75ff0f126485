"""Bars to steps: how long each is on the model's clock, and how large a move is usual for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import DAY, SECOND
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.model import Model
from regime_stream.model.profile import Profile
from regime_stream.timing.bars import NO_TIME, Bars, bars_of, stamps_warning
from regime_stream.timing.clock import Clock, Times
from regime_stream.timing.hours import LONGEST_INTRADAY, under_calendar
from regime_stream.timing.market_clock import MarketClock
from regime_stream.timing.spec import OFF, TimingSpec
from regime_stream.timing.zones import MINUTE

# In usual steps. Across a closure or an outage, one row's range would pass for a very calm market.
_LONGEST_RANGED = 2.5


class Steps(NamedTuple):
    """What the filter is given: `z` and `true_range` over `scale`, at a length of `dt` years."""

    times: Times  # the ends
    z: Floats  # NaN if missing
    dt: Floats
    scale: Floats
    true_range: Floats
    prices: Floats

    @classmethod
    def joined(cls, parts: Sequence[Steps]) -> Steps:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, rows: Any) -> Steps:
        return Steps(*(column[rows] for column in self))

    def present(self) -> Steps:
        """Without the missing returns."""
        missing = np.isnan(self.z)
        return self.select(~missing) if missing.any() else self


class Stepper:
    """A timing at work. `bar` is in nanoseconds. `usual_step` is in years, and is what a first log-return takes.

    Attributes:
        market: measures the steps in the clock's place, if there is a profile or an exchange to go by.
        longest_ranged: the longest step, in nanoseconds, whose high and low count.
    """

    __slots__ = ("_next_step", "_spacing", "bar", "clock", "longest_ranged", "market", "usual_step")

    def __init__(
        self,
        timing: TimingSpec,
        usual_step: float | None = None,
        profile: Profile | None = None,
        whole_days: bool = False,
    ) -> None:
        longest = None if timing.max_gap == OFF else timing.max_gap
        self.bar = timing.bar_length
        clock = Clock(timing.clock or "calendar", timing.steps_per_year, longest, whole_days)
        if self.bar and clock.max_gap < clock.years(self.bar):
            # A longest step that is shorter than the bar would cut every step short.
            clock = Clock(clock.kind, max_gap=clock.years(self.bar), whole_days=whole_days)
        self.clock, self.usual_step = clock, usual_step and (clock.row or usual_step)
        self._next_step = clock.years(self.bar) if self.bar else clock.row or self.usual_step
        usual = round(clock.nanoseconds(usual_step or 0)) or self.bar
        self._spacing, self.market = self.bar or usual, None
        if profile and not clock.row:
            usual = min(usual, self._spacing) or 5 * MINUTE
            exchange = timing.exchange if usual <= LONGEST_INTRADAY else None
            profile = replace(profile, lag=0) if self.bar else profile  # a bar is stamped with its end
            self.market = MarketClock(profile, exchange, usual, clock.nanoseconds(1), clock.max_gap)
        self.longest_ranged = _LONGEST_RANGED * usual if self.market else math.inf

    @classmethod
    def of(cls, model: Model, chosen: TimingSpec) -> Stepper:
        """The model's timing, with whatever the user has chosen instead."""
        timing, profile = chosen.over(model), model.profile
        stepper = cls(timing, model.step)
        unlearnt = not profile or timing.exchange != model.exchange
        if timing.exchange and unlearnt and 0 < stepper._spacing <= LONGEST_INTRADAY:
            # Without a profile, the longest step is all that a model knows of its nights.
            night = stepper.clock.nanoseconds(stepper.clock.max_gap) - stepper._spacing
            profile = under_calendar(profile, timing.exchange, night)
            timing = timing if model.profile else replace(timing, max_gap=chosen.max_gap)
        if profile and chosen.profile == OFF:
            profile = replace(profile, day=(), weekdays=())
        stepper = cls(timing, model.step, profile, model.whole_days)
        if model.step and stepper.bar not in (0, TimingSpec(bar=model.bar).bar_length):
            stepper.usual_step = stepper.clock.years(stepper.bar)
        return stepper

    def step(self, start: int, end: int, rows: int, share: float) -> tuple[float, float] | None:
        """A bar's `dt` and scale; or None for a first log-return of unknown length, which only starts the clock."""
        if start == NO_TIME:
            return (self.usual_step * share, 1.0) if self.usual_step else None
        dt, scale = self.market.step(start, end) if self.market else (self.clock.step(start, end, rows), 1.0)
        return dt * share, scale

    def steps(self, bars: Bars) -> Steps:
        """`step` for arrays, to the last bit."""
        first = len(bars.z) > 0 and bars.starts[0] == NO_TIME
        starts = np.append(bars.ends[0], bars.starts[1:]) if first else bars.starts
        if self.market:
            dt, scale = self.market.steps(starts, bars.ends)
        else:
            dt, scale = self.clock.steps(starts, bars.ends, bars.rows), np.ones(len(starts))
        if first and self.usual_step:
            dt[0] = self.usual_step
        ranges = np.where(bars.ends - starts > self.longest_ranged, np.nan, bars.true_range)
        steps = Steps(bars.ends, bars.z, dt * bars.share, scale, ranges, bars.closes)
        return steps.select(slice(1, None)) if first and not self.usual_step else steps

    def next_step(self, time: int, dt: float) -> tuple[float, float]:
        """The length and scale to expect after a step of `dt` that ended at `time`."""
        if self.market:
            return self.market.next_step(time, self._spacing or self.market.usual)
        return self._next_step or dt, 1.0

    def next_steps(self, times: Times, dt: Floats) -> tuple[Floats | float, Floats | float]:
        """`next_step` for arrays, to the last bit."""
        if self.market:
            return self.market.next_steps(times, self._spacing or self.market.usual)
        return self._next_step or dt, 1.0

    def ahead(self, time: int, until: int) -> tuple[float, float]:
        """The horizon and scale of a forecast from `time` to a later one."""
        if self.clock.max_gap < math.inf and not self.clock.row:
            raise DataError(
                "a model with a max_gap can't tell how far off a date is; fit it again without one"
            )
        if self.market:
            dt, scale = self.market.step(time, until)
            unrounded = self.clock.years(max(self.market.open_time(time, until), self.market.usual))
            return unrounded, scale * math.sqrt(dt / unrounded)
        return self.clock.uncut().step(time, until), 1.0

    def stamps_warning(self, rows: Ticks) -> str | None:
        """Also for rows that are stamped at another end than those which the profile was learnt from."""
        lag = self.market.profile.lag * SECOND if self.market else 0
        if lag and rows.stamps == "end" and not lag < DAY == rows.length:  # a part of a day only aligns it
            return (
                "the model's profile is for rows stamped at their starts, and these are stamped at their ends, so "
                "it is one row out; fit it again with --stamps start"
            )
        return stamps_warning(rows, self.bar)

    def check(self, ticks: Ticks) -> None:
        """Refuse a series without times, unless the clock counts rows."""
        if not ticks.timed and self.bar:
            raise DataError(f"{ticks.symbol} has no times, so it can't be cut into bars; pass --bar none")
        if not ticks.timed and not self.clock.row:
            raise DataError(
                f"{ticks.symbol} has no times, which the clock {self.clock.kind!r} needs; "
                "say how many rows make a year with --steps-per-year, such as 252 or 12"
            )

    def bars_of(self, ticks: Ticks) -> Bars:
        """Those that a tracker would make of a whole series."""
        self.check(ticks)
        return bars_of(ticks, self.bar, bool(self.clock.row))


def steps_of(ticks: Ticks, timing: TimingSpec, usual_step: float | None = None) -> Steps:
    """Those that a tracker would filter for a whole series."""
    stepper = Stepper(timing, usual_step)
    return stepper.steps(stepper.bars_of(ticks))
