"""The top of a file, cut into cells: its separator, titles, header rows and first rows of data."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from regime_connectors.errors import InputError
from regime_connectors.files.options import ReadOptions
from regime_connectors.files.parse.cells import BlockSplitter, split_line
from regime_connectors.files.parse.numbers import decimal_evidence, is_missing, is_number, parse_number
from regime_connectors.files.parse.spellings import spelling_of, template_of
from regime_connectors.files.parse.words import (
    DETAILS,
    PRICE_ROLES,
    RETURN_ROLES,
    TIME_ROLES,
    key_of,
    meaning_of,
)

SAMPLE_LINES = 1000
MAX_COLUMNS = 50_000
_SAMPLE_CELLS = 60_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_VALUE_ROLES = PRICE_ROLES + RETURN_ROLES

Row = list[str]


class NoRows(InputError):
    """A file that holds no data, or none so far."""


@dataclass
class TableSample:
    """A table's header and first rows of data, as text."""

    name: str
    separator: str
    headers: list[Row]
    names: Row  # the header row that says most, or blanks
    rows: list[Row]
    lines: list[int]
    lines_above: int
    fewest_cells: int
    titles: list[str]  # the lines above the header
    _numbers: dict[int, NDArray[np.float64]] = field(default_factory=dict, init=False)

    @property
    def width(self) -> int:
        return len(self.names)

    @cached_property
    def types(self) -> list[str]:
        return _column_types(self.rows, self.width)

    @cached_property
    def splitter(self) -> BlockSplitter:
        return BlockSplitter(self.name, self.separator, self.rows, self.fewest_cells)

    def cells(self, column: int) -> Row:
        return [row[column] for row in self.rows]

    def filled(self, column: int) -> Row:
        return [cell for cell in self.cells(column) if type_of(cell) != "missing"]

    def numbers(self, column: int, decimal: str | None = None) -> NDArray[np.float64]:
        """NaN where a cell is no number. Without `decimal`, by the mark that the column's first cells show."""
        if decimal:
            return np.array([parse_number(cell, decimal) for cell in self.cells(column)], float)
        if column not in self._numbers:
            proofs, _ = decimal_evidence(self.cells(column)[:50])
            self._numbers[column] = self.numbers(column, "," if proofs[","] > proofs["."] else ".")
        return self._numbers[column]

    def label(self, column: int) -> str:
        dates = (row[column] for row in self.headers if meaning_of(row[column]).role in TIME_ROLES)
        return next(dates, self.names[column]) or f"column {column + 1}"

    def listing(self) -> str:
        shown = (self.names[c] or f"like {self.rows[0][c]}" for c in range(min(self.width, 15)))
        return ", ".join(f"{c} {text[:40]!r}" for c, text in enumerate(shown, 1)) + ", ..." * (
            self.width > 15
        )

    def find(self, wanted: str, flag: str) -> list[int]:
        """The columns that a user means by a name in any header row, or by a number from 1."""
        for same in (str.strip, key_of):
            for row in (self.names, *self.headers):
                if found := [c for c, name in enumerate(row) if same(name) and same(name) == same(wanted)]:
                    return found
        if wanted.isdecimal() and 1 <= int(wanted) <= self.width:
            return [int(wanted) - 1]
        raise InputError(f"{self.name} has no column {wanted!r} for {flag}; its columns are {self.listing()}")


@lru_cache(maxsize=2**14)
def _type_of(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    if is_number(cell):
        return "number"
    spelling = spelling_of(template_of(cell))
    return "text" if spelling is None else "date" if spelling.has_date else "clock"


def type_of(cell: str) -> str:
    return _type_of(cell) if len(cell) <= 100 else "text"


def take_sample(name: str, text: bytes, options: ReadOptions) -> TableSample:
    skipped = options.skip_rows or 0
    lines = [line.decode() for line in text.split(b"\n", skipped + SAMPLE_LINES)[:-1]]
    numbered = [(n, line) for n, line in enumerate(lines, 1) if n > skipped and line.strip(" \t,;|\x1a")]
    if not numbered:
        raise NoRows(f"{name} is empty" + (f" below line {skipped} (see --skip-rows)" if skipped else ""))
    declared = re.fullmatch(r'"?sep=([ -~\t])"?[,;\s]*', numbered[0][1], re.I)
    if declared:
        del numbered[0]
    separator = options.separator or (declared[1] if declared else _separator([line for _, line in numbered]))
    numbers, rows, cell_count = [], [], 0
    for number, line in numbered:
        if len(row := split_line(line, separator)) > MAX_COLUMNS:
            raise InputError(f"{name}, line {number}: more than the limit of {MAX_COLUMNS:,} columns")
        if any(row):
            numbers.append(number)
            rows.append(row)
            cell_count += len(row)
        if cell_count > _SAMPLE_CELLS and len(rows) > 40:
            break
    first = _first_data_row(rows) if options.header_rows is None or options.skip_rows is None else None
    if options.header_rows is not None and (first is None or first < options.header_rows):
        first = options.header_rows
    if first is None or first >= len(rows):
        raise NoRows(
            f"{name} has no rows of data"
            + (f" in its first {SAMPLE_LINES:,} lines" if len(lines) > 999 else "")
            + "; if it should, see --separator, --skip-rows and --encoding"
        )
    return _assemble(name, separator, numbers, rows, first, options)


def _separator(lines: list[str]) -> str:
    """The mark that leaves the largest share of the text in cells that are numbers or times."""
    body = [line for line in lines if any(c.isdigit() for c in line[:200])]
    body = [line[:2000] for line in body[len(body) // 3 :][:40]]

    def score(separator: str) -> float:
        rows = [split_line(line, separator) for line in body]
        clean = sum(len(cell) + 1 for row in rows if len(row) > 1 for cell in row if type_of(cell) != "text")
        # Spaces also stand inside dates and numbers, so they must do clearly better.
        return clean * (0.6 if separator == " " else 1)

    best = max(_SEPARATORS, key=score)
    whole = [line.strip().strip('"') for line in body]
    if best in ", " and whole and sum(map(is_number, whole)) > 0.9 * len(whole):
        # One column of numbers like 101,25, unless the header has two names or the first part is a date.
        above = [line for line in lines[:20] if type_of(split_line(line, best)[0]) == "text"]
        if above and (best == " " or best not in above[-1]) and not re.match(r"\d{8}", whole[0]):
            return ";"
    if score(best):
        return best
    return ";" if any("," in line and is_number(line) for line in whole) else ","


def _column_types(rows: list[Row], width: int) -> list[str]:
    counts = [Counter(type_of(row[c]) for row in rows if c < len(row)) for c in range(width)]
    return [max(n, key=lambda t: (t != "missing", n[t], t != "text"), default="missing") for n in counts]


def _has_values(row: Row) -> bool:
    return any(type_of(cell) in ("number", "date") for cell in row)


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width))


def looks_like_header(row: Row) -> bool:
    roles = {
        meaning_of(cell).role for cell in row[:50] if type_of(cell) == "text" and not meaning_of(cell).rest
    }
    return bool(roles & set(TIME_ROLES) and roles & set(_VALUE_ROLES)) and not _has_values(row)


def _first_data_row(rows: list[Row]) -> int | None:
    # Details of the export, above a plain header, can look like data and can outnumber it.
    top = next((n + 1 for n, row in enumerate(rows[:60]) if looks_like_header(row)), 0)
    if sum(all(type_of(cell) != "text" for cell in row[:2]) for row in rows[:top]) > 3:
        top = 0
    body = [row for row in rows[top:] if _has_values(row)]
    if not body:
        return None
    body = [row for row in body if type_of(row[0]) == "date"][1:] or body
    width = _usual_width(body)
    types = _column_types([row for row in body if len(row) == width][-200:], width)
    numeric = [c for c, kind in enumerate(types) if kind == "number"]
    key = next((c for c, kind in enumerate(types) if kind == "date"), numeric[0] if numeric else 0)

    def is_data(row: Row) -> bool:
        if len(row) <= key or len(row) < min(width, 2):
            return False
        kinds = [type_of(row[c]) for c in numeric if c < len(row)]
        if types[key] == "date":
            return type_of(row[key]) == "date" and (len(row) >= width or "number" in kinds)
        named = any(meaning_of(cell).role in ("symbol", "code", *TIME_ROLES) for cell in row[: key + 1])
        return (
            len(row) >= width and not named and kinds.count("text") <= len(kinds) // 3 and "number" in kinds
        )

    def is_damaged_data(row: Row) -> bool:
        kinds = [type_of(cell) for cell in row]
        if len(row) > key and meaning_of(row[key]).role:
            return False
        if types[key] == "number" and all(kind == "missing" for kind in kinds):
            return True
        return "date" in kinds[key : key + 1] or 2 * kinds.count("number") >= max(len(numeric), 1)

    first = next((n for n in range(top, len(rows)) if is_data(rows[n])), None)
    if first is None:
        return None
    if first == 0 and len(rows) > 1 and _is_numbering(rows[0], rows[1]):
        return 1
    start = first
    while start > top and is_damaged_data(rows[start - 1]):
        start -= 1
    # With nothing above them, such rows are rather a header of numeric tickers, or titles.
    return start if start and sum(map(bool, rows[start - 1])) >= min(width, 2) else first


def _is_numbering(row: Row, below: Row) -> bool:
    """Whether this is the 0,1,2 that pandas writes over columns with no names."""
    cells = row if row[0] else row[1:]
    return cells == [str(n) for n in range(len(cells))] and (not row[0] or not below[0].isdecimal())


def _assemble(
    name: str, separator: str, numbers: list[int], rows: list[Row], first: int, options: ReadOptions
) -> TableSample:
    body = [row for row in rows[first:] if _has_values(row)] or rows[first:]
    usual = _usual_width(body)
    used = max(_filled_width(row) for row in body if len(row) == usual)
    types = _column_types(body[:200], usual)
    top = (
        first - options.header_rows
        if options.header_rows is not None
        else _top_of_header(rows, numbers, first, used)
    )
    headers = [_aligned(row, types, used) for row in rows[top:first]]
    names = max(reversed(headers), key=lambda row: _worth(row, types), default=[])
    if separator not in ", " and 2 < len(names) < used and meaning_of(names[0]).role in TIME_ROLES:
        names = names + [""] * (used - len(names))  # the last columns have no names
    # Under a header that names them all, more cells mean a number that was split at its comma.
    if (
        names
        and len(names) < used
        and not (separator == " " and options.header_rows is None and len(names) < 2)
    ):
        fitting = sum(_filled_width(row) <= len(names) for row in body)
        if 2 * fitting < len(body):
            line = next(
                n for n, row in zip(numbers[first:], rows[first:], strict=True) if len(row) > len(names)
            )
            raise InputError(
                f"{name}, line {line}: {used} cells under a header of {len(names)}. Numbers with commas need "
                "quotes; otherwise see --separator, or pass over the header with --header-rows 0"
            )
    width = len(names) if names and len(names) < used else max(usual, len(names))
    common = [w for w, count in Counter(map(len, body)).items() if count > 2 and count > 0.1 * len(body)]
    fewest = min(usual, width, *common, *([_filled_width(names)] if len(names) >= used else []))
    fewest = max(fewest, min(used, width, *common))
    kept = [n for n in range(first, len(rows)) if len(rows[n]) >= fewest and _filled_width(rows[n]) <= width]
    kept = [n for n in kept if _has_values(rows[n])] or kept or [first]

    def padded(row: Row) -> Row:
        return (row + [""] * width)[:width]

    return TableSample(
        name=name,
        separator=separator,
        headers=[padded(row) for row in headers],
        names=padded(names),
        rows=[padded(rows[n]) for n in kept],
        lines=[numbers[n] for n in kept],
        lines_above=numbers[first - 1] if first else numbers[0] - 1,
        titles=[" ".join(row) for row in rows[:top]],
        fewest_cells=fewest,
    )


def _filled_width(row: Row) -> int:
    return max((c + 1 for c, cell in enumerate(row) if cell), default=0)


def _top_of_header(rows: list[Row], numbers: list[int], first: int, used: int) -> int:
    top = first
    while top and first - top < 15:
        row = rows[top - 1]
        filled = sum(map(bool, row))
        named = any(looks_like_header(below) for below in rows[top:first])
        if top < first and numbers[top] - numbers[top - 1] > 1 and (named or len(row) < used):
            break
        lone_title = filled == 1 and used > 1 and row[0] and not meaning_of(row[0]).role
        if lone_title and not (top == first and used == 2 and _is_word(row[0]) and row[0].isupper()):
            if top < first or top < 2 or len(rows[top - 2]) < used:
                break
        elif len(row) < used - 1 and not any(
            meaning_of(cell).role in TIME_ROLES + _VALUE_ROLES for cell in row
        ):
            break
        top -= 1
    return top


def _is_word(text: str) -> bool:
    return " " not in text and len(text) <= 12


def _aligned(row: Row, types: list[str], used: int) -> Row:
    """A header row with its names over their columns: R and others write none for a first column of labels."""
    row = [" ".join(cell.split()) for cell in row]
    row[0] = row[0].lstrip("#").strip()
    starts_with_time = meaning_of(row[0]).role in TIME_ROLES
    if len(row) == used - 1 and (types[1] in ("date", "clock") or not starts_with_time):
        return ["", *row] if types[0] != "number" or types[1] != "number" else row
    return row


def is_about_values(row: Row, types: list[str]) -> bool:
    """Whether a header row gives the columns' currency, unit or time of download, rather than their names."""
    cells = [cell for cell, kind in zip(row, types, strict=False) if cell and kind == "number"][:50]
    if key_of(row[0]) in DETAILS and types[0] != "text":
        return True
    if not cells or meaning_of(row[0]).role in (*TIME_ROLES, "symbol", "code"):
        return False
    kinds = ("date", "clock", "number") if row[0] else ("date", "clock")
    return all(type_of(cell) in kinds or _is_money(cell, labelled=bool(row[0])) for cell in cells)


def _is_money(cell: str, *, labelled: bool) -> bool:
    """Under no label, USD and JPY may well name exchange rates."""
    return is_number(f"{cell}1") and not is_number(cell) and (labelled or not cell.isalpha())


def _worth(row: Row, types: list[str]) -> tuple[int, ...]:
    over_numbers = [
        cell for cell, kind in zip(row, types, strict=False) if cell and kind in ("number", "missing")
    ]
    meanings = [meaning_of(cell) for cell in over_numbers]
    roles = {m.role for m in meanings if not m.rest} - {"value"}
    has_time = any(meaning_of(cell).role in (*TIME_ROLES, "symbol") for cell in row)
    label = meaning_of(row[0]).role if row[0] else "name"
    return (
        len(row) >= len(types) - 1,
        *(role in roles for role in _VALUE_ROLES),
        not is_about_values(row, types),
        len({cell for cell, kind in zip(row, types, strict=False) if cell and kind == "number"}),
        has_time,
        (label == "code") + (label in ("code", "name")),
        not any(" " in cell for cell in over_numbers),
    )
