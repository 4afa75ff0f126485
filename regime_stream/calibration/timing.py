"""Choosing the bar, the clock and the longest step from a symbol's observations."""

from dataclasses import dataclass, replace

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import DAY, SECOND, format_duration, parse_duration
from regime_stream.model import Model
from regime_stream.tracking.clock import FIRST_MONDAY, WEEK, Clock, Times
from regime_stream.tracking.sampling import Returns, returns_of
from regime_stream.tracking.settings import OFF, TrackerSettings
from regime_stream.tracking.symptoms import USUAL_BARS, is_noisy, sound_bar
from regime_stream.tracking.timing import Timing

_MINUTE, _HOUR = 60 * SECOND, 3600 * SECOND
_ROWS_A_YEAR = 252.0
_PERIODS = {12.0: "monthly", 4.0: "quarterly", 2.0: "half-yearly", 1.0: "yearly"}
# How far a week may start before UTC's: at local midnight in the east, or on Sunday.
_WEEK_LEADS = (14 * _HOUR, DAY)
# Enough bars that a longer bar is worth its loss of data.
_AMPLE_BARS = 200
# Gaps are a market's closures if they take this share of the clock's time; fewer are holidays or outages.
_CLOSED_SHARE = 0.15
# A shorter gap is a lull in trading. Cutting steps to it would make every later outage look turbulent.
_SHORTEST_CLOSURE = 30 * _MINUTE
# What a closure is worth in open time before any has been seen, and the worth that needs no correction.
_USUAL_WORTH, _FULL_WORTH = 0.15, 0.6


@dataclass(frozen=True)
class TimingChoice:
    """The fields of the same names in a model, and a sentence for each that was chosen from the data."""

    bar: str | None = None
    clock: str = "calendar"
    steps_per_year: float | None = None
    max_gap: str | float | None = None
    notes: tuple[str, ...] = ()

    def returns(self, ticks: Ticks) -> Returns:
        """What a tracker would filter, given that its model's `step` is the median one."""
        bar = parse_duration(self.bar) if self.bar else None
        clock = Timing(Clock(self.clock, self.steps_per_year, self.max_gap), bar).clock
        returns = returns_of(ticks, clock, bar)
        if ticks.kind == "price" or not len(returns.dt):
            return returns
        return returns_of(ticks, clock, bar, float(np.quantile(returns.dt, 0.5, method="lower")))

    def noting(self, note: str) -> "TimingChoice":
        return replace(self, notes=(*self.notes, note))


def choose_timing(
    ticks: Ticks,
    *,
    bar: str | None = None,
    clock: str | None = None,
    steps_per_year: float | None = None,
    max_gap: str | None = None,
    start: Model | None = None,
    fewest_returns: int = 0,
) -> TimingChoice:
    """What is given stands, and "none" turns a setting off. The rest is `start`'s, or else follows the data."""
    clock = TrackerSettings(bar=bar, clock=clock, steps_per_year=steps_per_year, max_gap=max_gap).clock
    gap: str | float | None = max_gap
    if start is not None:
        bar, clock, gap = bar or start.bar or OFF, clock or start.clock, gap or start.max_gap or OFF
        steps_per_year = steps_per_year or (start.steps_per_year if clock == "steps" else None)
    choice = TimingChoice(
        None if bar == OFF else bar, clock or "calendar", steps_per_year, None if gap == OFF else gap
    )
    if not ticks.timed:
        if clock in (None, "steps") and not steps_per_year:
            return replace(choice, clock="steps", steps_per_year=_ROWS_A_YEAR).noting(
                f"Clock: steps. There are no times, so {_ROWS_A_YEAR:g} rows count as a year; "
                "--steps-per-year changes that."
            )
        return choice
    times = np.unique(ticks.times[~np.isnan(ticks.values)])
    if len(times) < 3:
        return choice
    if clock is None:
        choice = _with_clock(choice, times)
    if bar is None and choice.clock != "steps":
        choice = _with_bar(choice, ticks, times, fewest_returns)
    if gap is None and choice.clock != "steps":
        choice = _with_max_gap(choice, choice.returns(ticks))
    return choice


def _with_clock(choice: TimingChoice, times: Times) -> TimingChoice:
    spacings = np.diff(times)
    for count, name in _PERIODS.items():
        if np.mean(np.abs(spacings / (365.25 * DAY / count) - 1) < 0.15) > 0.99 and not choice.bar:
            return replace(choice, clock="steps", steps_per_year=count).noting(
                f"Clock: steps, {count:g} a year, since the rows are {name}."
            )
    if _shuts_at_weekends(times) and np.median(spacings) < 4 * DAY:
        if np.median(spacings) < _HOUR and len(np.unique(times % DAY // _HOUR)) > 22:
            # On the weekdays clock a weekend would be one short step, and its gap would look like turbulence.
            return choice.noting("Clock: calendar, since the market trades round the clock between weekends.")
        return replace(choice, clock="weekdays").noting(
            "Clock: weekdays, since the market shuts at weekends."
        )
    daily = abs(np.median(spacings) - DAY) <= _HOUR and not choice.bar
    if daily and any(_shuts_at_weekends(times + lead) for lead in _WEEK_LEADS):
        return replace(choice, clock="steps", steps_per_year=_ROWS_A_YEAR).noting(
            f"Clock: steps, {_ROWS_A_YEAR:g} a year, since the rows are daily and their week starts on Sunday in UTC."
        )
    return choice.noting("Clock: calendar, since the data don't show a market that shuts at weekends.")


def _shuts_at_weekends(times: Times) -> bool:
    weeks, into = np.divmod(times - FIRST_MONDAY, WEEK)
    # Currencies open on Sunday evening, and a Friday in New York ends on Saturday in UTC.
    return bool(
        np.mean(into // DAY == 5) < 0.03 and np.mean(into // DAY == 6) < 0.05 and weeks[-1] > weeks[0]
    )


def _with_bar(choice: TimingChoice, ticks: Ticks, times: Times, fewest_returns: int) -> TimingChoice:
    spacings = np.diff(times)
    spacing = np.median(spacings)
    uneven = np.mean(np.abs(spacings - spacing) <= 0.05 * spacing) < 0.7
    # A thin market's trades can be hours apart, but they come in bursts.
    are_ticks = spacing < SECOND or (uneven and np.quantile(spacings, 0.1) < _MINUTE)
    if spacing >= _HOUR and not are_ticks:
        return choice
    raw = returns_of(ticks, Clock())
    if is_noisy(raw):
        reason = "the raw returns are often zero or bounce between bid and ask"
    elif are_ticks:
        reason = "these are ticks"
    else:
        return choice
    counts = {bar: np.count_nonzero(np.diff(-times // bar)) for bar in USUAL_BARS if bar > spacing}
    ample = [bar for bar, count in counts.items() if bar <= _MINUTE and count >= _AMPLE_BARS]
    wanted = max([sound_bar(raw.select(~np.isnan(raw.z))), *ample])
    enough = [bar for bar, count in counts.items() if bar <= wanted and count >= fewest_returns]
    bar = max(enough, default=wanted)
    note = f"Bar: {format_duration(bar)}, since {reason}; --bar changes that."
    if bar < wanted:
        note += f" The series is too short for bars of {format_duration(wanted)}, which would be safer."
    return replace(choice, bar=format_duration(bar)).noting(note)


def _with_max_gap(choice: TimingChoice, returns: Returns) -> TimingChoice:
    """A closure counts for as much open time as would move the price as far."""
    _, z, dt, _ = returns.select(~np.isnan(returns.z))
    uncut = choice.noting("Longest step (max_gap): none, so a gap counts in full.")
    if len(dt) < 3:
        return uncut
    usual = np.median(dt)
    gaps = np.sort(dt[dt > 1.75 * usual])
    if not len(gaps):
        return uncut
    typical = gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]
    clock = Clock(choice.clock)
    if clock.nanoseconds(typical) < _SHORTEST_CLOSURE:
        return uncut
    closed = (dt >= gaps[0]) & (dt > typical / 4)
    open_variance = (z[~closed] ** 2).sum() / dt[~closed].sum()
    if dt[closed].sum() < _CLOSED_SHARE * dt.sum() or not open_variance:
        return uncut
    worth = ((z[closed] ** 2).sum() / open_variance + _USUAL_WORTH * typical) / (closed.sum() + 1)
    if worth > _FULL_WORTH * np.median(dt[closed]):
        return uncut
    # The filter's tables for a whole number of usual steps are far quicker to build.
    max_gap = format_duration(max(round(worth / usual), 1) * _round_duration(clock.nanoseconds(usual)))
    closure = format_duration(_round_duration(clock.nanoseconds(typical)))
    counted = np.minimum(dt, clock.years(parse_duration(max_gap))).sum() / dt.sum()
    return replace(choice, max_gap=max_gap).noting(
        f"Longest step (max_gap): {max_gap}, since the price moves as far in that much open time as across a "
        f"usual closure of {closure}. The model's year is of such open time: "
        f"for a year of dates, multiply volatilities by {counted**0.5:.2g} and drifts by {counted:.2g}."
    )


def _round_duration(nanoseconds: float) -> int:
    unit = next((unit for unit in (_HOUR, _MINUTE, SECOND, 10**6) if nanoseconds >= 5 * unit), 10**3)
    return max(1, round(nanoseconds / unit)) * unit
