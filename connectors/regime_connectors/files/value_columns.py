"""Which columns hold the values, and which series each belongs to."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files import patterns
from regime_connectors.files.numbers import decimal_evidence, is_number, parse_number, unwrapped
from regime_connectors.files.options import NONE, ReadOptions
from regime_connectors.files.sample import Row, Sample
from regime_connectors.files.stamps import Times
from regime_connectors.files.words import CURRENCIES, PRICE_ROLES, RETURN_ROLES, Meaning, key_of, meaning_of

_VALUE_ROLES = PRICE_ROLES + RETURN_ROLES
_LETTERS = {"o": "range", "h": "range", "l": "range", "c": "close"}


@dataclass(frozen=True)
class Series:
    """One column, or a bid and an ask. `symbol` is set when the header names it."""

    columns: tuple[int, ...]
    label: str
    role: str = ""
    symbol: str | None = None


def sample_numbers(sample: Sample, column: int, decimal: str | None = None) -> patterns.Numbers:
    cells = sample.cells(column)
    if decimal is None:
        proofs, _ = decimal_evidence(cells[:50])
        decimal = "," if proofs[","] > proofs["."] else "."
    return np.array([parse_number(cell, decimal) for cell in cells], float)


def named_symbol_column(sample: Sample, options: ReadOptions, taken: tuple[int, ...]) -> int | None:
    if options.symbol_column is not None:
        return (
            None
            if options.symbol_column == NONE
            else sample.find(options.symbol_column, "--symbol-column")[0]
        )
    for role in ("symbol", "code", "name"):
        for column, name in enumerate(sample.names):
            if meaning_of(name).role != role or column in taken or not (cells := sample.filled(column)):
                continue
            is_code = role != "name" and all(unwrapped(c).isdecimal() for c in cells)
            repeats = len(set(cells)) <= max(len(cells) / 2, 1)
            if sample.types[column] == "text" or (is_code and (repeats or role == "symbol")):
                return column
    return None


def unnamed_symbol_column(sample: Sample, taken: tuple[int, ...], series: Series, times: Times) -> int | None:
    values = sample_numbers(sample, series.columns[0])
    for column in range(sample.width):
        if column in taken or column in series.columns:
            continue
        cells, is_text = sample.cells(column), sample.types[column] == "text"
        if (is_text or key_of(sample.names[column]) == "id") and patterns.tells_series_apart(
            cells, times, values
        ):
            return column
        if (
            is_text
            and column == 0
            and not any(sample.names)
            and all(c.isupper() and len(c) > 1 for c in cells)
        ):
            return column
    return None


class ValueFinder:
    def __init__(
        self, sample: Sample, options: ReadOptions, taken: tuple[int, ...], newest_first: bool
    ) -> None:
        self._sample, self._options, self._newest_first = sample, options, newest_first
        self._columns = [
            c for c, kind in enumerate(sample.types) if kind in ("number", "missing") and c not in taken
        ]
        self.left_out: list[str] = []  # columns of a wide table that aren't taken for series
        self._names = self._field_names()
        self._meanings = [meaning_of(name) for name in self._names]
        if set(_LETTERS) <= {name.lower() for name in self._names}:
            pairs = zip(self._names, self._meanings, strict=True)
            self._meanings = [Meaning(_LETTERS[n.lower()]) if n.lower() in _LETTERS else m for n, m in pairs]

    def find(self) -> list[Series]:
        if self._options.column:
            return self._given()
        if not any(self._sample.types[c] == "number" for c in self._columns):
            raise self._ask("no column holds numbers")
        if not any(self._names[c] for c in self._columns):
            return [self._without_names()]
        return self._by_role() or self._one_for_each_name()

    def _field_names(self) -> Row:
        """Merged cells leave a field's name over only the first of its tickers."""
        names = self._sample.names
        if len(self._sample.headers) > 1 and any(
            not names[c] for c in self._columns if self._sample.filled(c)
        ):
            return self._spread(names)
        return names

    def _spread(self, row: Row) -> Row:
        row = list(row)
        for column in self._columns:
            if not row[column] and column - 1 in self._columns:
                row[column] = row[column - 1]
        return row

    def _ask(self, cause: str) -> InputError:
        return InputError(
            f"{self._sample.name}: {cause}. Pass --column with a name or a number; "
            f"the columns are {self._sample.listing()}"
        )

    def _given(self) -> list[Series]:
        found = (c for wanted in self._options.column for c in self._sample.find(wanted, "--column"))
        columns = list(dict.fromkeys(found))
        if len(columns) > len(self._options.column):
            columns = [c for c in columns if c in self._columns] or columns
        if not all(c in self._columns or self._sample.types[c] == "text" for c in columns):
            raise self._ask("--column names a column of times or symbols")
        roles = [self._meanings[c].role for c in columns]
        if sorted(roles) == ["ask", "bid"] or self._unnamed_quotes(columns):
            return [self._mid(columns[0], columns[1])]
        if len(set(roles)) == 1 and roles[0] in _VALUE_ROLES:
            return self._with_symbols(columns, roles[0])
        # A ticker under a header of fields means that ticker's best field.
        if len(columns) > len(self._options.column) and (best := self._by_role(columns)):
            return best
        return [self._single(c, self._own_name(c, lone=len(columns) == 1)) for c in columns]

    def _unnamed_quotes(self, columns: list[int]) -> bool:
        if len(columns) != 2 or any(self._names):
            return False
        return patterns.are_quotes(*(sample_numbers(self._sample, c) for c in columns))

    def _own_name(self, column: int, *, lone: bool) -> str | None:
        if lone and (not self._names[column] or (self._meanings[column].role and not self._has_tickers())):
            return self._tickers([column])[0]
        return self._sample.label(column)

    def _single(self, column: int, symbol: str | None, role: str | None = None) -> Series:
        label = self._names[column] or self._sample.label(column)
        return Series((column,), label, self._meanings[column].role if role is None else role, symbol)

    def _mid(self, bid: int, ask: int, symbol: str | None = None) -> Series:
        return Series(
            (bid, ask), f"mid of {self._sample.label(bid)} and {self._sample.label(ask)}", "mid", symbol
        )

    def _is_like_ticker(self, column: int) -> bool:
        name = self._names[column]
        return name.isupper() or (0 < len(name) < 6 and len(self._columns) > 9)

    def _has_tickers(self) -> bool:
        """Whether the names are tickers, among which LOW, BID and NAV are companies like any other."""
        named = [self._meanings[c].role for c in self._columns if self._is_like_ticker(c)]
        core = {"close", "price", "adjclose"} & {key_of(self._names[c]) for c in self._columns}
        return not core and named.count("") >= 2 and named.count("") >= 0.66 * len(self._columns)

    def _by_role(self, among: list[int] | None = None) -> list[Series]:
        if self._has_tickers():
            return []
        roles = RETURN_ROLES + PRICE_ROLES if self._options.kind in RETURN_ROLES else _VALUE_ROLES
        if self._options.kind == "simple_return":
            roles = ("simple_return", "return", *roles)
        columns = [c for c in among or self._columns if self._meanings[c].role in roles]
        # A vendor fills a field that it doesn't have with blanks or zeros.
        live = {
            self._meanings[c].role for c in columns if np.nan_to_num(sample_numbers(self._sample, c)).any()
        }
        # "Gold Price" beside "Oil" and "Copper" is one series of three.
        if not among and all(self._meanings[c].rest for c in columns) and len(columns) == 1:
            roles_beside = Counter(self._meanings[c].role for c in self._columns if self._sample.filled(c))
            if roles_beside[""] and not roles_beside["other"] + roles_beside["range"]:
                return []
        for role in sorted(roles, key=lambda role: role not in live):
            if not (found := self._plainest(columns, role)):
                continue
            asks = self._plainest(columns, "ask") if "ask" in live else []
            if role == "bid" and len(asks) == len(found):
                by_symbol = dict(zip(self._tickers(asks), asks, strict=True))
                bids = zip(self._with_symbols(found, role), found, strict=True)
                return [self._mid(bid, by_symbol.get(one.symbol, asks[0]), one.symbol) for one, bid in bids]
            return self._with_symbols(found, role)
        return []

    def _plainest(self, columns: list[int], role: str) -> list[int]:
        found = [c for c in columns if self._meanings[c].role == role]
        return [c for c in found if not self._meanings[c].rest] or found

    def _with_symbols(self, columns: list[int], role: str) -> list[Series]:
        symbols = self._tickers(columns)
        if len(columns) > 1 and (None in symbols or len(set(symbols)) < len(symbols)):
            if len({tuple(self._sample.cells(c)) for c in columns}) == 1:
                return [self._single(columns[0], symbols[0], role)]
            if len({key_of(self._names[c]) for c in columns}) < len(columns) or not self._options.column:
                raise self._ask(
                    f"columns {' and '.join(str(c + 1) for c in columns[:5])} could each be the values"
                )
            symbols = [self._names[c] for c in columns]
        return [self._single(c, symbol, role) for c, symbol in zip(columns, symbols, strict=True)]

    def _tickers(self, columns: list[int]) -> list[str | None]:
        """The symbols that another header row gives these columns, or else the rest of their names."""
        others = [row for row in self._sample.headers if row != self._sample.names]
        for row in sorted(others, key=self._is_row_of_tickers, reverse=True):
            found = [self._spread(row)[c] for c in columns]
            titled = self._is_row_of_tickers(row)
            if all(found) and len(set(found)) == len(found) and (titled or len(columns) > 1):
                return list(found)
        rests = [self._meanings[c].rest for c in columns]
        if len(rests) == 1 and (not rests[0].isupper() or key_of(rests[0]) in CURRENCIES):
            return [None]
        return [rest or None for rest in rests]

    def _is_row_of_tickers(self, row: Row) -> bool:
        labels = (cell for column, cell in enumerate(row) if column not in self._columns)
        return any(meaning_of(label).role in ("symbol", "code") for label in labels)

    def _one_for_each_name(self) -> list[Series]:
        tickers = self._has_tickers()
        columns = [c for c in self._columns if self._names[c]]
        numbers = {c: sample_numbers(self._sample, c) for c in columns[:12]}
        if close := patterns.closing_column(numbers, newest_first=self._newest_first, sure=True):
            return [self._single(close, None, "close")]
        if not tickers and sum(self._meanings[c].role == "range" for c in columns) > 1:
            raise self._ask("there are bars, but none of the names is known to mean the close")
        series = [c for c in columns if self._is_series(c, tickers)]
        if not any(self._sample.filled(c) for c in series):
            raise self._ask("no column is named like a price or a return")
        if len(series) == 1 and re.fullmatch(r"[a-z0P]|V1", self._names[series[0]]):
            return [self._single(series[0], None, "")]  # x, p or 0 names no market
        self.left_out = [self._names[c] for c in columns if c not in series and self._sample.filled(c)]
        self.left_out += [name for c, name in enumerate(self._names) if self._is_spoilt_series(c)]
        if repeated := [name for name, count in Counter(self._names[c] for c in series).items() if count > 1]:
            raise self._ask(f"several columns are named {repeated[0]!r}")
        return [self._single(c, unwrapped(self._names[c]), "") for c in series]

    def _is_spoilt_series(self, column: int) -> bool:
        return self._sample.types[column] == "text" and any(map(is_number, self._sample.cells(column)))

    def _is_series(self, column: int, tickers: bool) -> bool:
        name, meaning = self._names[column], self._meanings[column]
        if (
            column == 0
            and patterns.is_counter(sample_numbers(self._sample, column))
            and len(self._columns) > 1
        ):
            return False
        is_ticker = (
            self._is_like_ticker(column)
            and len(name) < 6
            and (tickers or key_of(name) not in ("vol", "qty", "size", "id"))
        )
        several = sum(not self._meanings[c].role for c in self._columns) > 0
        return meaning.role in ("", *_VALUE_ROLES) or (is_ticker and several and meaning.role != "year")

    def _without_names(self) -> Series:
        numbers = {c: sample_numbers(self._sample, c) for c in self._columns[:50] if self._sample.filled(c)}
        if len(numbers) == 1:
            return self._single(next(iter(numbers)), None)
        close = patterns.closing_column(numbers, newest_first=self._newest_first, sure=False)
        if close is not None:
            return Series((close,), self._sample.label(close), "close")
        numbers = {c: values for c, values in numbers.items() if not patterns.is_counter(values)}
        if len(numbers) == 1:
            return self._single(next(iter(numbers)), None)
        likely = [c for c, values in numbers.items() if patterns.looks_like_prices(values)]
        likely = [c for c in likely if np.ptp(patterns.finite(numbers[c]))] or likely
        if len(likely) == 2 and patterns.are_quotes(numbers[likely[0]], numbers[likely[1]]):
            return self._mid(*likely)
        if len(likely) == 1:
            return self._single(likely[0], None)
        raise self._ask("there is no header, and the numbers don't show which column is the price")
