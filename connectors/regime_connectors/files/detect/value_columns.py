"""Which columns hold the values, and which series each belongs to."""

import re
from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files.detect import order_book, patterns
from regime_connectors.files.detect.sample import Row, TableSample, is_about_values, type_of
from regime_connectors.files.options import NONE, ReadOptions
from regime_connectors.files.parse.numbers import is_number, plain_code, unwrapped
from regime_connectors.files.parse.spellings import month_of
from regime_connectors.files.parse.stamps import Times
from regime_connectors.files.parse.words import (
    CURRENCIES,
    PRICE_ROLES,
    RETURN_ROLES,
    NameMeaning,
    key_of,
    meaning_of,
)

_VALUE_ROLES = PRICE_ROLES + RETURN_ROLES
_TRADED_ROLES = ("close", "price", "bid")
_FIELD = re.compile(
    r"(?i)vol|outstanding|market.?cap|prev|prior|yest|veille|anterior|(open|high|low)\W*$|^(open|high|low)[_.]"
)
# Letters mean something only in company.
_SHORTHANDS = (
    {"o": "range", "h": "range", "l": "range", "c": "close"},
    {"bp": "bid", "ap": "ask", "bs": "other", "as": "other"},
    {"p": "price", "s": "other", "t": "time"},
    {"p": "price", "q": "other", "t": "time"},
    {"p": "price", "s": "other", "E": "time"},
    {"b": "bid", "a": "ask", "B": "other", "A": "other"},
    {"p": "bid", "P": "ask", "s": "other", "S": "other"},
)


@dataclass(frozen=True)
class SeriesColumns:
    """One column, or a bid and an ask. `symbol` is set when the header names it.

    `beside` has the columns of its "highs", "lows" and "volumes", of the "closes" that these extremes belong to if
    its values are adjusted ones, and of the "divisors" that adjust it for splits.
    """

    columns: tuple[int, ...]
    label: str
    role: str = ""
    symbol: str | None = None
    beside: Mapping[str, tuple[int, ...]] = field(default_factory=dict)


def named_symbol_column(sample: TableSample, options: ReadOptions, taken: tuple[int, ...]) -> int | None:
    if options.symbol_column is not None:
        return (
            None
            if options.symbol_column == NONE
            else sample.find(options.symbol_column, "--symbol-column")[0]
        )
    # CRSP's tickers change, lapse and are shared by classes of shares, unlike its own numbers.
    lasting = [c for c, name in enumerate(sample.names) if key_of(name) == "permno"]
    if lasting and (options.symbol is None or options.symbol.isdecimal()):
        return lasting[0]
    for role in ("symbol", "code", "name"):
        # A ticker says more than the vendor's number for it.
        for column, name in sorted(
            enumerate(sample.names), key=lambda named: sample.types[named[0]] != "text"
        ):
            if meaning_of(name).role != role or column in taken or not (cells := sample.filled(column)):
                continue
            is_code = role != "name" and np.mean([plain_code(unwrapped(c)).isdecimal() for c in cells]) > 0.8
            repeats = len(set(cells)) <= max(len(cells) / 2, 1)
            if sample.types[column] == "text" or (is_code and (repeats or role == "symbol")):
                return column
    for column in (c for c, name in enumerate(sample.names) if name in ("s", "S") and c not in taken):
        said = set(sample.filled(column))  # streams abbreviate both symbol and side
        sides = said & {"B", "S", "BUY", "SELL"} and said <= {"A", "B", "S", "BUY", "SELL"}
        if sample.types[column] == "text" and all(map(str.isupper, said)) and not sides:
            return column
    return None


def unnamed_symbol_column(
    sample: TableSample, taken: tuple[int, ...], series: SeriesColumns, times: Times
) -> int | None:
    values = sample.numbers(series.columns[0])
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


def _mentions(name: str, words: Container[str]) -> bool:
    """Whether one of the words starts or ends the name."""
    return any(name[:cut] in words or name[-cut:] in words for cut in range(1, min(len(name), 200) + 1))


class ValueFinder:
    """Picks a table's columns of values, by their names or else by their numbers."""

    def __init__(
        self, sample: TableSample, options: ReadOptions, taken: tuple[int, ...], newest_first: bool
    ) -> None:
        self._sample, self._options, self._newest_first = sample, options, newest_first
        self._columns = [
            c for c, kind in enumerate(sample.types) if kind in ("number", "missing") and c not in taken
        ]
        self._numeric = set(self._columns)
        self._other_headers = [
            self._spread(row)
            for row in sample.headers
            if row != sample.names and not is_about_values(row, sample.types)
        ]
        self.left_out: list[str] = []  # columns of a wide table that aren't taken for series
        self._names = self._field_names()
        self._distinct_names = set(self._names)
        self._meanings = [meaning_of(name) for name in self._names]
        self._numbers = sample.numbers
        # Beside p, a P is another field.
        folded = [name if name.lower() in self._distinct_names else name.lower() for name in self._names]
        spelt_out = {meaning.role for meaning in self._meanings if not meaning.rest} & set(PRICE_ROLES)
        for letters in _SHORTHANDS:
            names = folded if "".join(letters).islower() else self._names
            if set(letters) <= set(names) and not self._has_tickers(besides=letters):
                roles = {n: "other" if role in spelt_out else role for n, role in letters.items()}
                pairs = zip(names, self._meanings, strict=True)
                self._meanings = [NameMeaning(roles[n]) if n in roles else m for n, m in pairs]

    def find(self) -> list[SeriesColumns]:
        if self._options.column:
            return self._given()
        self._refuse_times_across()
        if "number" not in (self._sample.types[c] for c in self._columns):
            raise self._ask("no column holds numbers")
        if not any(self._names[c] for c in self._columns):
            return [self._without_names()]
        return self._by_role() or self._one_for_each_name()

    def headings(self) -> dict[int, Row]:
        """Each column of numbers with its name, and then what the other header rows say above it."""
        return {c: [self._names[c], *(row[c] for row in self._other_headers)] for c in self._columns}

    def _refuse_times_across(self) -> None:
        names = [self._names[c] for c in self._columns]
        dated = sum(type_of(name) == "date" for name in names)
        if len(names) > 3 and (2 * dated > len(names) or len(set(map(month_of, names)) - {None}) == 12):
            raise InputError(
                f"{self._sample.name}: time runs across the columns ({', '.join(names[:3])}, ...). "
                "Turn the table so that each row has one date, or take one column alone with --column"
            )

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
        over_own_dates = len(set(self._sample.names)) < self._sample.width - 1
        for column in self._columns:
            if column and not row[column] and (column - 1 in self._numeric or over_own_dates):
                row[column] = row[column - 1]
        return row

    def _ask(self, cause: str) -> InputError:
        return InputError(
            f"{self._sample.name}: {cause}. Pass --column with a name or a number; "
            f"the columns are {self._sample.listing()}"
        )

    def _given(self) -> list[SeriesColumns]:
        found = (c for wanted in self._options.column for c in self._sample.find(wanted, "--column"))
        columns = list(dict.fromkeys(found))
        if len(columns) > len(self._options.column):
            columns = [c for c in columns if c in self._numeric] or columns
        if not all(c in self._numeric or self._sample.types[c] == "text" for c in columns):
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
        return patterns.are_quotes(*map(self._numbers, columns))

    def _own_name(self, column: int, *, lone: bool) -> str | None:
        if lone and (not self._names[column] or (self._meanings[column].role and not self._has_tickers())):
            return self._tickers([column])[0]
        return self._sample.label(column)

    def _single(self, column: int, symbol: str | None, role: str | None = None) -> SeriesColumns:
        label = self._names[column] or self._sample.label(column)
        return SeriesColumns((column,), label, self._meanings[column].role if role is None else role, symbol)

    def _mid(self, bid: int, ask: int, symbol: str | None = None) -> SeriesColumns:
        return SeriesColumns(
            (bid, ask), f"mid of {self._sample.label(bid)} and {self._sample.label(ask)}", "mid", symbol
        )

    def _is_like_ticker(self, column: int) -> bool:
        name = self._names[column]
        return name.isupper() or (0 < len(name) < 6 and len(self._columns) > 9)

    def _has_tickers(self, besides: Container[str] = ()) -> bool:
        """Whether the names are tickers, among which LOW, BID and NAV are companies like any other."""
        columns = [c for c in self._columns if self._names[c].lower() not in besides]
        named = [self._meanings[c].role for c in columns if self._is_like_ticker(c)]
        # No ticker is as long as OBS_VALUE.
        core = any(
            key_of(name) in ("close", "price", "prc")
            or (len(name) > 6 and meaning in map(NameMeaning, PRICE_ROLES))
            for name, meaning in ((self._names[c], self._meanings[c]) for c in self._columns)
        )
        return not core and named.count("") >= 2 and named.count("") >= 0.66 * len(self._columns)

    def _by_role(self, among: list[int] | None = None) -> list[SeriesColumns]:
        if self._has_tickers():
            return []
        roles: tuple[str, ...] = _VALUE_ROLES
        if self._options.kind in RETURN_ROLES:
            roles = RETURN_ROLES + PRICE_ROLES
        if self._options.kind == "simple_return":
            roles = ("simple_return", "return", *roles)
        columns = [c for c in among or self._columns if self._meanings[c].role in roles]
        if not among and self._are_some_of_many(columns):
            return []
        live = self._live_roles(columns)
        plain = {self._meanings[c].role for c in columns if not self._meanings[c].rest} & live
        # A plain Last or Bid is surer than Close Yesterday or Mark Price.
        unsure = {"close", "price"} - plain if plain & {"price", "bid"} else set()
        if "price" in live and self._are_orders(columns, live):
            live.remove("price")
        for role in sorted(roles, key=lambda role: (role not in live, role in unsure)):
            if not (found := self._plainest(columns, role)):
                continue
            asks = self._plainest(columns, "ask") if "ask" in live else []
            if role == "bid" and len(asks) == len(found):
                by_symbol = dict(zip(self._tickers(asks), asks, strict=True))
                bids = zip(self._with_symbols(found, role), found, strict=True)
                return [self._mid(bid, by_symbol.get(one.symbol, asks[0]), one.symbol) for one, bid in bids]
            return self._with_symbols(found, role)
        return []

    def _are_orders(self, columns: list[int], live: set[str]) -> bool:
        """Whether `price` is that of an order in the book, which can lie far from the market."""
        sign = order_book.column_of_updates(self._sample)
        if not {"bid", "ask"} <= live:
            if sign is not None and "mid" not in live:
                raise self._ask(
                    f"{self._sample.label(sign)} shows that these are updates to an order book, whose prices aren't "
                    "trades, and no column has the best bid and ask"
                )
            return sign is not None
        price, bid, ask = (
            self._numbers(self._plainest(columns, role)[0]) for role in ("price", "bid", "ask")
        )
        return sign is not None or order_book.strays_from_quotes(price, bid, ask)

    def _are_some_of_many(self, columns: list[int]) -> bool:
        """Whether these are series like their neighbours: Gold Price beside Oil, or Index beside Fund."""
        meanings = [self._meanings[c] for c in columns]
        rests = {meaning.rest for meaning in meanings if key_of(meaning.rest) not in ("", *CURRENCIES)}
        if not all(meaning.rest in rests or meaning.role == "value" for meaning in meanings):
            return False
        # AAPL Close beside AAPL Open or AAPL Beta is one of a market's fields.
        fields = {NameMeaning("range"), *(NameMeaning("other", rest) for rest in rests)}
        if any(self._meanings[c] in fields for c in self._columns):
            return False
        return any(
            self._names[c] and self._moves_like_a_price(c) and not _mentions(self._names[c], rests)
            for c in self._columns
            if self._meanings[c].role in ("", "name")
        )

    def _moves_like_a_price(self, column: int) -> bool:
        numbers = self._numbers(column)
        moving = patterns.changes(numbers) > 0 and not patterns.is_counter(numbers)
        return moving and patterns.looks_like_prices(numbers)

    def _live_roles(self, columns: list[int]) -> set[str]:
        """A field may be all blanks or zeros, or stand still, as yesterday's close does beside today's ticks."""
        changes = {c: patterns.changes(self._numbers(c)) for c in columns}
        most = max((changes[c] for c in columns if self._meanings[c].role in _TRADED_ROLES), default=0)
        return {
            self._meanings[c].role
            for c in columns
            if np.nan_to_num(self._numbers(c)).any()
            and (self._meanings[c].role in ("bid", "ask") or 20 * changes[c] + 10 >= most)
        }

    def _plainest(self, columns: list[int], role: str) -> list[int]:
        found = [c for c in columns if self._meanings[c].role == role]
        return [c for c in found if not self._meanings[c].rest] or found

    def _with_symbols(self, columns: list[int], role: str) -> list[SeriesColumns]:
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
        for row in sorted(self._other_headers, key=self._is_row_of_tickers, reverse=True):
            found = [row[c] for c in columns]
            titled = self._is_row_of_tickers(row)
            if all(found) and len(set(found)) == len(found) and (titled or len(columns) > 1):
                return list(found)
        rests = [self._meanings[c].rest for c in columns]
        if len(set(rests)) == 1 and (not rests[0].isupper() or key_of(rests[0]) in CURRENCIES):
            return [None] * len(rests)
        if (
            len(set(rests)) > 1
            and all(key_of(rest) in CURRENCIES for rest in rests)
            and "(" in self._names[columns[0]]
        ):
            return [self._names[c] for c in columns]  # one market's Close (USD) and Close (EUR)
        return [rest or None for rest in rests]

    def _is_row_of_tickers(self, row: Row) -> bool:
        labels = (cell for column, cell in enumerate(row) if column not in self._numeric)
        return any(meaning_of(label).role in ("symbol", "code") for label in labels)

    def _one_for_each_name(self) -> list[SeriesColumns]:
        tickers = self._has_tickers()
        columns = [c for c in self._columns if self._names[c]]
        numbers = {c: self._numbers(c) for c in columns[:12]}
        if candle := patterns.candle_places(numbers, newest_first=self._newest_first, sure=True):
            return [self._single(candle.close, None, "close")]
        if not tickers and sum(self._meanings[c] == NameMeaning("range") for c in columns) > 1:
            raise self._ask("there are bars, but none of the names is known to mean the close")
        unknown = any(not self._meanings[c].role for c in self._columns)
        series = [c for c in columns if self._is_series(c, tickers, unknown)]
        if not tickers and any(map(self._moves_like_a_price, series)):
            series = [c for c in series if not self._is_amount(c)]
        if not any(self._sample.filled(c) for c in series):
            raise self._ask("no column is named like a price or a return")
        if len(series) == 1 and re.fullmatch(r"[a-z0P]|V1", self._names[series[0]]):
            return [self._single(series[0], None, "")]  # x, p or 0 names no market
        self.left_out = [self._names[c] for c in sorted({*columns} - {*series}) if self._sample.filled(c)]
        self.left_out += [name for c, name in enumerate(self._names) if self._is_spoilt_series(c)]
        if repeated := [name for name, count in Counter(self._names[c] for c in series).items() if count > 1]:
            raise self._ask(f"several columns are named {repeated[0]!r}")
        return [self._single(c, unwrapped(self._names[c]), "") for c in series]

    def _is_amount(self, column: int) -> bool:
        """Whether it holds sizes, row numbers or a fixed lot, under a name that isn't known."""
        numbers = patterns.finite(self._numbers(column))
        fixed_lot = len(numbers) > 5 and not patterns.changes(numbers) and numbers[0] % 1 == 0
        return fixed_lot or patterns.is_counter(numbers) or patterns.looks_like_sizes(numbers)

    def _is_spoilt_series(self, column: int) -> bool:
        return self._sample.types[column] == "text" and any(map(is_number, self._sample.cells(column)))

    def _is_series(self, column: int, tickers: bool, unknown: bool) -> bool:
        name, meaning = self._names[column], self._meanings[column]
        if column == 0 and patterns.is_counter(self._numbers(column)) and len(self._columns) > 1:
            return False
        # High Yield and Small Cap are markets, while Gold High beside Gold is a field of one.
        if meaning.rest and meaning.role == "other" and not _FIELD.search(name):
            return meaning.rest not in self._distinct_names and self._moves_like_a_price(column)
        is_ticker = (
            self._is_like_ticker(column)
            and len(name) < 6
            and (tickers or key_of(name) not in ("vol", "qty", "size", "id"))
        )
        return meaning.role in ("", "name", *_VALUE_ROLES) or (
            is_ticker and unknown and meaning.role != "year"
        )

    def _without_names(self) -> SeriesColumns:
        numbers = {c: self._numbers(c) for c in self._columns[:50] if self._sample.filled(c)}
        if len(numbers) == 1:
            return self._single(next(iter(numbers)), None)
        if candle := patterns.candle_places(numbers, newest_first=self._newest_first, sure=False):
            return SeriesColumns((candle.close,), self._sample.label(candle.close), "close")
        numbers = {c: values for c, values in numbers.items() if not patterns.is_counter(values)}
        if len(numbers) == 1:
            return self._single(next(iter(numbers)), None)
        likely = [c for c, values in numbers.items() if patterns.looks_like_prices(values)]
        likely = [c for c in likely if np.ptp(patterns.finite(numbers[c]))] or likely
        if quoted := patterns.among_quotes({c: numbers[c] for c in likely}):
            return self._mid(quoted[0], quoted[1]) if len(quoted) == 2 else self._single(quoted[0], None)
        if len(likely) == 1:
            return self._single(likely[0], None)
        raise self._ask("there is no header, and the numbers don't show which column is the price")
