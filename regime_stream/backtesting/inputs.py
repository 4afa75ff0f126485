"""What the library's `backtest` takes as data, turned into each symbol's `Ticks`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from regime_connectors.errors import InputError
from regime_connectors.files import Reader, ReadOptions
from regime_connectors.records import Ticks
from regime_stream.errors import DataError

_UNNAMED = (None, "price", "log_return")


def series_of(data: Any, reading: ReadOptions, notes: list[str]) -> dict[str, Ticks]:
    """How a file was read, and what looks wrong with a file or a table, is added to `notes`."""
    if isinstance(data, Mapping) and data and all(isinstance(ticks, Ticks) for ticks in data.values()):
        return dict(data)
    if not isinstance(data, pd.Series | pd.DataFrame):
        return Reader(data, reading, notify=notes.append).series()
    if isinstance(data, pd.Series):
        if data.name not in _UNNAMED and not reading.symbol:
            reading = replace(reading, symbol=str(data.name))
    elif isinstance(data.columns, pd.RangeIndex) and isinstance(data.index, pd.DatetimeIndex):
        data = data.rename(columns=str)  # numbered symbols
    try:
        reader = Reader(data, reading).scan()
    except InputError as error:
        raise DataError(str(error)) from None
    notes += reader.warnings
    return reader.series()
