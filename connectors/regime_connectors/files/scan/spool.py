"""Rows kept on disk in sorted runs, and given back in time order in flat memory, whatever order they came in."""

import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_connectors.files.parse.stamps import Times
from regime_connectors.files.scan.rows import Codes, ValueRows, joined

WINDOW_ROWS = 2**17
_MARK_ROWS = 512
_IN_MEMORY_BYTES = 2**22
_END = np.iinfo(np.int64).max


class _SortedRun(NamedTuple):
    """Where one block's rows lie in the spool."""

    table: int
    offset: int
    rows: int
    coded: bool
    extras: tuple[str, ...]
    marks: Times  # every so many rows' time
    first_line: int  # or 0, and the rows' lines are stored after them
    width: int  # rows to a line


class TableCodes(NamedTuple):
    """How a table's rows come back: under which codes (-1 drops them), and whether it ran newest first."""

    codes: Codes
    newest_first: bool


class RowSpool:
    """A temporary file of rows, merged by time as they are read back."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (closed with the spool)
        self._runs: list[_SortedRun] = []
        self._size = 0
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return len(self._runs)

    def add(self, table: int, rows: ValueRows, lines: NDArray[np.int64]) -> None:
        if not len(rows.times):
            return
        order, width = _order_of(rows.times), len(rows.times) // len(lines)
        regular = isinstance(order, slice) and lines[-1] - lines[0] == len(lines) - 1
        first_line, stored = (
            (int(lines[0]), None) if regular else (0, lines.repeat(width)[order].astype(np.int64))
        )
        rows = rows.at(order)
        marks = rows.times[::_MARK_ROWS].copy()
        self._runs.append(
            _SortedRun(
                table,
                self._size,
                len(rows.times),
                rows.codes is not None,
                (*rows.extras,),
                marks,
                first_line,
                width,
            )
        )
        self._file.seek(self._size)
        for column in (rows.times, rows.values, *rows.extras.values(), rows.codes, stored):
            if column is not None:
                self._size += self._file.write(np.ascontiguousarray(column).data.cast("B"))
        self._file.flush()

    def windows(self, sources: Sequence[TableCodes], *, coded: bool) -> Iterator[ValueRows]:
        """Stretches of time, oldest first. Rows that share a time are in one window, in the order they happened."""
        if not self._runs:
            return
        runs = sorted(
            self._runs, key=lambda r: (r.table, -r.offset if sources[r.table].newest_first else r.offset)
        )
        # Each window costs some time for every symbol, so with thousands of them it is longer.
        symbols = max(int(source.codes.max()) for source in sources) + 1
        step = max(WINDOW_ROWS // _MARK_ROWS, 1) * min(1 + symbols // 1000, 16)
        cuts = np.unique(np.sort(np.concatenate([run.marks for run in runs]))[step::step])
        taken = [0] * len(runs)
        next_times = np.array([run.marks[0] for run in runs])
        for cut in (*cuts.tolist(), _END):
            pieces = []
            for n in np.flatnonzero(next_times < cut).tolist():
                piece, next_times[n] = self._before(runs[n], taken[n], cut)
                taken[n] += len(piece.times)
                pieces.append(_recoded(piece, sources[runs[n].table]))
            if pieces and len((window := _sorted(joined(pieces, coded=coded))).times):
                yield window

    def placed(self, sources: Sequence[TableCodes], number: int, time: int | None = None) -> ValueRows:
        """A run's rows, or those near a time, with their lines as values and their "tables"."""
        run = self._runs[number]
        start, stop = 0, run.rows
        if time is not None:
            start = max(int(run.marks.searchsorted(time)) - 1, 0) * _MARK_ROWS
            stop = min(int(run.marks.searchsorted(time, "right")) * _MARK_ROWS, stop)
        end = run.offset + 8 * run.rows * (len(run.extras) + 2)
        lines: NDArray[Any] = run.first_line + np.arange(start, stop) // run.width
        if not run.first_line:
            lines = self._read(end + 4 * run.rows * run.coded, np.int64, start, stop)
        codes = self._read(end, np.int32, start, stop) if run.coded else None
        tables: NDArray[Any] = np.full(stop - start, run.table, np.int32)
        rows = ValueRows(self._read(run.offset, np.int64, start, stop), lines, codes, {"tables": tables})
        return _recoded(rows, sources[run.table])

    def _before(self, run: _SortedRun, start: int, cut: int) -> tuple[ValueRows, int]:
        """The run's rows from `start` that are before `cut`, and the time of the next."""
        bound = min(int(np.searchsorted(run.marks, cut)) * _MARK_ROWS + 1, run.rows)
        times = self._read(run.offset, np.int64, start, bound)
        count = int(np.searchsorted(times, cut))
        *offsets, end = (run.offset + 8 * run.rows * n for n in range(1, len(run.extras) + 3))
        values, *extras = (self._read(offset, np.float64, start, start + count) for offset in offsets)
        codes = self._read(end, np.int32, start, start + count) if run.coded else None
        rows = ValueRows(times[:count], values, codes, dict(zip(run.extras, extras, strict=True)))
        return rows, times[count] if count < len(times) else _END

    def _read(self, offset: int, dtype: Any, start: int, stop: int) -> NDArray[Any]:
        found = np.empty(stop - start, dtype)
        with self._lock:
            self._file.seek(offset + start * found.itemsize)
            self._file.readinto(found.data.cast("B"))
        return found


def _sorted(rows: ValueRows) -> ValueRows:
    return rows.at(_order_of(rows.times))


def _order_of(times: Times) -> slice | NDArray[np.intp]:
    return slice(None) if (times[1:] >= times[:-1]).all() else np.argsort(times, kind="stable")


def _recoded(rows: ValueRows, source: TableCodes) -> ValueRows:
    codes = (
        np.broadcast_to(source.codes[0], len(rows.times)) if rows.codes is None else source.codes[rows.codes]
    )
    rows = rows._replace(codes=codes)
    if source.codes.min() < 0:
        rows = rows.at(codes >= 0)
    return rows.at(slice(None, None, -1)) if source.newest_first else rows
