"""Every choice about one table, made before any of its rows are passed on."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files.detect import patterns
from regime_connectors.files.detect.candles import CandleTiming, find_timing
from regime_connectors.files.detect.order_book import column_of_updates
from regime_connectors.files.detect.sample import TableSample
from regime_connectors.files.detect.side_columns import SideFinder, contract_column, issue_column
from regime_connectors.files.detect.time_columns import TimeColumns, find_times, repeated_times
from regime_connectors.files.detect.value_columns import (
    SeriesColumns,
    ValueFinder,
    named_symbol_column,
    unnamed_symbol_column,
)
from regime_connectors.files.detect.zones import stated_zone
from regime_connectors.files.options import FileKind, ReadOptions
from regime_connectors.files.parse.cells import split_line
from regime_connectors.files.parse.lines import TextBlock
from regime_connectors.files.parse.numbers import decimal_evidence
from regime_connectors.files.parse.stamps import NO_TIME, Cells, Times
from regime_connectors.files.parse.words import PRICE_ROLES, RETURN_ROLES, key_of

# A typical return this large is likelier a percentage than a fraction.
PERCENT_SIZE = 0.15
_PERCENT_NAME = re.compile(r"(?i)%|percent|prozent|涨跌幅")
_LAST_ROWS = 200
# In CRSP and CSMAR, these are simple returns, as fractions.
_DATABASE_RETURN = re.compile(r"(dly|mth)?ret(x|urns)?|[dwm]ret[wn]d|retindex")
_MARKET_RETURN = re.compile(r"[ve]wret[dx]|sprtrn")
_SEPARATOR_WORDS = {";": "semicolons", "\t": "tabs", " ": "spaces", "|": "bars"}
_KIND_WORDS = {"price": "prices", "log_return": "log-returns", "simple_return": "simple returns"}

Rest = Callable[[], Iterable[TextBlock]]


@dataclass(frozen=True)
class ReadPlan:
    """Which columns of a table to read, and how."""

    sample: TableSample
    times: TimeColumns | None
    symbol_column: int | None
    series: list[SeriesColumns]
    kind: FileKind
    scale: float
    decimal: str
    percent: bool  # whether cells carry a percent sign
    newest_first: bool | None  # as far as the sample shows
    shares_times: bool  # whether rows of the sample share a time, as ticks do
    doubts: tuple[str, ...] = ()
    timing: CandleTiming = field(default_factory=CandleTiming)
    zone: str | None = None  # of the times that state none
    contract_column: int | None = None
    issue_column: int | None = None  # tells apart the shares of one firm, in Compustat
    twins: Mapping[int, int] = field(default_factory=dict)  # columns of times that must repeat a chosen one
    signed: bool = False  # whether a minus before a price is a mark, as in CRSP

    def choices(self) -> list[str]:
        """What was chosen, in phrases for the notice."""
        sample = self.sample
        labels = list(dict.fromkeys(series.label for series in self.series))
        shown = ", ".join(labels[:4]) + (f" and {len(labels) - 4} more" if len(labels) > 4 else "")
        phrases = [
            f"{_KIND_WORDS[self.kind]} from {shown}" + (f" times {self.scale:g}" if self.scale != 1 else ""),
            f"times from {self.times.describe(sample)}" if self.times else "no times, so rows are counted",
            f"symbols from {sample.label(self.symbol_column)}" if self.symbol_column is not None else "",
            *self._sides(),
            self.timing.describe(),
            "" if sample.headers else "no header",
            _SEPARATOR_WORDS.get(sample.separator, "") if sample.width > 1 else "",
            "decimal commas" if self.decimal == "," else "",
            *self.doubts,
        ]
        return [phrase for phrase in phrases if phrase]

    def _sides(self) -> Iterator[str]:
        beside = {name: self.sample.label(columns[0]) for name, columns in self.series[0].beside.items()}
        if "highs" in beside:
            yield f"ranges from {beside['highs']} and {beside['lows']}" + ", adjusted" * ("closes" in beside)
        if "volumes" in beside:
            yield f"volumes from {beside['volumes']}"
        if "divisors" in beside:
            yield f"divided by {beside['divisors']} for splits"
        if self.contract_column is not None:
            yield f"contracts from {self.sample.label(self.contract_column)}"


def make_plan(sample: TableSample, options: ReadOptions, rest: Rest, zone: str | None = None) -> ReadPlan:
    """`rest` gives all the table's rows, which are read only for what the sample leaves open.

    `zone` is one that the table's container names.
    """
    splitter = sample.splitter

    def later_times(column: int) -> Iterator[tuple[Cells, np.ndarray]]:
        for block in rest():
            found = splitter.split(block, times=(column,))
            yield found.fixed_width(column), found.lines

    def later_values(columns: list[int]) -> Iterator[Iterable[str]]:
        for block in rest():
            found = splitter.split(block, others=dict.fromkeys(columns, object))
            yield chain.from_iterable(found.labels(column)[1] for column in columns)

    times = find_times(sample, options, later_times)
    taken = times.columns if times else ()
    stamps = times.read_sample(sample) if times else np.arange(len(sample.rows))
    symbol_column = named_symbol_column(sample, options, taken)
    taken += () if symbol_column is None else (symbol_column,)
    contracts = contract_column(sample, taken, symbol_column)
    taken += () if contracts is None else (contracts,)
    backwards = bool(_runs_backwards(_steps(sample, stamps, symbol_column)))
    finder = ValueFinder(sample, options, taken, backwards)
    series = finder.find()
    alone = len(series) == 1
    twins = {}
    if times and not options.time_column:
        twins = repeated_times(sample, times, [one.columns[0] for one in series])
    if symbol_column is None and options.symbol_column is None and len(series) == 1:
        symbol_column = unnamed_symbol_column(sample, taken, series[0], stamps)
    if symbol_column is not None and len(series) > 1:
        raise InputError(
            f"{sample.name} has symbols in {sample.label(symbol_column)} and several columns that could be their "
            f"values. Pick one with --column, or pass --symbol-column none; the columns are {sample.listing()}"
        )
    if picked := [
        one for one in series if one.symbol == options.symbol and symbol_column is None and one.symbol
    ]:
        series = picked
    columns = [column for one in series for column in one.columns]
    _refuse_thirty_seconds(sample, columns[0])
    decimal, doubts = (
        (options.decimal, ()) if options.decimal else _decimal(sample, columns, later_values(columns))
    )
    if finder.left_out:
        doubts += (f"left out {', '.join(finder.left_out[:8])} (see --column)",)
    percent = any("%" in cell for column in columns for cell in sample.filled(column)[:1])
    steps = _steps(sample, stamps, symbol_column)
    plan = ReadPlan(
        sample=sample,
        times=times,
        symbol_column=symbol_column,
        series=series,
        kind="price",
        scale=1,
        decimal=decimal,
        percent=percent,
        newest_first=_runs_backwards(steps),
        shares_times=bool(np.sum(steps == 0) > 1 + len(steps) / 100),  # hourly bars share one a year
        doubts=doubts,
        zone=(options.timezone or stated_zone(sample, times, zone)) if times else None,
        contract_column=contracts,
        issue_column=None if options.symbol_column else issue_column(sample, symbol_column),
        twins=twins,
        signed=key_of(series[0].label) in ("prc", "priceorbidaskaverage") and options.kind in (None, "price"),
    )
    plan = _with_kind(plan, options)
    if plan.kind == "price":
        sides = SideFinder(sample, finder.headings(), backwards)
        series = [sides.complete(one, alone=alone, adjust=not options.column) for one in series]
    if times and options.stamps == "start" and not steps.any():
        steps = _first_steps(sample, times, rest)
    return replace(plan, series=series, timing=find_timing(sample, times, steps, series[0], options.stamps))


def later_doubts(plan: ReadPlan, options: ReadOptions, last: Sequence[TextBlock]) -> list[str]:
    """Chooses the prices again by the last rows, where trades may have given way to orders, or a column ended."""
    sample, chosen = plan.sample, plan.series[0]
    if options.column or len(plan.series) > 1 or chosen.role not in PRICE_ROLES or not any(sample.names):
        return []
    ends = (
        line for block in last for line in block.after(sample.lines[-1]).text.rsplit(b"\n", _LAST_ROWS)[1:]
    )
    rows = [split_line(line.decode(), sample.separator) for line in list(ends)[-_LAST_ROWS:]]
    if len(rows := [row for row in rows if len(row) == sample.width]) < _LAST_ROWS // 4:
        return []
    sides = (plan.symbol_column, plan.contract_column)
    taken = (*(plan.times.columns if plan.times else ()), *(c for c in sides if c is not None))
    tail = replace(sample, rows=rows)
    try:
        later = ValueFinder(tail, options, taken, bool(plan.newest_first)).find()[0]
    except InputError as error:
        return [] if column_of_updates(tail) is None else [f"by its last rows, {error}"]
    if later.columns == chosen.columns or later.role not in PRICE_ROLES:
        return []
    return [
        f"{sample.name}: prices are from {chosen.label}, as its first rows suggest, but its last rows suggest "
        f"{later.label}; --column settles it"
    ]


def _refuse_thirty_seconds(sample: TableSample, column: int) -> None:
    """Bond prices like 111'090 would pass for Swiss thousands."""
    cells = set(sample.filled(column))
    if len(cells) > 5 and all(re.fullmatch(r"\d{2,3}'([0-2]\d|3[01])\d", cell) for cell in cells):
        raise InputError(
            f"{sample.name}: prices like {min(cells)} in {sample.label(column)} seem to be in 32nds. "
            "Export them as decimals"
        )


def _steps(sample: TableSample, stamps: Times, symbol_column: int | None) -> Times:
    """From each row's time to that of its symbol's next row."""
    labels = np.array(sample.cells(symbol_column) if symbol_column is not None else [""] * len(stamps))
    order = np.argsort(labels, kind="stable")
    order = order[stamps[order] != NO_TIME]
    return np.diff(stamps[order])[labels[order][1:] == labels[order][:-1]]


def _runs_backwards(steps: Times) -> bool | None:
    return bool(np.sum(steps < 0) > np.sum(steps > 0)) if steps.any() else None


def _first_steps(sample: TableSample, times: TimeColumns, rest: Rest) -> Times:
    """For a table of so many symbols that the sample holds each only once."""
    seen = np.zeros(0, np.int64)
    for block in rest():
        found = times.read(sample.splitter.split(block, times=times.columns).fixed_width).times
        if len(seen := np.union1d(seen, found[found != NO_TIME])) > 10:
            break
    return np.diff(seen[:11])


def _decimal(
    sample: TableSample, columns: list[int], later: Iterator[Iterable[str]]
) -> tuple[str, tuple[str, ...]]:
    cells = [cell for column in columns for cell in sample.cells(column)]
    proofs, doubtful = decimal_evidence(cells)
    if not proofs:
        chosen = set(columns)
        beside = [c for c, kind in enumerate(sample.types) if kind == "number" and c not in chosen]
        proofs, _ = decimal_evidence(cell for column in beside for cell in sample.cells(column))
    if not proofs and sample.separator == "," and "," not in (doubtful or ""):
        return ".", ()
    while not proofs and (batch := next(later, None)) is not None:
        proofs, found = decimal_evidence(batch)
        doubtful = doubtful or found
    if proofs or doubtful is None:
        return ("," if proofs[","] > proofs["."] else "."), ()
    # 998 beside 1,002 shows a thousands mark.
    if any(re.fullmatch(r"\D*[5-9]\d\d\D*", cell) for cell in cells) and re.search(
        r"(?<!\d)\d[.,]", doubtful
    ):
        return ("." if "," in doubtful else ","), ()
    if "," not in doubtful:
        return ".", (f"{doubtful} taken to have a decimal point (see --decimal)",)
    raise InputError(
        f"{sample.name}: the comma in {doubtful!r} could mark decimals or thousands, and no row tells which. "
        "Pass --decimal , or --decimal ."
    )


def _with_kind(plan: ReadPlan, options: ReadOptions) -> ReadPlan:
    sample, first = plan.sample, plan.series[0]
    numbers = [sample.numbers(one.columns[0], plan.decimal) for one in plan.series[:50]]
    swinging = [patterns.looks_like_returns(values) for values in numbers]
    pooled = patterns.finite(np.concatenate(numbers))
    kind = "price" if plan.signed else options.kind
    in_database = {"permno", "stkcd", "indexcd"} & set(map(key_of, sample.names))
    known = _DATABASE_RETURN if in_database else _MARKET_RETURN
    if kind is None and all(known.fullmatch(key_of(one.label)) for one in plan.series):
        return replace(plan, kind="simple_return", scale=options.scale or (0.01 if plan.percent else 1))
    if kind is None and len({one.role in RETURN_ROLES and one.role for one in plan.series}) > 1:
        raise InputError(
            f"{sample.name}: the chosen columns aren't all of one kind. Pick alike ones with --column"
        )
    if kind is None and first.role in ("log_return", "simple_return"):
        kind = "log_return" if first.role == "log_return" else "simple_return"
    named_price = first.role in PRICE_ROLES and first.role != "value"
    if kind is None and first.role != "return" and (not any(swinging) or (named_price and len(pooled) < 10)):
        kind = "price"
    if kind == "price":
        return replace(plan, scale=options.scale or 1)
    stated = plan.percent or bool(_PERCENT_NAME.search(first.label))
    moves = np.abs(pooled[pooled != 0])
    large = len(moves) > 0 and np.quantile(moves, 0.75) > PERCENT_SIZE
    # Log-returns are taken at their word, and prices passed as returns get a warning of their own.
    unit_open = large and not stated and options.scale is None and kind != "log_return" and pooled.min() <= 0
    if kind is None or unit_open:
        raise _ask_about_returns(plan, kind_open=kind is None, unit_open=bool(unit_open))
    return replace(plan, kind=kind, scale=options.scale or (0.01 if stated else 1))


def _ask_about_returns(plan: ReadPlan, *, kind_open: bool, unit_open: bool) -> InputError:
    labels = list(dict.fromkeys(one.label for one in plan.series))
    causes, flags = [], []
    if kind_open:
        causes.append("log or simple returns")
        flags.append("--kind log_return or --kind simple_return (or --kind price)")
    if unit_open:
        causes.append("in percent or fractions")
        flags.append("--scale 0.01 for percent or --scale 1 for fractions")
    return InputError(
        f"{plan.sample.name}: the values in {', '.join(labels[:6])} look like returns, but nothing says whether they "
        f"are {', or '.join(causes)}. Pass {', and '.join(flags)}. --column picks "
        + ("one of the columns" if len(labels) > 1 else "another column")
    )
