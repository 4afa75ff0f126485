"""The caller's table: read like a file, and answered in kind."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

import msgspec
import narwhals as nw
import numpy as np
import pandas as pd

from regime_connectors.files import Reader, ReadOptions
from regime_connectors.records import Ticks
from regime_stream.timing.bars import stamped_at_ends
from regime_stream.timing.clock import Times
from regime_stream.tracking.baskets.members import RowTiming
from regime_stream.tracking.baskets.whole import BasketPlan, BasketSeries, warnings_in
from regime_stream.tracking.settings import TrackerSettings

Columns = dict[str, np.ndarray]


class GivenTable:
    """Each symbol's `series`, with `notes` on them. `doubts` are those that say what looks wrong."""

    def __init__(self, bars: Any, reading: ReadOptions, tracking: TrackerSettings) -> None:
        self._index = bars.index if isinstance(bars, pd.Series | pd.DataFrame) else None
        self._other, self._lazy = None, False
        if self._index is None:
            found = nw.from_native(bars, allow_series=True, pass_through=True)
            if isinstance(found, nw.Series | nw.DataFrame | nw.LazyFrame):
                self._lazy = isinstance(found, nw.LazyFrame)
                self._other = (found.to_frame() if isinstance(found, nw.Series) else found).lazy().collect()
                bars = self._other.to_native()
        self._zone = reading.timezone
        self._baskets, self._tracking = BasketPlan(reading, tracking), tracking
        self._reader = reader = Reader(bars, self._baskets.reading, numbered=True).scan()
        self.read_as, self.notes, self.doubts = tuple(reader.notes), list(reader.notes), list(reader.warnings)
        self.series = self._baskets.added_to(reader.series(), self.notes.append)
        self.doubts += warnings_in(self.notes[len(self.read_as) :])

    @cached_property
    def rows(self) -> dict[str, Ticks]:
        """Each symbol's rows in time order, with those that its series leaves out."""
        rows = self._reader.series(every_row=True)
        for name, made in self._baskets.made.items():
            rows[name] = _numbered(made, [rows[member] for member in self._tracking.baskets[name].members])
        return {name: rows[name] for name in self.series}

    def tell(self, symbol: str, notes: Iterable[str], choices: Collection[str] = ()) -> None:
        for note in notes:
            self.notes.append(f"{symbol}: {note}")
            self.doubts += [] if note in choices else self.notes[-1:]

    def answer(self, rows: Times, columns: Columns) -> Any:
        """The caller's kind of table. `rows` says which of the caller's rows each entry of the columns is for."""
        own = self._index if self._other is None else self._other
        if own is not None and len(np.unique(rows)) == len(rows):
            places = np.full(len(own), -1)
            places[rows] = np.arange(len(rows))
            rows = np.arange(len(own))
        else:
            # The rows of several files share their numbers.
            places = np.argsort(rows if len(self._reader.tables) == 1 else columns["time"], kind="stable")
            rows = rows[places]
        columns = {name: taken(column, places) for name, column in columns.items()}
        if self._other is not None:
            return self._like_other(self._other, columns)
        frame = pd.DataFrame({name: _for_pandas(column) for name, column in columns.items()})
        if self._index is not None:
            whole = np.array_equal(rows, np.arange(len(self._index)))
            frame.index = self._index if whole else self._index[rows]
        frame.attrs["notes"] = self.notes
        return frame

    def _like_other(self, other: nw.DataFrame[Any], columns: Columns) -> Any:
        """Its `time` is of the type of the caller's own, since these libraries join on nothing else."""
        backend, series = nw.get_native_namespace(other), {}
        for name, column in columns.items():
            if column.dtype == object:
                series[name] = nw.new_series(name, column.tolist(), nw.String(), backend=backend)
            else:
                series[name] = nw.new_series(name, column, backend=backend)
        frame = nw.from_dict(series, backend=backend)
        frame = frame.with_columns(
            *(
                nw.when(~nw.col(n).is_nan()).then(nw.col(n))
                for n, c in columns.items()
                if c.dtype.kind == "f"
            ),
            *(nw.col(n).dt.replace_time_zone("UTC") for n, c in columns.items() if c.dtype.kind == "M"),
        )
        own = next((kind for kind in other.schema.values() if kind in (nw.Date, nw.Datetime)), None)
        times = columns["time"]
        if own is not None and times.dtype.kind == "M":
            known, time = times[~np.isnat(times)], nw.col("time")
            days = (known == known.astype("M8[D]")).all()
            if zone := getattr(own, "time_zone", None):
                time = time.dt.convert_time_zone(zone).cast(own)
            elif days or own == nw.Datetime:
                time = time.dt.convert_time_zone("UTC" if days else self._zone or "UTC")
                time = time.dt.replace_time_zone(None).cast(own)
            frame = frame.with_columns(time)
        return (frame.lazy() if self._lazy else frame).to_native()


def _numbered(made: BasketSeries, members: list[Ticks]) -> Ticks:
    """Each of a basket's rows belongs to the last of the caller's that went into it."""
    basket = made.ticks
    if len(members) == 1:
        return msgspec.structs.replace(members[0], symbol=basket.symbol)
    ends = ((RowTiming(one.stamps, one.length), stamped_at_ends(one).times) for one in members)
    times = np.concatenate([timing.dates(own) if made.dated else own for timing, own in ends])
    numbers = np.concatenate([member.rows for member in members if member.rows is not None])
    order = np.lexsort((numbers, times))
    last = times[order].searchsorted(stamped_at_ends(basket).times, "right") - 1
    return msgspec.structs.replace(basket, rows=numbers[order][last])


def taken(column: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The entries at these places, and an empty one for each -1."""
    if (places >= 0).all():
        return column[places]
    empty = {"M": np.datetime64("NaT", "ns"), "O": None}.get(column.dtype.kind, np.nan)
    return np.append(column, np.array([empty]))[places]


def _for_pandas(column: np.ndarray) -> Any:
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True)
    # The type that this pandas gives to text, even where the column is empty.
    return pd.Series(column, dtype=pd.Series([""]).dtype) if column.dtype == object else column
