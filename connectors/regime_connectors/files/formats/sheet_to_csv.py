"""A script: one sheet of the workbook on standard input, as CSV below a line of JSON with the sheets' names.

calamine holds a sheet as a full grid, and ends its process if that doesn't fit, as one stray cell in a far corner or
a damaged file can cause. So it has a process of its own, which imports nothing of ours.
"""

import csv
import json
import sys
from contextlib import suppress
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

_ENOUGH_ROWS = 20


def text_of(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, date | time):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, timedelta):
        return str(cell)
    return " ".join(str(cell).splitlines())


def first_with_data(book: CalamineWorkbook, names: list[str]) -> str:
    """Cover sheets and notes have few rows with two numbers or dates in them."""
    best, most = names[0], (-1, -1)
    for name in names:
        sheet = book.get_sheet_by_name(name)
        rows = islice(sheet.iter_rows(), 200) if sheet.height else ()
        counts = [sum(text_of(cell)[:1].isdigit() for cell in row[:200]) for row in rows]
        pairs, singles = (min(sum(count >= least for count in counts), _ENOUGH_ROWS) for least in (2, 1))
        if pairs == _ENOUGH_ROWS:
            return name
        if (pairs, singles) > most:
            best, most = name, (pairs, singles)
    return best


def main(memory: int, wanted: str | None) -> None:
    with suppress(ImportError, ValueError, OSError):  # not every system has such a limit
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or names
    if not names:
        raise ValueError("it has no sheets")
    if wanted is None:
        wanted = shown[0] if len(shown) == 1 else first_with_data(book, shown)
    with open(sys.stdout.fileno(), "w", encoding="utf-8", errors="replace", newline="") as out:
        out.write(json.dumps([wanted, names]) + "\n")
        if wanted in names and (sheet := book.get_sheet_by_name(wanted)).start:
            margin = [""] * sheet.start[1]  # so that column numbers are the sheet's own
            rows = (
                [*margin, *map(text_of, row)] if row.count("") < len(row) else [] for row in sheet.iter_rows()
            )
            csv.writer(out, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    try:
        main(*json.loads(sys.argv[1]))
    except Exception as error:  # calamine raises many kinds on a damaged file
        print(error, file=sys.stderr)
        sys.exit(2)
