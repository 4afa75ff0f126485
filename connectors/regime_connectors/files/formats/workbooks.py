"""Spreadsheets: .xlsx, .xlsb, .xls and .ods."""

import json
import shutil
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO

from regime_connectors.errors import InputError
from regime_connectors.files.formats.streams import TableStream

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_WORKBOOK_MEMORY = 3 * 2**30
_SCRIPT = Path(__file__).with_name("sheet_to_csv.py")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    names = set(archive.namelist())
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin"}) or {"mimetype", "content.xml"} <= names


def sheet_stream(packed: TableStream, size: int, wanted: str | None, text: IO[bytes]) -> TableStream:
    """The sheet asked for, or else the first that holds rows of numbers. Its CSV is kept in the file `text`."""
    name = packed.name
    if size > MAX_WORKBOOK_BYTES:
        raise InputError(f"{name} unpacks to more than {MAX_WORKBOOK_BYTES:,} bytes; save it as CSV")
    with tempfile.TemporaryFile() as book:
        shutil.copyfileobj(packed.open(), book)
        book.seek(0)
        command = [sys.executable, "-P", str(_SCRIPT), json.dumps([MAX_WORKBOOK_MEMORY, wanted])]
        done = subprocess.run(command, stdin=book, stdout=text, stderr=subprocess.PIPE)
    if done.returncode:
        cause = " ".join(done.stderr.decode(errors="replace").split())[:200]
        cause = cause.replace("Cannot detect file format", "it is damaged, or has a password")
        if done.returncode != 2:
            cause = f"it is damaged, or its cells span more than fits in {MAX_WORKBOOK_MEMORY // 2**30} GiB"
        raise InputError(f"{name} can't be read as a workbook ({cause}); save the sheet as CSV")
    text.seek(0)
    first_line = text.readline()
    sheet, sheets = json.loads(first_line)
    if sheet not in sheets:
        raise InputError(f"{name} has no sheet {sheet!r}; --sheet is one of {', '.join(sheets)}")

    def from_the_top() -> IO[bytes]:
        text.seek(len(first_line))
        return text

    remark = f"sheet {sheet!r} of {len(sheets)} (see --sheet)" if len(sheets) > 1 else ""
    return replace(packed, open=from_the_top, remark=remark)
