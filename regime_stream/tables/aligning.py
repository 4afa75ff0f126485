"""From a row for each return to a row for each of the caller's."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import DAY
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.output.table import PosteriorColumns
from regime_stream.tables.given import Columns, taken
from regime_stream.timing.bars import NO_TIME, stamped_at_ends
from regime_stream.timing.clock import Times
from regime_stream.tracking.track import Track

# These belong to one return, and would count twice if later rows repeated them.
_NOT_CARRIED = ("log_return", "log_density", "correction")


class Filtered(NamedTuple):
    """One symbol's outcome. `since` is when its first model was fitted; what came before is in-sample."""

    tracks: Sequence[Track]
    timed: bool
    since: int = NO_TIME
    smoothed: Sequence[Floats] | None = None


def aligned(
    rows: Mapping[str, Ticks], filtered: Mapping[str, Filtered], columns: PosteriorColumns
) -> tuple[Times, Columns]:
    """The numbers of the caller's rows, and the columns for them, one symbol after another."""
    parts = [
        _columns(own, filtered.get(symbol, Filtered([], own.timed)), columns) for symbol, own in rows.items()
    ]
    if len({part["time"].dtype for part in parts}) > 1:
        raise DataError("some symbols have times and others have none, so one table can't hold them")
    numbers = np.concatenate([own.rows for own in rows.values() if own.rows is not None])
    return numbers, {name: np.concatenate([part[name] for part in parts]) for name in columns.names}


def _columns(rows: Ticks, filtered: Filtered, columns: PosteriorColumns) -> Columns:
    tracks = filtered.tracks
    latest, is_new = _latest_returns(rows, filtered)
    smoothed: Sequence[Floats | None] = filtered.smoothed or [None] * len(tracks)
    numbers = [columns.numbers(track, own) for track, own in zip(tracks, smoothed, strict=True)]

    def joined(parts: list[np.ndarray], dtype: str) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype), *parts])

    found = {
        name: taken(
            joined([part[name] for part in numbers], "f8"),
            np.where(is_new, latest, -1) if name in _NOT_CARRIED else latest,
        )
        for name in columns.number_names
    }
    regimes = [np.array(track.regime_names, object)[track.regime] for track in tracks]
    known = [np.full(len(track), NO_TIME) if track.known_at is None else track.known_at for track in tracks]
    return found | {
        "time": rows.times.view("M8[ns]") if rows.timed else rows.times,
        "symbol": np.full(len(latest), rows.symbol, object),
        "regime": taken(joined(regimes, "O"), latest),
        "known_at": taken(joined(known, "i8").view("M8[ns]"), latest),
    }


def _latest_returns(rows: Ticks, filtered: Filtered) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the last return that was complete once it was in, or -1; and whether this row completed it."""
    count = len(rows.times)
    if not filtered.tracks:
        return np.full(count, -1), np.zeros(count, bool)
    bar = filtered.tracks[0].prepared.stepper.bar
    times = (stamped_at_ends(rows) if bar else rows).times
    ends, priced = (
        np.concatenate([track.times for track in filtered.tracks]),
        np.flatnonzero(~np.isnan(rows.values)),
    )
    # A candle at a bar's end closes it. After a trade at that moment, there may be another.
    closing = np.append(priced, count)[
        times[priced].searchsorted(ends, "right" if bar and not rows.length else "left")
    ]
    latest = closing.searchsorted(np.arange(count), "right") - 1
    is_new = np.diff(latest, prepend=-1) > 0
    # A row that was skipped for a date in the future sorts last, and must not be given all that came after it.
    last_real = max(time.time_ns() + DAY, ends[-1])
    return np.where((times >= filtered.since) & (times <= last_real), latest, -1), is_new
