"""Learning a market's profile from its steps."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import DAY, SECOND, format_duration
from regime_stream.dynamics import Floats
from regime_stream.model.profile import (
    DAY_MINUTES,
    DAY_NAMES,
    LARGEST_SIZE,
    SMALLEST_SIZE,
    USUAL_CLOSURES,
    WEEK_MINUTES,
    Profile,
    time_of_day,
)
from regime_stream.timing.clock import FIRST_MONDAY, Times
from regime_stream.timing.dates import dates_of, name_dates
from regime_stream.timing.hours import LONGEST_INTRADAY, are_gaps, likely_zones, margins_from, weekly_hours
from regime_stream.timing.market_clock import MarketClock
from regime_stream.timing.sessions import exchange_named
from regime_stream.timing.shapes import LIKE_DAYS, Shape, levels_of, neighbours, shape_of
from regime_stream.timing.zones import HOUR, MINUTE, shift_at, to_local

FEWEST_DAYS, FEWEST_WEEKS = 5, 6
_AMPLE_DAYS = 30
# Older days add little, and a market's habits change.
_MOST_DAYS = 1000
_SLOT_MINUTES = [minutes for minutes in range(5, DAY_MINUTES + 1, 5) if DAY_MINUTES % minutes == 0]
# In log-likelihood, how much better another zone's shape must be than the likeliest zone's.
_CLEARLY_BETTER = 3.0
# By so many standard errors, weekends are clearly quieter than the week.
_QUIET_ERRORS = 3.5
# A closure's move counts as at most so many times its usual size.
_LARGEST_GAP = 5.0


class Moves(NamedTuple):
    """Steps in order of time, with their log-returns and, where known, their true ranges."""

    starts: Times
    ends: Times
    z: Floats
    ranges: Floats

    def select(self, rows: np.ndarray) -> "Moves":
        return Moves(*(column[rows] for column in self))


@dataclass(frozen=True)
class LearntProfile:
    """`profile` is None for a market that never closes and moves alike at all times. `notes` say what was found."""

    profile: Profile | None
    notes: tuple[str, ...]


class _Slots(NamedTuple):
    """The size of the move in each slot of each day that has one. `days` are local, and count from a Monday."""

    days: Times
    moves: Floats


def usual_length(starts: Times, ends: Times) -> int:
    """An ordinary step's, in nanoseconds. With two rows a day, every other step is a night."""
    lengths = ends - starts
    within_days = lengths[lengths <= DAY // 2]
    return int(
        np.quantile(within_days if len(within_days) > 0.3 * len(lengths) else lengths, 0.5, method="lower")
    )


def lag_of(ticks: Ticks, zone: str | None) -> int:
    """How long after its stamp a row ends, as far as can be told. A date is the start of its day.

    A daily row is taken to end at a midnight in the profile's zone, since it can't show two weekdays' sizes.
    """
    if ticks.length != DAY or not len(times := ticks.times):
        return min(ticks.length or 0, DAY) if ticks.stamps == "start" else 0
    local = to_local(zone or "UTC", times) + FIRST_MONDAY
    dated = name_dates(times, ticks.stamps, ticks.length, ticks.zone)
    lags = dates_of(times) + DAY - local if dated else -local % DAY
    return int(np.quantile(lags, 0.05, method="lower"))  # so that summer time takes none past that midnight


def learn_profile(
    moves: Moves,
    usual: int,
    *,
    zone: str | None = None,
    exchange: str | None = None,
    shapes: bool = True,
    earlier: Profile | None = None,
    lag: int = 0,
) -> LearntProfile:
    """The hours, what each kind of closure is worth and, with `shapes`, the sizes by time of day and weekday.

    `usual` is an ordinary step and `lag` is from `lag_of`, in nanoseconds. The zone is by default the exchange's, or
    else follows the data. An `earlier` profile stays for as long as there are too few days to improve on it.
    """
    moves = moves.select(np.isfinite(moves.z) & (moves.ends > moves.starts))
    zone = zone or (exchange_named(exchange).zone if exchange else None)
    if len(moves.z) < 3 or usual > DAY:
        return LearntProfile(None, ())
    lag //= SECOND
    moves = moves._replace(starts=moves.starts + lag * SECOND, ends=moves.ends + lag * SECOND)
    intraday = usual <= LONGEST_INTRADAY
    exchange = exchange if intraday else None
    traded = moves.select(~are_gaps(moves.starts, moves.ends, usual))
    profile = Profile(zone or (_choose_zone(moves, traded, usual, shapes, earlier) if intraday else "UTC"))
    slots = _slots(traded, usual, profile.zone)
    if (
        earlier
        and zone in (None, earlier.zone)
        and len(slots.days) < min(earlier.days or math.inf, _AMPLE_DAYS)
    ):
        kept = earlier if shapes else replace(earlier, day=(), weekdays=())
        return LearntProfile(
            kept, (f"Profile: the earlier model's, since there are only {len(slots.days)} days.",)
        )
    profile, notes = replace(profile, days=len(slots.days)), []
    if exchange:
        profile = replace(profile, margins=margins_from(moves.starts, moves.ends, exchange))
    else:
        profile = replace(profile, hours=weekly_hours(moves.starts, moves.ends, usual, profile.zone))
    if shapes:
        profile, note = _with_shapes(profile, slots)
        notes += [note] if intraday or profile.weekdays else []
    if exchange or profile.hours:
        profile = _with_closures(profile, exchange, moves, usual)
        notes.append(_closures_note(profile, exchange))
    elif not (profile.day or profile.weekdays):
        return LearntProfile(None, tuple(notes))
    if intraday and not zone:
        source = (
            "is from the data"
            if _spans_summer_time(moves.ends, profile.zone)
            else "is a guess, since the rows span no change of summer time"
        )
        notes[0] += f" The zone, {profile.zone}, {source}; --market-zone or --exchange sets it."
    if exchange and (outside := _share_outside(traded.ends, profile, exchange, usual)) > 0.1:
        notes.append(
            f"{outside:.0%} of the rows come while {exchange} is closed. Check --exchange, and --timezone if the "
            "times are local."
        )
    return LearntProfile(replace(profile, lag=lag), tuple(notes))


def _spans_summer_time(times: Times, zone: str) -> bool:
    days = times[:: len(times) // 100 + 1]
    own, *usual = (np.ptp(shift_at(name, days)) for name in (zone, "America/New_York", "Europe/London"))
    return bool(own or all(usual))


def _share_outside(times: Times, profile: Profile, exchange: str, usual: int) -> float:
    """Margins may widen the hours, or move them by a row. To move them further would hide a wrong zone."""
    opening, closing = profile.margins
    if max(min(opening, closing), min(-opening, -closing)) * MINUTE > max(usual, HOUR // 2):
        profile = replace(profile, margins=(0, 0))
    shut, reopened = MarketClock(profile, exchange, usual, 1).closures_round(times - usual, times).times
    return float(
        np.mean(np.searchsorted(shut, times - usual, "right") > np.searchsorted(reopened, times, "right"))
    )


def _choose_zone(moves: Moves, traded: Moves, usual: int, shapes: bool, earlier: Profile | None) -> str:
    """The zone in which the hours are regular or, if there are none, in which the day's shape is sharpest."""
    zones = likely_zones(moves.starts, moves.ends, usual, earlier.zone if earlier else "UTC")
    if len(zones) == 1 or not shapes:
        return zones[0]
    found = [_summer_shape(traded, max(usual, HOUR // 2), zone) for zone in zones[:4]]
    best = max(range(len(found)), key=lambda i: found[i].gain)
    return (
        zones[best] if found[best].helps and found[best].gain > found[0].gain + _CLEARLY_BETTER else zones[0]
    )


def _summer_shape(traded: Moves, usual: int, zone: str) -> Shape:
    """By the zone's summer time alone, so that all zones cut their days alike and their gains compare."""
    shift = shift_at(zone, traded.ends)
    shift -= shift[0]
    moved = traded._replace(starts=traded.starts + shift, ends=traded.ends + shift)
    return _day_shape(_slots(moved, usual, "UTC").moves)


def _slots(traded: Moves, usual: int, zone: str) -> _Slots:
    ends = to_local(zone, traded.ends)
    minutes = next(length for length in reversed(_SLOT_MINUTES) if length <= max(usual // MINUTE, 5))
    # Hourly bars that end at half past need slots of half an hour.
    phase = int(np.median(ends % (minutes * MINUTE))) // MINUTE
    if minutes < DAY_MINUTES and phase % 15 == 0:
        minutes = math.gcd(minutes, phase) if math.gcd(minutes, phase) >= 5 else minutes
    slot, count = minutes * MINUTE, DAY_MINUTES // minutes
    lengths = traded.ends - traded.starts
    spans = np.maximum((lengths + slot // 2) // slot, 1)
    step = np.repeat(np.arange(len(ends)), spans)
    back = np.repeat(np.cumsum(spans), spans) - 1 - np.arange(len(step))
    day, column = np.divmod((ends[step] - 1) // slot - back, count)
    days, row = np.unique(day, return_inverse=True)
    squares, time = (
        np.bincount(row * count + column, weights[step], len(days) * count)
        for weights in (_sizes_of(traded) ** 2, lengths)
    )
    with np.errstate(invalid="ignore"):
        moves = np.sqrt(squares / time * slot).reshape(-1, count)
    recent = _MOST_DAYS * (7 if count == 1 else 1)
    return _Slots(days[-recent:], moves[-recent:])


def _sizes_of(traded: Moves) -> Floats:
    """A range measures a move's size with less noise than its return does, so it helps where there is one."""
    sizes = abs(traded.z)
    ranged = (traded.ranges >= sizes) & (traded.ranges > 0) & np.isfinite(traded.ranges)
    if ranged.mean() < 0.9:
        return sizes
    ratio = np.mean(sizes[ranged] / traded.ranges[ranged])
    return np.where(ranged, (sizes + ratio * traded.ranges) / 2, sizes)


def _with_shapes(profile: Profile, slots: _Slots) -> tuple[Profile, str]:
    days, moves = slots
    if len(days) < FEWEST_DAYS:
        return profile, f"Profile: none, since it takes {FEWEST_DAYS} days and there are {len(days)}."
    seen = ~np.isnan(moves)
    by_time = _day_shape(moves)
    day = _filled(by_time.sizes) if by_time.helps else np.ones(moves.shape[1])
    by_day = _weekday_shape(days, levels_of(np.nan_to_num(moves), seen.astype(float), day))
    if not (by_time.helps or by_day.helps):
        return (
            profile,
            "Profile: none, since no time of day or weekday has reliably larger moves than the rest.",
        )
    weekdays = _filled(by_day.sizes) if by_day.helps else np.ones(7)
    average = np.sqrt(np.mean(np.outer(weekdays[days % 7], day)[seen] ** 2))
    found = []
    if by_time.helps:
        profile = replace(profile, day=_stored(day / average))
        slot = DAY_MINUTES // len(day)
        names = [f"by {time_of_day((i + 1) * slot)}" for i in range(len(day))]
        found.append(_extremes(np.where(seen.mean(axis=0) > 0.25, day / average, np.nan), names))
    if by_day.helps:
        profile = replace(profile, weekdays=_stored(weekdays if by_time.helps else weekdays / average))
        names = [f"on {name}" for name in DAY_NAMES]
        found.append(_extremes(np.where(np.isnan(by_day.sizes), np.nan, profile.weekdays), names))
    return profile, f"Profile: against an average move, {'; '.join(found)}. Learnt from {len(days):,} days."


def _day_shape(moves: Floats) -> Shape:
    return shape_of(moves, neighbours(moves.shape[1]))


def _weekday_shape(days: Times, levels: Floats) -> Shape:
    weeks, row = np.unique(days // 7, return_inverse=True)
    table = np.full((len(weeks), 7), np.nan)
    table[row, days % 7] = levels
    shape = shape_of(table if len(weeks) >= FEWEST_WEEKS else table[:0], LIKE_DAYS)
    return shape._replace(helps=shape.helps or _weekends_are_quiet(table))


def _weekends_are_quiet(weeks: Floats) -> bool:
    """One move a day is too noisy for a mild shape to prove itself on unseen weeks. This narrower test is keener."""
    whole = weeks[weeks.sum(axis=1) > 0]
    if len(whole) < FEWEST_WEEKS:
        return False
    shortfalls = 1 - whole[:, 5:].mean(axis=1) / whole.mean(axis=1)
    return bool(shortfalls.mean() > _QUIET_ERRORS * shortfalls.std(ddof=1) / len(whole) ** 0.5)


def _filled(sizes: Floats) -> Floats:
    """A slot that was never traded takes after those on either side."""
    known = np.flatnonzero(~np.isnan(sizes))
    return np.interp(np.arange(len(sizes)), known, sizes[known], period=len(sizes))


def _stored(sizes: Floats) -> tuple[float, ...]:
    return tuple(np.clip(sizes, SMALLEST_SIZE, LARGEST_SIZE).round(2).tolist())


def _extremes(sizes: Floats, names: list[str]) -> str:
    known = np.nan_to_num(sizes, nan=1.0)
    most, least = int(known.argmax()), int(known.argmin())
    return f"{known[most]:.2f} {names[most]} and {known[least]:.2f} {names[least]}"


def _with_closures(profile: Profile, exchange: str | None, moves: Moves, usual: int) -> Profile:
    """A closure is worth the open time in which the price moves as far, at the volatility of the days round it."""
    clock = MarketClock(
        replace(profile, closures=dict.fromkeys(USUAL_CLOSURES, 0.0)), exchange, usual, MINUTE
    )
    dt, scale = clock.steps(moves.starts, moves.ends)
    open_minutes, squares = dt * scale**2, moves.z**2
    gaps = are_gaps(moves.starts, moves.ends, usual)
    (shut, reopened), kinds = clock.closures_round(moves.starts, moves.ends)
    middles = shut // 2 + reopened // 2
    first, last = (np.searchsorted(middles, times) for times in (moves.starts, moves.ends))
    # Steps that also cover an outage, or a holiday that no calendar names, would blur the estimate.
    rows = np.flatnonzero(gaps & (last == first + 1) & (dt <= max(90, 3 * usual / MINUTE)))
    if not len(rows) or not squares[~gaps].any():
        return profile
    rates = _rates_round(moves.ends[rows], moves.ends[~gaps], squares[~gaps], open_minutes[~gaps])
    kinds = kinds[first[rows]]
    worths: dict[str, float] = {}
    for column, (kind, guess) in enumerate(USUAL_CLOSURES.items()):
        mine = (kinds[:, column] > 0) & ((kinds[:, -1] == 0) | (kind == "holiday"))
        if kind in ("weekend", "holiday") and "night" in worths:
            guess *= worths["night"] / USUAL_CLOSURES["night"]
            worths[kind] = guess
        if mine.any():
            others = (USUAL_CLOSURES | worths | {kind: 0.0}).values()
            rest = open_minutes[rows][mine] + kinds[mine] @ np.array(list(others))
            trust = 1 if column < 2 or "night" not in worths else 10
            worths[kind] = _worth(squares[rows][mine], rates[mine], rest, kinds[mine, column], guess, trust)
    if not exchange:
        worths.pop("holiday", None)
    return replace(
        profile, closures={kind: float(np.clip(round(w), 1, WEEK_MINUTES)) for kind, w in worths.items()}
    )


def _rates_round(times: Times, ends: Times, squares: Floats, minutes: Floats) -> Floats:
    """The variance of a minute of average open time, over the week round each time."""
    capped = np.minimum(squares, np.quantile(squares[squares > 0], 0.999))
    low, high = np.searchsorted(ends, times - 4 * DAY), np.searchsorted(ends, times + 4 * DAY)
    total, time = (np.append(0, np.cumsum(column)) for column in (capped, minutes))
    # An hour at the overall rate keeps a halted week from dividing by zero.
    return (total[high] - total[low] + 60 * total[-1] / time[-1]) / (time[high] - time[low] + 60)


def _worth(squares: Floats, rates: Floats, rest: Floats, counts: Floats, guess: float, trust: int) -> float:
    """The minutes that each of `counts` adds to the `rest` of its step. `guess` counts as `trust` closures."""
    share = len(squares) / (len(squares) + trust)
    worth = guess
    for _ in range(4):
        minutes = np.minimum(squares / rates, _LARGEST_GAP**2 * (rest + counts * worth))
        found = max((minutes - rest).sum() / counts.sum(), guess / 20)
        worth = found**share * guess ** (1 - share)
    return worth


def _closures_note(profile: Profile, exchange: str | None) -> str:
    worths = [
        f"a {kind} {format_duration(int(minutes) * MINUTE)}{' more' * (kind == 'holiday')}"
        for kind, minutes in profile.closures.items()
    ]
    source = f"the calendar of {exchange}" if exchange else "the weekly hours in the data"
    counts = f" Worth in open time: {', '.join(worths)}." if worths else ""
    return f"Closures: by {source}.{counts} Volatility and drift are for a whole year, closures included."
