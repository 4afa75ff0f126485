"""The `Profile` class: when a market is open, and how far it usually moves at each time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from regime_stream.durations import is_zone
from regime_stream.errors import ModelError
from regime_stream.model import checks

DAY_MINUTES = 24 * 60
WEEK_MINUTES = 7 * DAY_MINUTES
DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
USUAL_CLOSURES = {"break": 15.0, "night": 120.0, "weekend": 150.0, "holiday": 45.0}
SMALLEST_SIZE, LARGEST_SIZE = 0.01, 100.0

Hours = tuple[tuple[int, int], ...]
"""A week's sessions in order, from open to close in minutes since Monday began. The last may run into the next week."""

_MOST_WHOLE = 200_000
_WEEK_TIME = rf"({'|'.join(DAY_NAMES)}) ([01]\d|2[0-3]):([0-5]\d)"


@dataclass(frozen=True)
class Profile:
    """A market's week, in its own zone.

    Attributes:
        zone: the time zone in which the week repeats.
        hours: when it is open, unless the model names an exchange; empty if it never closes.
        margins: by how many minutes the first and last rows of a day follow the exchange's open and close.
        closures: the minutes of average open time in which the price moves as far as across each kind of closure.
            A holiday's is added to the night or weekend that it lengthens.
        day: the relative size of a move in each of the equal slots of a day, from midnight.
        weekdays: the same for each day from Monday.
        days: how many days it was learnt from, or zero if it was written by hand.
        lag: how many seconds after its stamp each of those rows ended. Rows that go through no bar are taken alike.
    """

    zone: str = "UTC"
    hours: Hours = ()
    margins: tuple[int, int] = (0, 0)
    closures: Mapping[str, float] = field(default_factory=dict)
    day: tuple[float, ...] = ()
    weekdays: tuple[float, ...] = ()
    days: int = 0
    lag: int = 0

    def to_dict(self) -> dict[str, Any]:
        content = {
            "zone": self.zone,
            "hours": [f"{week_time(first)} to {week_time(last)}" for first, last in self.hours],
            "margins": list(self.margins) if any(self.margins) else None,
            "closures": dict(self.closures),
            "day": list(self.day),
            "weekdays": list(self.weekdays),
            "days": self.days,
            "lag": self.lag,
        }
        return {key: value for key, value in content.items() if value}

    @classmethod
    def from_dict(cls, content: Any) -> Profile:
        """The profile that a model file describes, checked."""
        keys = [each.name for each in fields(cls)]
        if not isinstance(content, Mapping):
            raise ModelError(
                f"profile: expected an object with the keys {', '.join(keys)}, got {content!r:.80}"
            )
        checks.known_keys("profile: ", content, keys)
        zone = content.get("zone", "UTC")
        if not is_zone(zone):
            raise ModelError(f"profile.zone: expected a time zone such as America/New_York, got {zone!r:.80}")
        day, weekdays = (_sizes(key, content.get(key, [])) for key in ("day", "weekdays"))
        if day and DAY_MINUTES % len(day):
            raise ModelError(f"profile.day: {len(day)} slots don't divide a day into whole minutes")
        if len(weekdays) not in (0, 7):
            raise ModelError(f"profile.weekdays: expected 7 numbers, from Monday, got {len(weekdays)}")
        days, lag = (_whole(key, content.get(key, 0)) for key in ("days", "lag"))
        hours, margins = _hours(content.get("hours", [])), _margins(content.get("margins", [0, 0]))
        return cls(zone, hours, margins, _closures(content.get("closures", {})), day, weekdays, days, lag)


def _whole(key: str, number: Any) -> int:
    if type(number) is not int or not 0 <= number <= _MOST_WHOLE:
        raise ModelError(f"profile.{key}: expected a whole number up to {_MOST_WHOLE:,}, got {number!r:.80}")
    return number


def time_of_day(minute: int) -> str:
    return f"{minute % DAY_MINUTES // 60:02d}:{minute % 60:02d}"


def week_time(minute: int) -> str:
    return f"{DAY_NAMES[minute // DAY_MINUTES % 7]} {time_of_day(minute)}"


def _sizes(key: str, value: Any) -> tuple[float, ...]:
    sizes = checks.numbers(f"profile.{key}", value)
    if sizes.ndim != 1:
        raise ModelError(f"profile.{key}: expected a list of numbers, got {value!r:.80}")
    wrong = (sizes < SMALLEST_SIZE) | (sizes > LARGEST_SIZE)
    checks.refuse_where(f"profile.{key}", sizes, wrong, f"must be from {SMALLEST_SIZE:g} to {LARGEST_SIZE:g}")
    return tuple(sizes.tolist())


def _hours(value: Any) -> Hours:
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise ModelError(f"profile.hours: expected a list of sessions, got {value!r:.80}")
    sessions = []
    for i, text in enumerate(value):
        match = re.fullmatch(f"{_WEEK_TIME} to {_WEEK_TIME}", text) if isinstance(text, str) else None
        if not match:
            raise ModelError(
                f"profile.hours[{i}]: expected text like 'Mon 09:30 to Mon 16:00', got {text!r:.80}"
            )
        first, last = (
            DAY_NAMES.index(day) * DAY_MINUTES + int(hour) * 60 + int(minute)
            for day, hour, minute in (match.groups()[:3], match.groups()[3:])
        )
        sessions.append((first, last if last > first else last + WEEK_MINUTES))
    sessions.sort()
    for (_, last), (first, _) in zip(sessions, sessions[1:] + sessions[:1], strict=True):
        if last > first + (WEEK_MINUTES if first == sessions[0][0] and last == sessions[-1][1] else 0):
            raise ModelError(f"profile.hours: two sessions overlap at {week_time(first)}")
    return tuple(sessions)


def _margins(value: Any) -> tuple[int, int]:
    minutes = checks.numbers("profile.margins", value)
    if minutes.shape != (2,) or (minutes % 1).any() or (abs(minutes) > DAY_MINUTES).any():
        raise ModelError(
            f"profile.margins: expected two whole numbers of minutes, up to a day, got {value!r:.80}"
        )
    return int(minutes[0]), int(minutes[1])


def _closures(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise ModelError(f"profile.closures: expected minutes for each of {', '.join(USUAL_CLOSURES)}")
    checks.known_keys("profile.closures: ", value, list(USUAL_CLOSURES))
    for kind, minutes in value.items():
        if checks.positive(f"profile.closures.{kind}", minutes) > WEEK_MINUTES:
            raise ModelError(f"profile.closures.{kind}: must be at most a week's {WEEK_MINUTES} minutes")
    return {kind: float(minutes) for kind, minutes in value.items()}
