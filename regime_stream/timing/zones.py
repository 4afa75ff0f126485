"""A zone's local time, for arrays. Local times are nanoseconds since a Monday's midnight on the zone's clocks."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from regime_stream.durations import DAY, SECOND
from regime_stream.timing.clock import FIRST_MONDAY, WEEK, Times

MINUTE, HOUR = 60 * SECOND, 3600 * SECOND
# What depends on the date is worked out for whole eras of about four and a half years, which all symbols share.
ERA = 2**57
# Short of the ends of 64-bit time, so that adding a few weeks can't overflow.
EARLIEST, LATEST = -(2**63) + 100 * DAY, 2**63 - 100 * DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def eras_round(first: int, last: int) -> tuple[int, int]:
    """The start and end of the eras that hold two times."""
    return max(first // ERA * ERA, EARLIEST), min((last // ERA + 1) * ERA, LATEST)


@lru_cache(maxsize=128)
def shifts(zone: str, first: int, last: int) -> Times:
    """Two rows: the times from `first` at which the zone's clocks change, and what then makes a time local."""
    rules = ZoneInfo(zone)

    def offset(second: int) -> int:
        return (
            (_EPOCH + timedelta(seconds=second)).astimezone(rules).utcoffset() or timedelta()
        ) // timedelta(seconds=1)

    stride, known = WEEK // SECOND, first // SECOND
    changes = [(known, offset(known))]
    for later in range(known + stride, last // SECOND + stride, stride):
        if offset(later) != changes[-1][1]:
            low, high = later - stride, later
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == changes[-1][1] else (low, middle)
            changes.append((high, offset(later)))
    return np.array(
        [[time * SECOND for time, _ in changes], [by * SECOND - FIRST_MONDAY for _, by in changes]]
    )


def shift_at(zone: str, times: Times) -> Times:
    """What to add to each time to make it local."""
    if not len(times):
        return times
    changes, amounts = shifts(zone, *eras_round(int(times.min()), int(times.max())))
    return amounts[np.searchsorted(changes[1:], times, "right")]


def to_local(zone: str, times: Times) -> Times:
    return times + shift_at(zone, times)


def from_local(zone: str, local: Times) -> Times:
    return local - shift_at(zone, local - shift_at(zone, local + FIRST_MONDAY))
