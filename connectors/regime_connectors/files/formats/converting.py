"""Workbooks and Parquet files as streams of CSV, so that one reader serves every format."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time
from itertools import islice
from typing import IO, Any

from regime_connectors.errors import InputError
from regime_connectors.files.formats.streams import stream_of

MAX_WORKBOOK_BYTES = 2**30  # unpacked


@contextmanager
def _reading(name: str, what: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we don't read
            yield
    except Exception as error:  # both libraries raise many kinds on a damaged file
        raise InputError(f"{name} can't be read as {what}: {error}") from error


class Workbook:
    """One sheet of an .xlsx file: the one asked for, or else the first that holds rows of numbers."""

    def __init__(self, file: IO[bytes], archive: zipfile.ZipFile, name: str, sheet: str | None) -> None:
        import openpyxl

        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(f"{name} unpacks to more than {MAX_WORKBOOK_BYTES:,} bytes; save it as CSV")
        self._name = name
        with _reading(name, "a workbook"):
            self._book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {page.title: page for page in self._book.worksheets}
            for page in sheets.values():
                page.reset_dimensions()  # some programs state them wrongly
            if sheet is None:
                sheet = max(sheets, key=lambda title: _promise(sheets[title]))
        if sheet not in sheets:
            raise InputError(f"{name} has no sheet {sheet!r}; --sheet is one of {', '.join(sheets)}")
        self._sheet = sheets[sheet]
        self.remark = f"sheet {sheet!r} of {len(sheets)} (see --sheet)" if len(sheets) > 1 else ""

    def as_csv(self) -> IO[bytes]:
        return stream_of(self._pieces())

    def close(self) -> None:
        self._book.close()

    def _pieces(self) -> Iterator[bytes]:
        rows = self._sheet.iter_rows(values_only=True)
        width = 0
        while True:
            with _reading(self._name, "a workbook"):
                batch = [[_text(cell) for cell in row] for row in islice(rows, 2000)]
            if not batch:
                return
            # A sheet leaves out the empty cells at the end of a row.
            width = max(width, *map(len, batch))
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in batch)
            yield text.getvalue().encode(errors="replace")


def _promise(sheet: Any) -> tuple[bool, int]:
    rows = islice(sheet.iter_rows(values_only=True), 200)
    filled = sum(any(c.isdigit() for cell in row for c in _text(cell)) for row in rows)
    return sheet.sheet_state == "visible", min(filled, 20)


def _text(cell: Any) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else " ".join(str(cell).splitlines())


def parquet_as_csv(file: IO[bytes], name: str) -> IO[bytes]:
    try:
        import pyarrow.csv
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"{name} is Parquet; to read it, run `pip install '.[parquet]'` in regime-stream's folder"
        ) from error

    def pieces() -> Iterator[bytes]:
        with _reading(name, "Parquet"):
            table = pyarrow.parquet.ParquetFile(file)
            flat = [field.name for field in table.schema_arrow if not _is_opaque(field.type)]
            batches = table.iter_batches(20_000, columns=flat, use_threads=False)
        header = True
        while True:
            with _reading(name, "Parquet"):
                if (batch := next(batches, None)) is None:
                    return
                text = io.BytesIO()
                pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=header))
            header = False
            yield text.getvalue()

    def _is_opaque(kind: Any) -> bool:
        return pyarrow.types.is_nested(kind) or "binary" in str(kind)

    return stream_of(pieces())
