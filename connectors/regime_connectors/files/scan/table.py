"""One table's blocks of text to rows of numbers, by its plan, with an account of all that was left out."""

import re
import time
import zlib
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from regime_connectors.errors import InputError
from regime_connectors.files.detect.plan import ReadPlan
from regime_connectors.files.detect.sample import looks_like_header, type_of
from regime_connectors.files.detect.time_columns import side_by_side
from regime_connectors.files.detect.zones import UTC
from regime_connectors.files.options import ReadOptions
from regime_connectors.files.parse.cells import SplitBlock, filled_lines, read_numbers, split_line
from regime_connectors.files.parse.lines import TextBlock
from regime_connectors.files.parse.numbers import is_missing, plain_code
from regime_connectors.files.parse.stamps import (
    DAY,
    EITHER,
    NO_TIME,
    OUT_OF_RANGE,
    ParsedTimes,
    Times,
    is_out_of_range,
    read_stamps,
)
from regime_connectors.files.report import RowTally, counted
from regime_connectors.files.scan.order import RowOrder, WallClock
from regime_connectors.files.scan.rows import Codes, ValueRows, Values, groups_of

MAX_SYMBOLS = 50_000
MAX_SYMBOL_LENGTH = 128
_LONGEST_FOOTER = 40
_MOST_UNUSABLE = 100_000
_CODES_FOR_MISSING = (-99.99, -999.0, -9999.0)
_LARGEST_INTEGER = 2.0**63
_SUMMARY_ROW = re.compile(rb'(?im)^(?:.*[,;\t|])?[ "]*(?:totals?|sum|average|mean)\b.*$')

_RAGGED = "the wrong number of cells"
_NO_TIME = "a time that can't be read"
_NO_SYMBOL = f"no symbol of 1 to {MAX_SYMBOL_LENGTH} characters"
_NO_VALUE = "a value that can't be read"
_FUTURE = "a time in the future"
_TEXT = "text in place of data"


class ParsedBlock(NamedTuple):
    """A block's times and numbers, before any row is judged."""

    block: TextBlock
    columns: SplitBlock
    stamps: ParsedTimes | None
    numbers: dict[int, Values]
    beside: dict[int, Values]


class TableParser:
    """`parse` does the heavy work and may run in any thread. `take` must get its results in the file's order."""

    def __init__(
        self,
        plan: ReadPlan,
        stem: str,
        options: ReadOptions,
        *,
        live: bool = False,
        growing: bool = False,
        numbered: bool = False,
    ) -> None:
        self.plan, self.name = plan, plan.sample.name
        self.named = plan.symbol_column is not None or plan.series[0].symbol is not None
        self.symbols = {} if plan.symbol_column is not None else {
            (one.symbol or stem)[:MAX_SYMBOL_LENGTH]: code for code, one in enumerate(plan.series)
        }  # fmt: skip
        self.order = RowOrder()
        self.taken_lines = np.empty(0, np.int64)  # of the rows that `take` last gave
        self._unusable = self.rows = self.missing = self.repeated_headers = 0
        self.whole_days = plan.times is not None
        self.zoned = self.naive = False
        self.footer = RowTally()
        self.late = RowTally()
        self.skipped: dict[str, RowTally] = defaultdict(RowTally)
        self.doubts: list[str] = []
        self.live = live
        self._growing, self._numbered = growing, numbered
        self.moves_times = options.stamps == "start"
        # Times in UTC, or at a nameless offset from it, don't say where the market is.
        self.zone = options.timezone or (None if (plan.zone or "").startswith(UTC) else plan.zone)
        self.row_extras = {"contracts"} if plan.contract_column is not None else set()
        self.row_extras |= {"rows"} if numbered else set()
        self._options = options
        self._counts: dict[int, int] = {}
        self._other_header: int | None = None
        self._clock = None
        # A bare date is a day, not an instant, so no zone moves it.
        if plan.zone and plan.times and (plan.times.clocks or self._sample_has_clock()):
            self._clock = WallClock(
                plan.zone, newest_first=bool(plan.newest_first), shares_times=plan.shares_times
            )

    def _sample_has_clock(self) -> bool:
        assert self.plan.times
        sample, times = self.plan.sample, self.plan.times
        stamps = times.read_sample(sample)
        return bool((stamps[stamps != NO_TIME] % DAY).any()) or ":" in sample.rows[0][times.columns[0]]

    def parse(self, block: TextBlock) -> ParsedBlock:
        plan = self.plan
        block = block.after(plan.sample.lines_above)
        values = [column for one in plan.series for column in one.columns]
        sides = [c for one in plan.series for columns in one.beside.values() for c in columns]
        others: dict[int, Any] = dict.fromkeys(values + sides)
        others |= {
            c: object for c in (plan.symbol_column, plan.issue_column, plan.contract_column) if c is not None
        }
        times = (*plan.times.columns, *plan.twins) if plan.times else ()
        columns = plan.sample.splitter.split(block, times=times, others=others, decimal=plan.decimal)
        stamps = plan.times.read(columns.fixed_width) if plan.times else None
        numbers = {c: read_numbers(columns.cells[c], plan.decimal, percent=plan.percent) for c in values}
        beside = {c: read_numbers(columns.cells[c], plan.decimal, percent=False) for c in sides}
        if plan.signed:  # CRSP's minus marks the mid of bid and ask, on a day with no trades
            numbers, beside = ({c: np.abs(cells) for c, cells in some.items()} for some in (numbers, beside))
        return ParsedBlock(block, columns, stamps, numbers, beside)

    def take(self, parsed: ParsedBlock) -> ValueRows:
        text = _BlockLines(parsed.block)
        lines = parsed.columns.lines
        self._check_twins(parsed.columns)
        codes = self._codes(parsed)
        times = self._times(parsed, codes)
        usable = times != NO_TIME
        if codes is not None:
            usable &= codes >= 0
        self._account_for_unusable(parsed, times, usable, text)
        # Every true row would be late after a mistyped year. A day's grace allows for an unstated zone.
        if self._growing and (ahead := usable & (times > time.time_ns() + DAY)).any():
            self.skipped[_FUTURE].add(lines[ahead], text.line(int(lines[ahead][0])))
            usable &= ~ahead
        keep: Any = slice(None) if usable.all() else usable
        times, lines, codes = times[keep], lines[keep], None if codes is None else codes[keep]
        values = self._values([[parsed.numbers[c][keep] for c in one.columns] for one in self.plan.series], lines,
                              parsed.columns.ragged[keep], text)  # fmt: skip
        extras = self._extras(parsed, keep, values)
        self.rows += len(times)
        rows = ValueRows(times, values, codes, extras)  # with a column for each series, for now
        if self.plan.times is None:
            rows = rows._replace(times=self._row_numbers(codes, len(times)))
        elif self.live or self._options.out_of_order == "skip":
            late = self.order.late(times, codes, newest_first=not self.live and bool(self.plan.newest_first))
            self.late.add(lines[late])
            rows, lines = rows.at(~late), lines[~late]
        self.order.follow(rows.times, rows.codes, lines)
        self.taken_lines = lines
        self.whole_days = self.whole_days and not (rows.times % DAY).any()
        self._stop_if_asked()
        times, codes = self.plan.timing.ends(rows.times) if self.moves_times else rows.times, rows.codes
        if (width := len(self.plan.series)) > 1:
            times, codes = times.repeat(width), np.tile(np.arange(width, dtype=np.int32), len(times))
        return ValueRows(times, rows.values.ravel(), codes, {n: c.ravel() for n, c in rows.extras.items()})

    def _extras(self, parsed: ParsedBlock, keep: Any, values: Values) -> dict[str, Values]:
        """Each in the shape of `values`. A cell that can't be used is NaN, and costs its row nothing more."""
        series, extras = self.plan.series, {}
        for name in {name for one in series for name in one.beside}:
            found = extras[name] = np.full(values.shape, 1.0 if name == "divisors" else np.nan)
            for n, one in enumerate(series):
                if columns := one.beside.get(name):
                    found[:, n] = sum(parsed.beside[c][keep] for c in columns) / len(columns)
            found[np.isinf(found) | (found < 0 if name == "volumes" else found <= 0)] = np.nan
        if (closes := extras.pop("closes", None)) is not None:
            factors = np.where(["closes" in one.beside for one in series], values / closes, 1.0)
            for name in ("highs", "lows"):
                # A close at its extreme must stay exactly there.
                extras[name] = np.where(extras[name] == closes, values, extras[name] * factors)
        of_rows = {}
        if self.plan.contract_column is not None:
            own, labels = parsed.columns.labels(self.plan.contract_column)
            marks = [np.nan if is_missing(label) else zlib.crc32(label.encode()) for label in labels]
            of_rows["contracts"] = np.array(marks, float)[own]
        if self._numbered:
            of_rows["rows"] = parsed.columns.lines - (self.plan.sample.lines_above + 1.0)
        return extras | {name: np.broadcast_to(c[keep, None], values.shape) for name, c in of_rows.items()}

    def finish(self) -> None:
        """Called at the end of a file, when what trails the data is known to be a footer."""
        if self.footer.count > _LONGEST_FOOTER:
            self._footer_was_data()
        self._stop_if_asked()
        if self._options.out_of_order == "stop" and self.order.misplaced:
            raise InputError(f"{self.name}, {self.order.misplaced.places()}: out of time order")
        for cause, tally in self.skipped.items():
            total = self.rows + (tally.count if cause in (_NO_TIME, OUT_OF_RANGE, _NO_SYMBOL, _FUTURE) else 0)
            if 2 * tally.count > total and len(self.plan.series) == 1 and cause != _TEXT:
                raise InputError(
                    f"{self.name}: most rows have {cause}, at {tally.places()}; the first is {tally.example!r}"
                    + ". See --column, --kind, --decimal, --separator and --time-format"
                    * (cause != OUT_OF_RANGE)
                )

    def warnings(self) -> list[str]:
        """What was skipped since the last call."""
        found = self.doubts + [
            f"{self.name}: skipped {counted(tally.count, 'row')} with {cause}, at {tally.places()}: {tally.example!r}"
            for cause, tally in sorted(self.skipped.items(), key=lambda entry: entry[1].lines)
            if tally
        ]
        if self.late:
            found.append(
                f"{self.name}: skipped {counted(self.late.count, 'row')} out of order, at {self.late.places()}"
            )
        self.skipped.clear()
        self.late, self.doubts = RowTally(), []
        return found

    def _stop_if_asked(self) -> None:
        if self._options.out_of_order == "stop" and self.late:
            raise InputError(f"{self.name}, {self.late.places()}: out of time order")
        found = [(tally.lines[0], cause, tally.example) for cause, tally in self.skipped.items() if tally]
        if found and self._options.bad_rows == "stop":
            line, cause, example = min(found)
            raise InputError(f"{self.name}, line {line} has {cause}: {example!r}")

    def _check_twins(self, columns: SplitBlock) -> None:
        for twin, own in self.plan.twins.items():
            cells, expected = (np.strings.strip(columns.fixed_width(c)) for c in (twin, own))
            for row in np.flatnonzero((cells != expected) & (cells != b"")):
                if type_of(cells[row].decode(errors="replace")) not in ("text", "missing"):
                    raise side_by_side(f"{self.name}, line {columns.lines[row]},", own, twin)

    def _codes(self, parsed: ParsedBlock) -> Codes | None:
        """Each row's symbol, or -1."""
        if self.plan.symbol_column is None:
            return None
        own, labels = parsed.columns.labels(self.plan.symbol_column)
        if self.plan.sample.types[self.plan.symbol_column] == "number" and not self._options.symbol_column:
            labels = list(map(plain_code, labels))
        if self.plan.issue_column is not None:
            of_issue, issues = parsed.columns.labels(self.plan.issue_column)
            pairs, own = np.unique(own * len(issues) + of_issue, return_inverse=True)
            ends = ["" if issue.lstrip("0") in ("", "1", "1W") else f"-{issue}" for issue in issues]
            labels = [
                labels[firm] + ends[issue] for firm, issue in zip(*divmod(pairs, len(issues)), strict=True)
            ]
        # Footers and repeated headers have text in this column too.
        timed = own if parsed.stamps is None else own[parsed.stamps.times != NO_TIME]
        known = np.full(len(labels), -1, np.int32)
        for label in np.flatnonzero(np.bincount(timed)).tolist():
            if 0 < len(name := normalize("NFKC", labels[label])) <= MAX_SYMBOL_LENGTH:
                known[label] = self.symbols.setdefault(name, len(self.symbols))
        if len(self.symbols) > MAX_SYMBOLS:
            raise InputError(
                f"{self.name} has more than the limit of {MAX_SYMBOLS:,} symbols; see --symbol-column"
            )
        return known[own]

    def _times(self, parsed: ParsedBlock, codes: Codes | None) -> Times:
        lines = parsed.columns.lines
        if parsed.stamps is None:
            times = np.zeros(len(lines), np.int64)
            if re.search(rb"(?i)total|sum|average|mean", text := parsed.block.text):
                starts = [found.start() for found in _SUMMARY_ROW.finditer(text)][-_LONGEST_FOOTER:]
                times[np.isin(lines, [parsed.block.first_line + text.count(b"\n", 0, s) for s in starts])] = (
                    NO_TIME
                )
            return times
        times, absolute = parsed.stamps
        self.zoned = self.zoned or bool(self._clock) or bool(absolute.any())
        self.naive = self.naive or not (self._clock or (absolute | (times == NO_TIME)).all())
        if (unread := times == NO_TIME).any():
            self._check_date_order(parsed.columns, unread)
        return self._clock.to_utc(parsed.stamps, codes) if self._clock else times

    def _check_date_order(self, columns: SplitBlock, unread: NDArray[np.bool_]) -> None:
        """A row in the other order means that earlier ones like 01/02/2024 can't be trusted."""
        assert self.plan.times
        style = self.plan.times.date_style
        if self._options.date_order or style.order not in ("dmy", "mdy", EITHER):
            return
        cells = columns.fixed_width(self.plan.times.dates[0])[unread]
        other = replace(style, order="mdy" if style.order == "dmy" else "dmy")
        swapped = (read_stamps(cells, other).times != NO_TIME) & (read_stamps(cells, style).times == NO_TIME)
        if swapped.any() and style.order == EITHER:
            raise InputError(
                f"{self.name}, line {columns.lines[unread][swapped][0]}: earlier rows don't tell whether the day or "
                "the month comes first. Pass --date-order dmy or --date-order mdy"
            )
        if swapped.any():
            raise InputError(
                f"{self.name}, line {columns.lines[unread][swapped][0]}: {cells[swapped][0].decode()!r} has day and "
                f"month the other way round from earlier rows. Mend the file, or pass --date-order {style.order} "
                "to skip the rows that don't fit"
            )

    def _account_for_unusable(
        self, parsed: ParsedBlock, times: Times, usable: NDArray[np.bool_], text: "_BlockLines"
    ) -> None:
        lines = parsed.columns.lines
        done = 0
        for row in self._unusable_rows(parsed, usable).tolist():
            if usable[done:row].any():
                self._footer_was_data()
            done = row + 1
            line = text.line(int(lines[row]))
            cells = split_line(line, self.plan.sample.separator)
            time_cells = [
                cells[c] for c in (self.plan.times.columns if self.plan.times else ()) if c < len(cells)
            ]
            has_value = any(np.isfinite(numbers[row]) for numbers in parsed.numbers.values())
            if times[row] != NO_TIME:
                self.skipped[_NO_SYMBOL].add(lines[row : row + 1], line)
            elif any(cell[:1].isdigit() for cell in time_cells) or (
                has_value and not self._is_summary(cells)
            ):
                self._refuse_second_table()
                cause = OUT_OF_RANGE if is_out_of_range(" ".join(time_cells)) else _NO_TIME
                self.skipped[cause].add(lines[row : row + 1], line)
            elif any(
                [c for c in cells if c] == [c for c in header if c] for header in self.plan.sample.headers
            ):
                self.repeated_headers += 1
            elif any(cells):
                self.footer.add(lines[row : row + 1], line)
                if looks_like_header(cells) and self.plan.sample.headers:
                    self._other_header = self._other_header or int(lines[row])
        if usable[done:].any():
            self._footer_was_data()

    def _unusable_rows(self, parsed: ParsedBlock, usable: NDArray[np.bool_]) -> NDArray[np.intp]:
        """All but the empty ones, which spreadsheets export by the million as separators alone."""
        rows, lines = np.flatnonzero(~usable), parsed.columns.lines
        if len(rows):
            filled = filled_lines(parsed.block.text, ' \t"' + self.plan.sample.separator)
            rows = rows[filled[lines[rows] - parsed.block.first_line]]
            self._unusable += len(rows)
        if (
            len(rows)
            and self._unusable > max(_MOST_UNUSABLE, 3 * (self.rows + usable.sum()))
            and not self.live
        ):
            raise InputError(
                f"{self.name}: most lines are no rows of the table, such as line {lines[rows[0]]}. "
                "See --time-format and --separator"
            )
        return rows

    @staticmethod
    def _is_summary(cells: list[str]) -> bool:
        return any(
            re.match(r"(?i)(totals?|sum|summe|average|mean|min|max|count|rows)\b|合计", c) for c in cells
        )

    def _footer_was_data(self) -> None:
        self._refuse_second_table()
        self.skipped[_TEXT].absorb(self.footer)
        self.footer = RowTally()

    def _refuse_second_table(self) -> None:
        if self._other_header:
            raise InputError(
                f"{self.name}, line {self._other_header}: a second table with other columns starts here. "
                "Put each table in a file of its own, or reach this one with --skip-rows"
            )

    def _values(
        self,
        series: list[list[NDArray[np.float64]]],
        lines: NDArray[np.int64],
        ragged: Any,
        text: "_BlockLines",
    ) -> NDArray[np.float64]:
        """A column for each series. A row that is skipped keeps its time, with NaN, so that time passes."""
        lows = np.column_stack([np.minimum(*sides) if len(sides) > 1 else sides[0] for sides in series])
        values = np.column_stack([(s[0] + s[1]) / 2 if len(s) > 1 else s[0] for s in series])
        kind, scale = self.plan.kind, self.plan.scale
        problems = {_RAGGED: np.broadcast_to(ragged[:, None], values.shape), _NO_VALUE: np.isinf(values)}
        if kind == "price":
            problems["a price that is not above zero"] = lows <= 0
            problems["a code for a missing value"] = values == _LARGEST_INTEGER
        else:
            problems["a code for a missing value"] = np.isin(values, _CODES_FOR_MISSING)
        if kind == "simple_return":
            problems["a loss of 100% or more (see --scale)"] = values * scale <= -1
        self.missing += int(np.isnan(values[~ragged] if ragged.any() else values).sum())
        blamed = np.zeros(len(lines), bool)
        for cause, cells in problems.items():
            if cells.any():
                values[cells] = np.nan
                rows = cells.any(axis=1) & ~blamed
                blamed |= rows
                if rows.any():
                    self.skipped[cause].add(lines[rows], text.line(int(lines[rows][0])))
        return values

    def _row_numbers(self, codes: Codes | None, count: int) -> Times:
        numbers = np.zeros(count, np.int64)
        for code, rows in groups_of(codes):
            start = self._counts.get(code, 0)
            self._counts[code] = start + len(numbers[rows])
            numbers[rows] = np.arange(start, self._counts[code])
        return numbers


class _BlockLines:
    """A block's lines by number, cut only when one is needed."""

    def __init__(self, block: TextBlock) -> None:
        self._block = block
        self._lines: list[bytes] = []

    def line(self, number: int) -> str:
        self._lines = self._lines or self._block.text.split(b"\n")
        return self._lines[number - self._block.first_line].decode()
