"""Dates as people type them."""

import re

import pandas as pd

from regime_stream.errors import DataError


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
