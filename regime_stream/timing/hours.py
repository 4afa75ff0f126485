"""A market's weekly hours and its zone, from when its rows come."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from regime_stream.durations import DAY
from regime_stream.dynamics import Floats
from regime_stream.model.profile import DAY_MINUTES, WEEK_MINUTES, Hours, Profile
from regime_stream.timing.clock import Times
from regime_stream.timing.market_clock import SHORTEST_CLOSURE
from regime_stream.timing.sessions import LONGEST_BREAK, closures_between, exchange_named
from regime_stream.timing.zones import HOUR, MINUTE, eras_round, shift_at

Mask = NDArray[np.bool_]

LONGEST_INTRADAY = 22 * HOUR
# A span in 2025, in which to compare weekly hours with a calendar's.
_SAMPLE_WEEKS = 20_100 * DAY, 20_400 * DAY
# A time is open if it is traded at least this often, against the busiest time.
_OPEN_SHARE = 0.25
_SATURDAY = 5 * DAY_MINUTES
# The first and last trades of a day, or of a week for markets that trade through the night. Rows that don't span
# a change of summer time can tell their zone in no other way.
_WELL_KNOWN_HOURS = {
    "America/New_York": (
        "09:30-16:00",
        "09:30-16:15",
        "04:00-20:00",
        "17:00-17:00",
        "18:00-17:00",
        "18:00-16:15",
    ),
    "Europe/London": ("08:00-16:30",),
    "Europe/Berlin": ("09:00-17:30", "08:00-22:00", "09:00-22:00"),
    "Australia/Sydney": ("10:00-16:00",),
    "Asia/Tokyo": ("09:00-15:00", "09:00-15:30"),
    "Asia/Shanghai": ("09:30-15:00",),
    "Asia/Hong_Kong": ("09:30-16:00",),
    "Asia/Kolkata": ("09:15-15:30",),
    "Pacific/Auckland": ("10:00-16:45",),
}
# One zone for each rule of summer time.
_SUMMER_TIMES = (
    *("UTC", "America/New_York", "Europe/London", "Australia/Sydney"),
    *("Pacific/Auckland", "Asia/Jerusalem", "America/Santiago", "Africa/Cairo"),
    *("America/Sao_Paulo", "America/Mexico_City"),
)


def are_gaps(starts: Times, ends: Times, usual: int) -> Mask:
    """Which steps are long enough to be a closure or an outage."""
    lengths = ends - starts
    # In a thin market, hours may pass between trades while it is open.
    lull = min(3 * np.quantile(lengths, 0.8) - 2 * usual, DAY / 2)
    return lengths >= max(SHORTEST_CLOSURE, 1.75 * usual, lull)


def weekly_hours(starts: Times, ends: Times, usual: int, zone: str) -> Hours:
    """The sessions that recur. A gap seen once is an outage, unless it is all there is to see of a night or weekend."""
    gaps = are_gaps(starts, ends, usual)
    if not gaps.any() or gaps.all():
        return ()
    first, last = ((times + shift_at(zone, starts) + MINUTE // 2) // MINUTE for times in (starts, ends))
    traded, seen = _coverage(first[~gaps], last[~gaps]), _coverage(first, last)
    daily_traded, daily_seen = (counts.reshape(7, -1).sum(axis=0) for counts in (traded, seen))
    nightly = _rarely(daily_traded, daily_seen) | (daily_seen == 0)
    for run in _runs(nightly):
        recurs = daily_seen[run].min() > 1 or (len(run) >= 6 * 60 and daily_seen[run].min() > 0)
        nightly[run] = recurs and len(run) * MINUTE >= SHORTEST_CLOSURE
    closed = np.tile(nightly, 7)
    unseen_weekend = (seen == 0) & (np.arange(WEEK_MINUTES) >= _SATURDAY) & nightly.any()
    for run in _runs(closed | _rarely(traded, seen) | unseen_weekend):
        if len(run) >= DAY_MINUTES and (_SATURDAY + DAY_MINUTES // 2 in run or seen[run].min() > 2):
            closed[run] = True
    for run in _runs(~closed):  # in thin trading before the open, a few minutes can be busy by chance
        closed[run] = len(run) * MINUTE < SHORTEST_CLOSURE and len(run) < (~closed).sum() / 50
    return tuple(sorted((int(run[0]), int(run[0]) + len(run)) for run in _runs(~closed)))


def margins_from(starts: Times, ends: Times, exchange: str) -> tuple[int, int]:
    """Stamps at a bar's start or end, and trading outside the exchange's hours, move the edges of its nights."""
    shut, reopened = closures_between(
        *eras_round(int(starts[0]), int(ends[-1])), "UTC", (), exchange, (0, 0)
    ).times
    middles = (shut // 2 + reopened // 2)[night := reopened - shut > LONGEST_BREAK]
    step = np.minimum(np.searchsorted(ends, middles), len(ends) - 1)
    spanned = (
        (starts[step] < middles) & (middles <= ends[step]) & (ends[step] - starts[step] >= SHORTEST_CLOSURE)
    )
    late = np.array([ends[step] - reopened[night], starts[step] - shut[night]])[:, spanned]
    late = late[:, (abs(late) < DAY / 2).all(axis=0)]
    if not late.size:
        return 0, 0
    opening, closing = np.round(np.quantile(late, 0.5, axis=1, method="nearest") / MINUTE)
    return int(opening), int(closing)


def under_calendar(profile: Profile | None, exchange: str, night: float = np.inf) -> Profile:
    """For an exchange that it wasn't learnt with. With no profile, a night is worth `night` nanoseconds, if finite."""
    if profile is None:
        worths = dict.fromkeys(("night", "weekend"), max(night, 0) / MINUTE) if night < np.inf else {}
        return Profile(exchange_named(exchange).zone, closures=worths)
    if not profile.hours:
        return profile
    starts, ends = closures_between(*_SAMPLE_WEEKS, profile.zone, profile.hours, None, (0, 0)).times
    return replace(profile, margins=margins_from(starts, ends, exchange))


def likely_zones(starts: Times, ends: Times, usual: int, first: str) -> list[str]:
    """The zones in which the hours are most regular, with the likeliest first. No two keep the same summer time.

    Well-known hours break a tie, and then the zone `first`.
    """
    gaps = are_gaps(starts, ends, usual)
    edges = np.concatenate([starts[gaps], ends[gaps]])
    known = [zone for zone in _WELL_KNOWN_HOURS if _keeps_known_hours(starts[gaps], ends[gaps], usual, zone)]
    days = np.arange(starts[0], ends[-1], max(DAY, (int(ends[-1]) - int(starts[0])) // 2000))
    distinct: dict[bytes, str] = {}
    for zone in (*known, first, *_SUMMER_TIMES):
        shift = shift_at(zone, days)
        distinct.setdefault((shift - shift[0]).tobytes(), zone)
    regularity = {zone: _regularity(edges + shift_at(zone, edges)) for zone in distinct.values()}
    best = max(regularity.values())
    # A lone outage proves nothing, and lulls in a thin market fall anywhere.
    if best < 3 or best < len(edges) / 50:
        return list(regularity)
    return [next(zone for zone, score in regularity.items() if score >= 0.98 * best)]


def _regularity(local: Times) -> float:
    """How many of these times share one's quarter of an hour, on average."""
    counts = np.bincount((local + 7 * MINUTE) % DAY // (15 * MINUTE))
    return float(counts @ counts) / max(len(local), 1)


def _keeps_known_hours(closes: Times, opens: Times, usual: int, zone: str) -> bool:
    long = opens - closes > 6 * 60 * MINUTE
    if not long.any():
        return False
    local = [(times[long] + shift_at(zone, times[long])) // MINUTE for times in (opens, closes)]
    # A stamp may be either end of its bar, and hourly bars may start on the hour before the open.
    slack = max(usual // MINUTE, 5)
    for text in _WELL_KNOWN_HOURS[zone]:
        known = [int(time[:2]) * 60 + int(time[3:]) for time in text.split("-")]
        late_open, late_close = (
            (seen - time + 720) % DAY_MINUTES - 720 for seen, time in zip(local, known, strict=True)
        )
        as_starts = (-slack < late_open) & (late_open <= 5) & (-slack <= late_close) & (late_close < 0)
        as_ends = (
            (late_open >= 0) & (late_open <= slack) & (late_close >= 0) & (late_close <= max(slack - 1, 15))
        )
        if np.mean(as_starts | as_ends) > 0.5:
            return True
    return False


def _coverage(first: Times, last: Times) -> Times:
    """How often each minute of the week falls within these spans of local minutes."""
    begun, ended = (np.bincount(minutes % WEEK_MINUTES, minlength=WEEK_MINUTES) for minutes in (first, last))
    return np.cumsum(begun - ended) + (last // WEEK_MINUTES - first // WEEK_MINUTES).sum()


def _rarely(traded: Times, seen: Times) -> Mask:
    share: Floats = traded / np.maximum(seen, 1)
    return (share < _OPEN_SHARE * share.max()) & (seen > 0)


def _runs(mask: Mask) -> list[Times]:
    """The indices of each stretch that is true, round a circle. A whole circle has none."""
    firsts, lasts = (np.flatnonzero(mask & ~np.roll(mask, by)) for by in (1, -1))
    if len(firsts) and lasts[0] < firsts[0]:
        lasts = np.append(lasts[1:], lasts[0] + len(mask))
    return [np.arange(first, last + 1) % len(mask) for first, last in zip(firsts, lasts, strict=True)]
