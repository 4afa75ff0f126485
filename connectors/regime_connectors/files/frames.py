"""The reader for people who want a DataFrame."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from regime_connectors.files.options import ReadOptions
from regime_connectors.files.reader import File, Reader
from regime_connectors.records import Ticks


def read_prices(files: File | Sequence[File], **options: Any) -> pd.DataFrame:
    """`regime_stream.read_prices`, without its warnings of spikes, splits and halts."""
    reader = Reader(files, ReadOptions(**options)).scan()
    for warning in reader.warnings:
        warnings.warn(warning, stacklevel=2)
    return frame_from(reader)


def frame_from(reader: Reader) -> pd.DataFrame:
    frame = pd.concat([_frame_of(ticks) for ticks in reader.series().values()], ignore_index=True)
    if len({summary.timed for summary in reader.summaries}) == 1:
        frame = frame.sort_values("time", kind="stable", ignore_index=True)
    frame.attrs["notes"] = reader.notes
    return frame


def _frame_of(ticks: Ticks) -> pd.DataFrame:
    rows = ~np.isnan(ticks.values) if ticks.kind == "price" else slice(None)
    times = pd.to_datetime(ticks.times[rows], unit="ns", utc=True) if ticks.timed else ticks.times[rows]
    columns = {ticks.kind: ticks.values, "high": ticks.highs, "low": ticks.lows, "volume": ticks.volumes}
    found = {name: column[rows] for name, column in columns.items() if column is not None}
    return pd.DataFrame({"time": times, "symbol": ticks.symbol, **found})
