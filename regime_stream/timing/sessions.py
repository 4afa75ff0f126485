"""When a market is open, date by date, from its weekly hours or its exchange's calendar."""

from collections import Counter
from datetime import date, timedelta
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from regime_stream.durations import DAY
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.model.profile import WEEK_MINUTES, Hours
from regime_stream.timing.clock import WEEK, Times
from regime_stream.timing.zones import HOUR, MINUTE, from_local, to_local

LONGEST_BREAK, _LONGEST_NIGHT = 5 * HOUR, 30 * HOUR
# Longer than any closure, so that one at the edge of a span is seen whole.
_PADDING = 60 * DAY
_EPOCH = date(1970, 1, 1)
# For calendars that state no bounds of their own.
_FIRST_DATE, _LAST_DATE = date(1970, 1, 1), date(2099, 12, 31)
_USUAL_WEEKS = 12


class Closures(NamedTuple):
    """Two rows of `times`, for the start and end of each, and a row of `kinds` for each, as in `USUAL_CLOSURES`."""

    times: Times
    kinds: Floats


class Exchange(NamedTuple):
    """An exchange's zone, and the times between which its holidays are known."""

    zone: str
    first: int
    last: int


@cache
def exchange_named(name: str) -> Exchange:
    calendar = _calendar(name, "2024-01-01", "2024-02-01")
    first = max(bound.date(), _FIRST_DATE) if (bound := calendar.bound_min()) else _FIRST_DATE
    last = min(bound.date(), _LAST_DATE) if (bound := calendar.bound_max()) else _LAST_DATE
    return Exchange(str(calendar.tz), (first - _EPOCH).days * DAY, (last - _EPOCH).days * DAY)


@lru_cache(maxsize=256)
def closures_between(
    first: int, last: int, zone: str, hours: Hours, exchange: str | None, margins: tuple[int, int]
) -> Closures:
    """Every closure that touches a span. With an exchange, its calendar stands in place of the weekly hours."""
    first, last = first - _PADDING, last + _PADDING
    opens, closes, holidays = (
        _exchange_sessions(exchange, first, last) if exchange else _weekly_sessions(zone, hours, first, last)
    )
    starts, ends, holidays = closes[:-1], opens[1:], holidays[1:]
    # A margin of hours is trading before the open or after the close, and says nothing of lunch.
    applies = (ends - starts > LONGEST_BREAK) | ((ends > starts) & (max(map(abs, margins)) <= 60))
    starts, ends = starts + applies * margins[1] * MINUTE, ends + applies * margins[0] * MINUTE
    starts[1:] = np.maximum(starts[1:], np.maximum.accumulate(ends)[:-1])
    kind = np.searchsorted([LONGEST_BREAK, _LONGEST_NIGHT], ends - starts - holidays * DAY)
    kinds = np.column_stack([np.eye(3)[kind], holidays])
    return Closures(np.ascontiguousarray(np.array([starts, ends])[:, ends > starts]), kinds[ends > starts])


def _weekly_sessions(zone: str, hours: Hours, first: int, last: int) -> Times:
    mondays = np.arange(first // WEEK - 1, last // WEEK + 1) * WEEK
    edges = np.array(hours, dtype=np.int64).reshape(-1, 2).T * MINUTE
    opens, closes = (from_local(zone, np.add.outer(mondays, edge).ravel()) for edge in edges)
    return np.array([opens, closes, np.zeros_like(opens)])


@lru_cache(maxsize=64)
def _exchange_sessions(name: str, first: int, last: int) -> Times:
    """Three rows: each session's open, its close, and the number of holidays just before it."""
    zone, known_from, known_to = exchange_named(name)
    low = max(min(first, known_to - _USUAL_WEEKS * WEEK), known_from)
    high = min(max(last, known_from + _USUAL_WEEKS * WEEK), known_to)
    calendar = _calendar(name, *(str(_EPOCH + timedelta(time // DAY)) for time in (low, high)))
    days = calendar.sessions.to_numpy().astype("datetime64[D]")
    holidays = np.append(0, np.busday_count(days[:-1] + 1, days[1:], weekmask=calendar.weekmask))
    opens, closes, pauses = calendar.opens_nanos, calendar.closes_nanos, calendar.break_starts_nanos
    split = (opens < pauses) & (calendar.break_ends_nanos < closes)
    mornings = np.array([opens, np.where(split, pauses, closes), holidays])
    afternoons = np.array([calendar.break_ends_nanos, closes, np.zeros_like(opens)])[:, split]
    known = np.hstack([mornings, afternoons])
    known = known[:, np.argsort(known[0])]
    before = _weekly_sessions(zone, _usual_hours(zone, known, low), min(first, low), low)
    after = _weekly_sessions(zone, _usual_hours(zone, known, high), high, max(last, high))
    return np.hstack([before[:, before[1] < low], known, after[:, after[0] >= max(high, known[1, -1])]])


def _usual_hours(zone: str, sessions: Times, near: int) -> Hours:
    opens, closes, _ = sessions[:, abs(sessions[0] - near) < _USUAL_WEEKS * WEEK]
    minutes = to_local(zone, opens) // MINUTE % WEEK_MINUTES
    seen = Counter(zip(minutes.tolist(), (minutes + (closes - opens) // MINUTE).tolist(), strict=True))
    return tuple(sorted(session for session, count in seen.items() if count > _USUAL_WEEKS / 2))


def _calendar(name: str, first: str, last: str) -> Any:
    # Imported late, since it takes a second with pandas.
    import exchange_calendars

    try:
        return exchange_calendars.get_calendar(name, start=first, end=last)
    except exchange_calendars.errors.InvalidCalendarName:
        names = ", ".join(exchange_calendars.get_calendar_names(include_aliases=False))
        raise DataError(f"no calendar for the exchange {name!r:.80}; there are {names}") from None
