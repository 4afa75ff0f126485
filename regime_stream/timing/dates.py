"""Dates, as people type them and as daily rows are stamped with them."""

import re

import numpy as np
import pandas as pd

from regime_connectors.records import Stamps, Ticks
from regime_stream.durations import DAY, EARLIEST_MIDNIGHT
from regime_stream.errors import DataError
from regime_stream.timing.clock import Times


def name_dates(times: Times, stamps: Stamps | None, length: int | None, zone: str | None) -> bool:
    """Whether these are daily rows, stamped with their date or with the start of their day in some zone."""
    if length != DAY or stamps == "end":
        return False
    local = pd.to_datetime(times, utc=True).tz_convert(zone or "UTC")
    return stamps == "start" or not np.any(times % DAY) or bool((local == local.normalize()).all())


def dates_of(starts: Times) -> Times:
    """Midnight in UTC, as a bare date is read."""
    return (starts + EARLIEST_MIDNIGHT) // DAY * DAY


def last_time_of(ticks: Ticks, until: str) -> int:
    """The last time that `--until` admits. Of daily rows, it admits a date's row wherever that day began."""
    if ":" not in until and name_dates(ticks.times[:20], ticks.stamps, ticks.length, ticks.zone):
        return last_moment(until, None) - EARLIEST_MIDNIGHT
    return last_moment(until, ticks.zone)


def last_moment(text: str, timezone: str | None) -> int:
    """A day, month or year counts to its end. A time without an offset is in the file's zone."""
    try:
        if not re.match(r"\d{4}($|-\d\d)", text):
            raise ValueError
        whole = re.fullmatch(r"\d{4}(-\d\d){0,2}", text)
        moment = (pd.Period(text) + 1).start_time if whole else pd.Timestamp(text)
        if moment.tzinfo is None:
            moment = moment.tz_localize(timezone or "UTC", ambiguous=True, nonexistent="shift_forward")
        return int(moment.as_unit("ns").value) - bool(whole)
    except (ValueError, OverflowError, KeyError):
        raise DataError(
            f"--until: expected a date like 2008-12-31 or a time like 2008-12-31T16:00, got {text!r:.80}"
        ) from None
