"""The one reader behind every command.

It reads its input to the end, into a spool on disk, before it yields anything. So a late row can still settle a
doubt or stop the run, rows come out in time order however they went in, and memory stays flat.
"""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from regime_connectors.errors import InputError
from regime_connectors.files.detect.sample import NoRows
from regime_connectors.files.formats.dataframes import IN_MEMORY
from regime_connectors.files.formats.opening import NO_ROOM, TableStream, open_parts
from regime_connectors.files.options import NONE, ReadOptions
from regime_connectors.files.parse.lines import Lines
from regime_connectors.files.report import counted
from regime_connectors.files.scan import scanning
from regime_connectors.files.scan.places import RowPlaces, SeriesPlaces
from regime_connectors.files.scan.rows import ValueRows, groups_of
from regime_connectors.files.scan.spool import RowSpool, TableCodes
from regime_connectors.files.scan.summary import SeriesSummary, rolls_in
from regime_connectors.files.scan.table import TableParser
from regime_connectors.records import Ticks

File = str | os.PathLike[str] | IO[bytes] | Any  # or a pandas, polars or Arrow table

_MOST_WARNINGS = 10


class Reader:
    """Iterate it, as often as you like, for chunks of `Ticks`.

    `progress` is told the work done and the total (None for a pipe). `notify` is told each of the `notes`: a line
    for each file on how it was read, and then the `warnings`. With `numbered`, `Ticks.rows` tells
    which row of its file or table each came from.
    """

    def __init__(
        self,
        files: File | Sequence[File],
        options: ReadOptions | None = None,
        *,
        progress: Callable[[float, float | None], None] | None = None,
        notify: Callable[[str], None] | None = None,
        growing: bool = False,
        numbered: bool = False,
    ) -> None:
        self._files = list(files) if isinstance(files, Sequence) and not isinstance(files, str) else [files]
        self._options = options or ReadOptions()
        self._progress, self._notify, self._growing = progress, notify, growing
        self._numbered = numbered
        self._spool = RowSpool()
        self._sources: list[TableCodes] = []
        self._coded: list[SeriesSummary] = []
        self._origins: list[tuple[str, int | None]] = []
        self.tables: list[tuple[TableParser, Lines]] = []
        self.summaries: list[SeriesSummary] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []

    @property
    def symbols(self) -> list[str]:
        return [summary.symbol for summary in self.scan().summaries]

    def scan(self) -> "Reader":
        """Reads and checks all the input, once. Raises InputError if it can't be used."""
        if self.summaries:
            return self
        if not self._files:
            raise InputError("no file was given")
        self._spool, self.tables, self.notes, self.warnings, self._origins = RowSpool(), [], [], [], []
        try:
            for number, file in enumerate(self._files):
                source = os.fspath(file) if isinstance(file, os.PathLike) else file
                with open_parts(source, self._options.sheet) as parts:
                    for part in parts:
                        self._scan_part(part, number)
        except OSError as error:
            if error.errno not in NO_ROOM or error.filename:
                raise
            cause = f"{error.strerror}, for the temporary file of rows read (TMPDIR chooses the folder)"
            raise OSError(error.errno, cause, tempfile.gettempdir()) from error
        self._name_series()
        for window in self._spool.windows(self._sources, coded=len(self._coded) > 1):
            for code, rows in groups_of(window.codes):
                self._coded[code].add(window.at(rows))
        self._check_series()
        self.notes += [f"Warning: {warning}" for warning in self.warnings]
        for note in self.notes if self._notify else ():
            self._notify(note)  # type: ignore[misc]
        return self

    def windows(self, every_row: bool = False) -> Iterator[list[Ticks]]:
        """Stretches of time, oldest first, each with one `Ticks` for every symbol that has rows in it."""
        self.scan()
        contracts = [np.nan] * len(self._coded)
        places = RowPlaces(self._spool, self._sources, self._origins)
        in_files = all(name != IN_MEMORY for name, _ in self._origins)
        for window in self._spool.windows(self._sources, coded=len(self._coded) > 1):
            chunks = []
            for code, own in groups_of(window.codes):
                summary = self._coded[code]
                rows = window.at(own) if every_row else summary.without_repeats(window.at(own))
                # Before its first price a symbol isn't listed yet; a blank first return still starts the clock.
                listed = summary.kind == "price" and not every_row
                start = np.searchsorted(rows.times, summary.first_time) if listed else 0
                if summary.observations and start < len(rows.times):
                    place = SeriesPlaces(places, code) if in_files else None
                    chunks.append(summary.as_ticks(rows.at(slice(start, None)), contracts[code], place))
                    contracts[code] = rolls_in(rows, contracts[code])[1]
            if chunks:
                yield chunks

    def __iter__(self) -> Iterator[Ticks]:
        for window in self.windows():
            yield from window

    def series(self, every_row: bool = False) -> dict[str, Ticks]:
        """Each symbol's whole series, in memory. `every_row` keeps repeats, and the rows before the first price."""
        chunks: dict[str, list[Ticks]] = {symbol: [] for symbol in self.symbols}
        for ticks in chain.from_iterable(self.windows(every_row)):
            chunks[ticks.symbol].append(ticks)
        return {symbol: Ticks.joined(own) for symbol, own in chunks.items()}

    def _scan_part(self, part: TableStream, number: int) -> None:
        add = partial(self._spool.add, len(self.tables))

        def keep(rows: ValueRows, lines: NDArray[np.int64]) -> None:
            add(rows, lines)
            if self._progress:
                share = part.share_read()
                self._progress(number + share, len(self._files) if share else None)

        try:
            table, lines = scanning.scan(
                part, self._options, keep, growing=self._growing, numbered=self._numbered
            )
        except InputError as error:
            error.args = (part.reworded(str(error)),)
            raise
        self.tables.append((table, lines))
        self._origins.append((part.name, part.header_rows))
        self.notes.append(part.reworded(scanning.describe(table, lines, self._options, part.remark)))
        self.warnings += map(part.reworded, scanning.warnings_about(table, lines))

    def _name_series(self) -> None:
        """Gives each table's symbols their place among all the series, after --symbol has picked or renamed."""
        tables, wanted = [table for table, _ in self.tables], self._options.symbol
        names = list(dict.fromkeys(name for table in tables for name in table.symbols))
        picking = wanted in names
        if (
            wanted
            and not picking
            and len({name for table in tables if table.named for name in table.symbols}) > 1
        ):
            listing = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
            raise InputError(f"{tables[0].name} has no symbol {wanted!r}; --symbol picks one of {listing}")
        codes: dict[str, int] = {}
        self._coded, self._sources = [], []
        for table in tables:
            own = np.full(max(len(table.symbols), 1), -1, np.int32)
            for name, code in table.symbols.items():
                if picking and name != wanted:
                    continue
                summary = summary_for(table, code, wanted or name)
                own[code] = codes.setdefault(summary.symbol, len(codes))
                if own[code] == len(self._coded):
                    self._coded.append(summary)
                else:
                    _merge(self._coded[own[code]], summary, table.name)
            self._sources.append(TableCodes(own, table.order.newest_first))

    def _check_series(self) -> None:
        name = self.tables[0][0].name if len(self.tables) == 1 else "the files"
        found = [summary for summary in self._coded if summary.observations]
        if not found:
            raise NoRows("\n".join([f"no usable values in {name}", *self.notes, *self.warnings]))
        for summary in found:
            mixed = summary.clashes > 2 and 5 * summary.clashes > summary.observations
            if mixed and self._options.symbol_column != NONE:
                raise InputError(
                    f"{name}: {summary.clashes:,} rows of {summary.symbol} have the time of another row but a "
                    f"different value, first at {summary.when(summary.first_clash)}, as if several series or tables "
                    "were mixed. Name the column that tells them apart with --symbol-column, or the time of day with "
                    "--time-column; --symbol-column none keeps them all as one series"
                )
        if repeats := sum(summary.repeats for summary in found):
            self.warnings.append(
                f"{name}: skipped {counted(repeats, 'row')} with the time and value of another"
            )
        if empty := [summary.symbol for summary in self._coded if not summary.observations]:
            self.warnings.append(
                f"{name}: no usable values for {', '.join(empty[:10])}" + ", ..." * (len(empty) > 10)
            )
        spellings: dict[str, str] = {}
        for symbol in (summary.symbol for summary in found):
            if (first := spellings.setdefault(symbol.casefold().strip(" .,;"), symbol)) != symbol:
                self.warnings.append(
                    f"{name}: {first!r} and {symbol!r} are read as two symbols; is one misspelt?"
                )
                break
        about_values = [warning for summary in found for warning in summary.warnings()]
        self.warnings += about_values[:_MOST_WARNINGS]
        if (more := len(about_values) - _MOST_WARNINGS) > 0:
            self.warnings.append(f"{more:,} more like these; --symbol shows those of one symbol")
        self.summaries = found


def summary_for(table: TableParser, code: int, symbol: str) -> SeriesSummary:
    plan = table.plan
    epochs = plan.times is not None and plan.times.date_style.numbers is not None
    series = plan.series[code if plan.symbol_column is None else 0]
    candles = "highs" in series.beside and not plan.shares_times  # whose pages may overlap by one
    return SeriesSummary(
        symbol=symbol,
        column=series.label,
        kind=plan.kind,
        scale=plan.scale,
        timed=plan.times is not None,
        zoned=table.zoned and not epochs,
        one_a_time=table.whole_days or candles or not table.order.shares_times,
        extras=frozenset(series.beside) | table.row_extras,
        stamps="end" if table.moves_times else plan.timing.stamps,
        length=plan.timing.length,
        zone=table.zone,
    )


def _merge(known: SeriesSummary, other: SeriesSummary, name: str) -> None:
    if not (known.timed and other.timed):
        raise InputError(f"{name} holds more of {known.symbol}, but files can only be joined by their times")
    if (known.kind, known.scale) != (other.kind, other.scale):
        raise InputError(
            f"{name} holds {known.symbol} as another kind of value, or in other units, than an earlier file"
        )
    known.one_a_time &= other.one_a_time
    known.zoned |= other.zoned
    known.extras |= other.extras
    known.zone = known.zone or other.zone
    known.length = max(known.length or 0, other.length or 0) or None
    if known.stamps != other.stamps:
        known.stamps = None
