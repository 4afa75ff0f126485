"""Writing results: CSV rows at speed, into files that appear whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from regime_connectors.disk import naming, open_output
from regime_connectors.files.writing import csv_cell
from regime_stream.errors import DataError

BLOCK = 20_000
"""Rows to format at once, which bounds the memory."""

_TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    taken = [Path(path) for path in inputs if path and str(path) != "-"]
    for output in filter(None, outputs):
        for other in taken:
            if output.resolve() == other.resolve() or (
                output.is_file() and other.exists() and output.samefile(other)
            ):
                raise DataError(f"{output}: this command also reads or writes that file; choose another name")
        taken.append(output)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends well. A device or pipe is written directly."""
    if path.exists() and not path.is_file():
        with open_output(path, "w", path) as device:
            yield device
        return
    target = path.resolve()
    draft = target.with_name(f".draft-{os.urandom(8).hex()}.tmp")
    try:
        with open_output(draft, "x", path) as file:
            yield file
        with naming(path):
            draft.replace(target)
    finally:
        if draft.exists():
            draft.unlink()


def header_line(names: Iterable[str]) -> bytes:
    return ",".join(map(csv_cell, names)).encode() + b"\n"


def lines(*columns: Iterable[bytes]) -> bytes:
    """One line for each row of cells. The shortest column says how many there are."""
    body = b"\n".join(map(b",".join, zip(*columns, strict=False)))
    return body + b"\n" if body else b""


def number_cells(*columns: Any) -> list[bytes]:
    """Adjacent columns of numbers, in the fewest digits that read back exactly. NaN leaves its cell empty."""
    text = msgspec.json.encode(np.column_stack(columns).tolist())
    return text[2:-2].replace(b"null", b"").split(b"],[") if len(text) > 2 else []


def name_cells(names: Sequence[str], chosen: Any) -> list[bytes]:
    return np.array([csv_cell(name).encode() for name in names], dtype=object)[chosen].tolist()


def same_cells(text: str) -> Iterator[bytes]:
    return repeat(csv_cell(text).encode())


def time_unit(chunks: Iterable[Any]) -> str:
    """The coarsest unit that holds all these times. A column in one format is what other programs can parse."""
    divisor = 10**9
    for times in chunks:
        while (np.asarray(times) % divisor).any():
            divisor //= 1000
    return next(unit for unit, size in _TIME_UNITS.items() if size == divisor)


def time_cells(times: Any, unit: Any) -> list[bytes]:
    """ISO 8601 in UTC or, with no unit, row numbers."""
    if unit is None:
        return number_cells(times)
    return np.datetime_as_string(times.view("datetime64[ns]"), unit, "UTC").astype("S").tolist()
