"""Choosing the bar and the clock from a symbol's observations."""

from dataclasses import replace

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import DAY, EARLIEST_MIDNIGHT, SECOND, format_duration
from regime_stream.timing.bars import bar_end
from regime_stream.timing.clock import FIRST_MONDAY, WEEK, Times, are_daily
from regime_stream.timing.hours import LONGEST_INTRADAY
from regime_stream.timing.noise import USUAL_BARS, noise_warning, sound_bar
from regime_stream.timing.spec import OFF, TimingSpec
from regime_stream.timing.steps import steps_of
from regime_stream.timing.zones import HOUR, MINUTE

_ROWS_A_YEAR = 252.0
_PERIODS = {12.0: "monthly", 4.0: "quarterly", 2.0: "half-yearly", 1.0: "yearly"}
# How far a day's stamp may lie before its date: at local midnight in the east, or at the day's end.
_STAMP_LEADS = (EARLIEST_MIDNIGHT, EARLIEST_MIDNIGHT - DAY)
# Enough bars that a longer bar is worth its loss of data.
_AMPLE_BARS = 200


def choose_timing(ticks: Ticks, given: TimingSpec, fewest_returns: int = 0) -> tuple[TimingSpec, list[str]]:
    """What is given stands, and the rest follows the data. A sentence tells of each choice."""
    timing, notes = given, []
    times = np.unique(ticks.times[~np.isnan(ticks.values)])
    if not ticks.timed and given.clock in (None, "steps") and not given.steps_per_year:
        timing = replace(timing, steps_per_year=_ROWS_A_YEAR)
        notes.append(
            f"Clock: steps. There are no times, so {_ROWS_A_YEAR:g} rows count as a year; "
            "--steps-per-year changes that."
        )
    elif ticks.timed and len(times) >= 3:
        if timing.bar is None and timing.clock != "steps":
            timing, notes = _with_bar(timing, ticks, times, fewest_returns)
        if timing.clock is None:
            if length := timing.bar_length:
                # Each bar's last time, which is all that a live symbol keeps while it waits for a fit.
                times = times[np.diff(bar_end(times, length), append=0) != 0]
            timing, note = _with_clock(timing, times)
            notes.insert(0, note)
        if timing.exchange and max(timing.bar_length, np.median(np.diff(times))) > LONGEST_INTRADAY:
            notes.append(
                f"The calendar of {timing.exchange} isn't used, since the rows are a day or more apart."
            )
    if not timing.exchange:
        timing = replace(timing, market_zone=timing.market_zone or ticks.zone)
    clock = timing.clock or "calendar"
    return replace(timing, bar=timing.bar or OFF, clock=clock, max_gap=timing.max_gap or OFF), notes


def _with_clock(timing: TimingSpec, times: Times) -> tuple[TimingSpec, str]:
    spacings, calendar = np.diff(times), replace(timing, clock="calendar")
    spacing = np.median(spacings) if len(spacings) else np.inf
    for count, name in _PERIODS.items():
        if not timing.bar_length and np.mean(np.abs(spacings / (365.25 * DAY / count) - 1) < 0.15) > 0.99:
            note = f"Clock: steps, {count:g} a year, since the rows are {name}."
            return replace(timing, steps_per_year=count), note
    daily = are_daily(spacings)
    leads = (0, *_STAMP_LEADS) if daily else (0,)
    if spacing < 4 * DAY and any(_shuts_at_weekends(times + lead) for lead in leads):
        if spacing < HOUR and len(np.unique(times % DAY // HOUR)) > 22:
            # On the weekdays clock a weekend would be one short step, and its gap would look like turbulence.
            return calendar, "Clock: calendar, since the market trades round the clock between weekends."
        return replace(timing, clock="weekdays"), "Clock: weekdays, since the market shuts at weekends."
    if daily and not timing.bar_length and any(_shuts_at_weekends(times + lead + DAY) for lead in leads):
        return replace(timing, steps_per_year=_ROWS_A_YEAR), (
            f"Clock: steps, {_ROWS_A_YEAR:g} a year, since the rows are daily and their week starts on Sunday."
        )
    return calendar, "Clock: calendar, since the data don't show a market that shuts at weekends."


def _shuts_at_weekends(times: Times) -> bool:
    weeks, into = np.divmod(times - FIRST_MONDAY, WEEK)
    # Currencies open on Sunday evening, and a Friday in New York ends on Saturday in UTC.
    return bool(
        np.mean(into // DAY == 5) < 0.03 and np.mean(into // DAY == 6) < 0.05 and weeks[-1] > weeks[0]
    )


def _with_bar(
    timing: TimingSpec, ticks: Ticks, times: Times, fewest_returns: int
) -> tuple[TimingSpec, list[str]]:
    spacings = np.diff(times)
    spacing = np.median(spacings)
    uneven = np.mean(np.abs(spacings - spacing) <= 0.05 * spacing) < 0.7
    # A thin market's trades can be hours apart, but they come in bursts.
    are_ticks = spacing < SECOND or (uneven and np.quantile(spacings, 0.1) < MINUTE)
    if spacing >= HOUR and not are_ticks:
        return timing, []
    raw = steps_of(ticks, TimingSpec()).present()
    if noise_warning(raw, advise=False):
        reason = "the raw returns are often zero or bounce between bid and ask"
    elif are_ticks:
        reason = "these are ticks"
    else:
        return timing, []
    counts = {bar: np.count_nonzero(np.diff(bar_end(times, bar))) for bar in USUAL_BARS if bar > spacing}
    ample = [bar for bar, count in counts.items() if bar <= MINUTE and count >= _AMPLE_BARS]
    wanted = max([sound_bar(raw), *ample])
    enough = [bar for bar, count in counts.items() if bar <= wanted and count >= fewest_returns]
    bar = max(enough, default=wanted)
    note = f"Bar: {format_duration(bar)}, since {reason}; --bar changes that."
    if bar < wanted:
        note += f" The series is too short for bars of {format_duration(wanted)}, which would be safer."
    return replace(timing, bar=format_duration(bar)), [note]
