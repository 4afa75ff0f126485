"""Clocks, which turn two timestamps into a step in years."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from regime_stream.durations import DAY, SECOND, parse_duration
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError

Times = NDArray[np.int64]

WEEK = 7 * DAY
FIRST_MONDAY = 4 * DAY
CALENDAR_YEAR = 365.25 * DAY
WEEKDAY_YEAR = 261.0 * DAY
_WORKING_WEEK = 5 * DAY
_FIRST_SUNDAY = 3 * DAY
_SUMMER_TIME = 3600 * SECOND


class Clock:
    """`max_gap` is the longest step, as text such as "2h" or in years. Times are nanoseconds since 1970.

    With `whole_days`, the weekdays clock counts daily rows alike at whatever hour they are stamped.
    """

    __slots__ = ("_weekdays", "_year", "kind", "max_gap", "row", "whole_days")

    def __init__(
        self,
        kind: str = "calendar",
        steps_per_year: float | None = None,
        max_gap: str | float | None = None,
        whole_days: bool = False,
    ) -> None:
        if kind == "steps" and not steps_per_year:
            raise DataError("the clock 'steps' needs --steps-per-year, such as 252 or 12")
        self.kind, self.whole_days = kind, whole_days
        self._weekdays = _whole_weekdays if whole_days else _weekday_time
        self.row = 1 / steps_per_year if kind == "steps" and steps_per_year else None
        self._year = WEEKDAY_YEAR if kind == "weekdays" else CALENDAR_YEAR
        if isinstance(max_gap, str):
            max_gap = parse_duration(max_gap) / self._year
        # No step is shorter than a row.
        self.max_gap: float = max(max_gap or np.inf, self.row or 0.0)

    def uncut(self) -> Clock:
        """The same with no longest step, and by the calendar if it counts rows."""
        return Clock("calendar" if self.row else self.kind, whole_days=self.whole_days)

    def years(self, nanoseconds: int) -> float:
        """The length of one ordinary step that lasts so long."""
        return self.row or nanoseconds / self._year

    def nanoseconds(self, years: float) -> float:
        """How long an ordinary step of so many years lasts."""
        return years * self._year

    def step(self, start: int, end: int, rows: int = 1) -> float:
        """Years from `start` to a later `end`, which is `rows` rows on."""
        if self.row:
            years = rows * self.row
        elif self.kind == "weekdays":
            years = self._weekdays(start, end, min, max) / self._year
        else:
            years = (end - start) / self._year
        return years if years < self.max_gap else self.max_gap

    def steps(self, starts: Times, ends: Times, rows: Times | int = 1) -> Floats:
        """`step` for arrays, to the last bit."""
        if self.row:
            years = np.broadcast_to(rows, ends.shape) * self.row
        elif self.kind == "weekdays":
            years = self._weekdays(starts, ends, np.minimum, np.maximum) / self._year
        else:
            # Unsigned, so that a gap of centuries doesn't wrap round.
            years = (ends - starts).view(np.uint64) / self._year
        return np.minimum(years, self.max_gap)

    def grid(self, start: int, spacing: int, count: int) -> Times:
        """Evenly spaced times from `start`. The weekdays clock leaves weekends out."""
        if self.kind != "weekdays" or spacing % WEEK == 0:
            return start + spacing * np.arange(count)
        week, into = divmod(start - FIRST_MONDAY, WEEK)
        weeks, rest = np.divmod(min(into, _WORKING_WEEK) + spacing * np.arange(count), _WORKING_WEEK)
        return FIRST_MONDAY + (week + weeks) * WEEK + rest


def are_daily(spacings: Times) -> bool:
    return bool(len(spacings) and abs(np.median(spacings) - DAY) <= _SUMMER_TIME)


def _whole_weekdays(start: Any, end: Any, least: Any, most: Any) -> Any:
    """`_weekday_time`, but a step of whole days counts the same in every zone.

    Friday's row is stamped before Sunday begins in UTC and Monday's after, whether with a date, a local midnight or
    the day's end. So that instant marks a weekend.
    """
    days, rest = divmod(end - start + _SUMMER_TIME, DAY)
    weekends = (end - _FIRST_SUNDAY) // WEEK - (start - _FIRST_SUNDAY) // WEEK
    timed = _weekday_time(start, end, least, most)
    return timed + ((days > 0) & (rest <= 2 * _SUMMER_TIME)) * (most(days - 2 * weekends, 1) * DAY - timed)


def _weekday_time(start: Any, end: Any, least: Any, most: Any) -> Any:
    """Nanoseconds that fall on Monday to Friday, UTC, for numbers or arrays.

    An observation at a weekend shows that the market was open then, as currencies are on Sunday evening. So a
    step that starts or ends at one is at least as long as the calendar says, up to a day.
    """
    start_week, into_start = divmod(start - FIRST_MONDAY, WEEK)
    end_week, into_end = divmod(end - FIRST_MONDAY, WEEK)
    counted = (
        (end_week - start_week) * _WORKING_WEEK
        + least(into_end, _WORKING_WEEK)
        - least(into_start, _WORKING_WEEK)
    )
    # Saturday's first instant is also where Friday's last bar ends.
    at_weekend = (into_start > _WORKING_WEEK) | (into_end > _WORKING_WEEK) | (counted == 0)
    return most(counted, at_weekend * least(end - start, DAY))
