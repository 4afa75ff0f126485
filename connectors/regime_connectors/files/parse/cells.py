"""A block of lines to columns, by pandas, with each row's line number and with ragged rows marked."""

import csv
import io
import re
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from regime_connectors.errors import InputError
from regime_connectors.files.parse.lines import TextBlock
from regime_connectors.files.parse.numbers import is_missing, parse_number, unwrapped
from regime_connectors.files.parse.stamps import Cells

_LONGEST_TIME = 104
_COMPILED_FROM_LINE = 200_000
_MOST_PADDING = 2**24  # empty cells added to one block
# The commonest, which pandas knows without slowing down. The rest are found among the cells it can't convert.
_MISSING = ["", ".", "-", "null", "NULL", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None"]
# Before 3.1, pandas's usual converter can be off in the last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    quotes = line.count('"')
    try:
        # A cell whose quote never closes may have been cut short, so it keeps the quote and is no number.
        rows = csv.reader([line], delimiter=separator, skipinitialspace=True, strict=quotes % 2 == 1)
        cells = next(rows) if quotes else None
    except csv.Error:
        cells = None
    return [cell.strip() for cell in cells or line.split(separator)]


class SplitBlock(NamedTuple):
    """A block's wanted columns, with each row's line number and whether its cells were too few or too many."""

    cells: dict[int, NDArray[Any]]
    lines: NDArray[np.int64]
    ragged: NDArray[np.bool_]

    def fixed_width(self, column: int) -> Cells:
        cells = self.cells[column]
        return cells if cells.dtype.kind == "S" else cells.astype("S")

    def labels(self, column: int) -> tuple[NDArray[np.intp], list[str]]:
        """Each row's place among the column's distinct texts, and those texts."""
        codes, distinct = pd.factorize(self.cells[column], use_na_sentinel=False)
        return codes, [unwrapped(text) if isinstance(text, str) else "" for text in distinct]


class BlockSplitter:
    """Cuts blocks as the sample was cut. It keeps no state, so threads can share it."""

    def __init__(self, name: str, separator: str, sample: list[list[str]], fewest_cells: int) -> None:
        self._width, self._fewest_cells = len(sample[0]), fewest_cells
        self._longest = cache(lambda column: max(len(row[column].encode()) for row in sample))
        self._name = name
        self._spaced = separator == " "
        self._separator = "\t" if self._spaced else separator
        marks = self._separator.encode()
        self._all_but_marks = bytes(set(range(256)) - set(marks + b'"\n'))
        self._regular = marks * (self._width - 1)

    def split(
        self,
        block: TextBlock,
        *,
        times: tuple[int, ...] = (),
        others: Mapping[int, Any] = {},
        decimal: str = ".",
    ) -> SplitBlock:
        """`times` come as fixed-width bytes. `others` maps columns to a dtype, or to None for numbers."""
        if not block.text.strip(b" \t\n" + self._separator.encode()):
            block = block._replace(text=b"")
        widths = {c: min(self._longest(c) // 8 * 8 + 8, _LONGEST_TIME) for c in times}
        if plain := self._plain(block, widths, others, decimal):
            return plain
        text, lines, ragged = self._regularised(block)
        columns = SplitBlock(self._parse(text, widths, others, decimal), lines, ragged)
        if any(_may_be_cut(columns.fixed_width(c), width) for c, width in widths.items()):
            wider = dict.fromkeys(times, _LONGEST_TIME)
            columns = columns._replace(cells=self._parse(text, wider, others, decimal))
        return columns

    def _plain(
        self, block: TextBlock, widths: dict[int, int], others: Mapping[int, Any], decimal: str
    ) -> SplitBlock | None:
        # Starting numba takes a second, which only a program that goes on to filter spends anyway.
        worthwhile = block.first_line >= _COMPILED_FROM_LINE and "numba" in sys.modules
        if not worthwhile or self._spaced or self._width < 2 or any(others.values()):
            return None
        from regime_connectors.files.parse.plain import plain_columns

        if not (cells := plain_columns(block.text, self._separator, decimal, self._width, widths, [*others])):
            return None
        count = len(next(iter(cells.values())))
        return SplitBlock(cells, np.arange(block.first_line, block.first_line + count), np.zeros(count, bool))

    def _parse(
        self, text: bytes, widths: Mapping[int, int], others: Mapping[int, Any], decimal: str
    ) -> dict[int, NDArray[Any]]:
        dtypes = {c: f"S{width}" for c, width in widths.items()} | {c: t for c, t in others.items() if t}
        if not text:
            return {c: np.array([], "S8" if c in widths else float) for c in (*widths, *others)}
        # Looking for missing values slows pandas by a quarter, so it does so only where some cell is no number.
        cells = self._read_csv(text, [*widths, *others], dtypes, decimal, [])
        spoilt = [c for c, dtype in others.items() if dtype is None and cells[c].dtype.kind not in "iuf"]
        return self._read_csv(text, [*widths, *others], dtypes, decimal, spoilt) if spoilt else cells

    def _read_csv(
        self, text: bytes, columns: list[int], dtypes: Mapping[int, Any], decimal: str, with_gaps: list[int]
    ) -> dict[int, NDArray[Any]]:
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=self._separator,
            header=None,
            names=range(self._width),
            usecols=columns,
            dtype=dtypes,
            decimal=decimal,
            keep_default_na=False,
            na_filter=bool(with_gaps),
            na_values=dict.fromkeys(with_gaps, _MISSING),
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
        return {c: column.to_numpy() for c, column in frame.items()}

    def _regularised(self, block: TextBlock) -> tuple[bytes, NDArray[np.int64], NDArray[np.bool_]]:
        """The block with the same number of cells on every line. pandas would pad or cut them unnoticed."""
        text = block.text
        if self._spaced:
            text = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text)
            text = re.sub(rb'("[^"\n]*")|[ \t]+', lambda m: m[1] or b"\t", text)
        marks = self._marks(text)
        count = marks.count(b"\n")
        lines = np.arange(block.first_line, block.first_line + count)
        ragged = np.zeros(count, bool)
        if self._regular and marks == (self._regular + b"\n") * count:
            return text, lines, ragged
        filled = filled_lines(text, " \t\x1a".replace(self._separator, ""))
        if not filled.all():
            text, marks, lines = _only(text, filled), _only(marks, filled), lines[filled]
        if len(lines) * self._width > len(text) + _MOST_PADDING:
            raise InputError(
                f"{self._name}: most rows from line {lines[0]} on lack most of the header's columns"
            )
        rows, ragged, mended = text.split(b"\n")[:-1], ragged[filled], cache(self._mended)
        for n, found in enumerate(marks.split(b"\n")[:-1]):
            if found != self._regular:
                rows[n], ragged[n] = mended(rows[n])
        kept = np.array([bool(row) for row in rows], bool)
        return b"".join([row + b"\n" for row in rows if row]), lines[kept], ragged[kept]

    def _marks(self, text: bytes) -> bytes:
        """Only the separators and line ends, with a quote left on each line whose quoting is irregular."""
        marks = text.translate(None, self._all_but_marks)
        if b'"' not in marks or b'"' not in (marks := marks.replace(b'""', b"")):
            return marks
        mark = re.escape(self._separator.encode())
        text = re.sub(rb'(?<![^\n%b]) *"(?:[^"\n]++|"")*+"(?=[\n%b])' % (mark, mark), b"", text)
        return text.translate(None, self._all_but_marks)

    def _mended(self, line: bytes) -> tuple[bytes, bool]:
        width = self._width
        cells = split_line(line.decode(), self._separator)
        if not any(cell.strip("\x1a") for cell in cells):
            return b"", False
        ragged = len(cells) < self._fewest_cells or any(cells[width:])
        text = io.StringIO()
        csv.writer(text, delimiter=self._separator, lineterminator="").writerow(
            (cells + [""] * width)[:width]
        )
        return text.getvalue().encode(), ragged


def filled_lines(text: bytes, blanks: str) -> NDArray[np.bool_]:
    """Which lines hold more than these characters."""
    bare = text.translate(None, blanks.encode())
    ends = np.frombuffer(b"\n" + bare, np.uint8) == ord("\n")
    return ~ends[:-1][ends[1:]]


def _only(text: bytes, lines: NDArray[np.bool_]) -> bytes:
    data = np.frombuffer(text, np.uint8)
    return data[np.repeat(lines, np.diff(np.flatnonzero(data == ord("\n")), prepend=-1))].tobytes()


def _may_be_cut(cells: Cells, width: int) -> bool:
    if cells.itemsize < width or width == _LONGEST_TIME:
        return False
    return bool(np.ascontiguousarray(cells).view(np.uint8)[width - 1 :: width].any())


def read_numbers(column: NDArray[Any], decimal: str, *, percent: bool) -> NDArray[np.float64]:
    """NaN for a missing value, and infinity for one that can't be read."""
    if column.dtype.kind in "iuf":
        return column.astype(np.float64, copy=False)

    def convert(cell: str) -> float:
        number = parse_number(cell, decimal)
        if number is None:
            return np.nan if is_missing(cell) else np.inf
        return number if percent or "%" not in cell else np.inf

    codes, distinct = pd.factorize(column)
    return np.array([*(convert(str(cell)) for cell in distinct.tolist()), np.nan])[codes]
