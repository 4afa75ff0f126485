"""Tables in memory, from pandas, polars, Arrow or any other library that narwhals knows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd

from regime_connectors.errors import InputError
from regime_connectors.files.formats.streams import TableStream, csv_text, stream_of

IN_MEMORY = "the table"
_BATCH_CELLS = 200_000
_SMALLEST_TIME = 10**7  # as a number: 20240131, or an epoch


class _FrameColumn(NamedTuple):
    """A column's values. Times with a `zone` are in UTC."""

    values: np.ndarray
    zone: str | None = None


def frame_stream(table: Any) -> TableStream:
    headers, columns = (
        _from_pandas(table) if isinstance(table, pd.Series | pd.DataFrame) else _from_other(table)
    )
    headers = [row for row in headers if any(row)]
    count = len(columns[0].values) if columns else 0
    if not count:
        raise InputError("the table is empty")

    def pieces() -> Iterator[bytes]:
        yield "".join(",".join(map(csv_text, row)) + "\n" for row in headers).encode(errors="replace")
        step = _BATCH_CELLS // len(columns) + 1
        for start in range(0, count, step):
            cells = [_cells(column.values[start : start + step], column.zone) for column in columns]
            yield b"\n".join(map(b",".join, zip(*cells, strict=True))) + b"\n"

    zone = next((column.zone for column in columns if column.zone), None)
    return TableStream(
        IN_MEMORY, "series", lambda: stream_of(pieces()), plain=False, zone=zone, header_rows=len(headers)
    )


def _from_pandas(table: pd.Series | pd.DataFrame) -> tuple[list[list[str]], list[_FrameColumn]]:
    frame = table.to_frame("" if table.name is None else table.name) if table.ndim == 1 else table
    levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
    # An unnamed index of small numbers only counts rows.
    levels = [
        level
        for level in levels
        if level.name is not None or level.dtype.kind not in "iu" or (abs(level) >= _SMALLEST_TIME).any()
    ]
    labels, names = ["" if level.name is None else str(level.name) for level in levels], frame.columns
    if names.nlevels > 1:
        headers = [
            [*[str(title or ""), *[""] * len(labels)][: len(labels)], *map(str, names.get_level_values(n))]
            for n, title in enumerate(names.names)
        ]
        headers.append(labels + [""] * len(names))
    else:
        headers = [labels + ["" if isinstance(names, pd.RangeIndex) else str(name) for name in names]]
    return headers, [_pandas_column(column) for column in (*levels, *(c for _, c in frame.items()))]


def _pandas_column(column: pd.Index | pd.Series) -> _FrameColumn:
    if isinstance(column.dtype, pd.PeriodDtype):
        return _FrameColumn(pd.PeriodIndex(column).to_timestamp().to_numpy())
    if column.dtype.kind != "M":
        return _FrameColumn(column.to_numpy(None if isinstance(column.dtype, np.dtype) else object))
    times = pd.DatetimeIndex(column)
    return _FrameColumn(
        (times.tz_convert(None) if times.tz else times).to_numpy(), times.tz and str(times.tz)
    )


def _from_other(table: Any) -> tuple[list[list[str]], list[_FrameColumn]]:
    import narwhals

    try:
        found = narwhals.from_native(table, allow_series=True)
    except TypeError:
        raise InputError(
            f"expected a path, an open file, or a pandas, polars or Arrow table, not {type(table).__name__}"
        ) from None
    frame = found.to_frame() if isinstance(found, narwhals.Series) else found.lazy().collect()
    flat = [column for column in frame.iter_columns() if not column.dtype.is_nested()]
    columns = []
    for column in flat:
        # numpy would turn whole numbers with gaps into floats, which can't hold a nanosecond.
        exact = column.dtype.is_integer() and column.null_count()
        values = np.array(column.to_list(), object) if exact else column.to_numpy()
        columns.append(_FrameColumn(values, getattr(column.dtype, "time_zone", None)))
    return [[column.name for column in flat]], columns


def _cells(values: np.ndarray, zone: str | None) -> list[bytes]:
    if values.dtype.kind in "iuf":
        return msgspec.json.encode(values.tolist())[1:-1].split(b",")
    if values.dtype.kind == "M":
        known = values[~np.isnat(values)]
        units = ("s",) if zone else ("D", "s")
        unit = next((unit for unit in units if (known == known.astype(f"M8[{unit}]")).all()), None)
        texts = (values.astype(f"M8[{unit}]") if unit else values).astype("S")
        return (np.strings.add(texts, b"Z") if zone else texts).tolist()
    return [
        b"" if value is None else csv_text(str(value)).encode(errors="replace") for value in values.tolist()
    ]
