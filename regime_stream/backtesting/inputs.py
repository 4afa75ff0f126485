"""What the library's `backtest` takes as data, turned into each symbol's `Ticks`."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from regime_connectors.files import Reader
from regime_connectors.records import Kind, Ticks
from regime_stream.errors import DataError

_KINDS: tuple[Kind, ...] = ("price", "log_return")
_UNNAMED = "series"


def series_of(data: Any, notes: list[str]) -> dict[str, Ticks]:
    """What the reader has to say about a file is added to `notes`."""
    if isinstance(data, Mapping) and data and all(isinstance(ticks, Ticks) for ticks in data.values()):
        return dict(data)
    if isinstance(data, str | PathLike):
        return Reader([str(data)], notify=notes.append).series()
    if isinstance(data, pd.Series):
        if data.name == "log_return":
            return {_UNNAMED: _ticks(_UNNAMED, data.index, data, "log_return")}
        data = data.to_frame(_UNNAMED if data.name in (None, "price") else data.name)
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise DataError(
            "data: expected a file's path, or a DataFrame or Series with rows, as from read_prices"
        )
    if "time" in data:
        data = data.set_index("time")
    if not any(kind in data for kind in _KINDS):
        return {str(name): _ticks(str(name), data.index, column, "price") for name, column in data.items()}
    groups = data.groupby("symbol", sort=False, observed=True) if "symbol" in data else [(_UNNAMED, data)]
    series = {}
    for symbol, rows in groups:
        kind = max((kind for kind in _KINDS if kind in rows), key=lambda kind: rows[kind].notna().any())
        series[str(symbol)] = _ticks(str(symbol), rows.index, rows[kind], kind)
    return series


def _ticks(symbol: str, index: pd.Index, column: pd.Series, kind: Kind) -> Ticks:
    if not pd.api.types.is_numeric_dtype(column):
        raise DataError(
            f"{symbol}: expected numbers, got {column.dtype}; read_prices gives a table that will do"
        )
    values = column.to_numpy(np.float64, na_value=np.nan)
    if isinstance(index, pd.DatetimeIndex):
        if index.hasnans:
            raise DataError(f"{symbol}: some times are missing")
        return Ticks(symbol, index.as_unit("ns").asi8, values, kind)
    if not pd.api.types.is_integer_dtype(index):
        raise DataError(
            f"{symbol}: times must be datetimes, got {index.dtype}; convert them with pd.to_datetime"
        )
    return Ticks(symbol, np.arange(len(values)), values, kind, timed=False)


def check_series(ticks: Ticks) -> None:
    """A file's reader has seen to these, but a table of the user's own may break them."""
    if (ticks.times[1:] < ticks.times[:-1]).any():
        row = int(np.argmax(ticks.times[1:] < ticks.times[:-1])) + 1
        raise DataError(f"row {row} is earlier than the one before it; sort by time")
    if ticks.kind == "price" and np.count_nonzero(ticks.values <= 0) > len(ticks.values) / 10:
        raise DataError("many prices are not above zero; if they are log-returns, name the column log_return")
