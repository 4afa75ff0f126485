"""The columns that go with a series: its highs, lows and volumes, its split factors and its contracts."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from regime_connectors.files.detect import patterns
from regime_connectors.files.detect.sample import Row, TableSample
from regime_connectors.files.detect.value_columns import SeriesColumns
from regime_connectors.files.parse.words import fields_of, key_of

_CLOSES = ("close", "adjusted", "settlement", "price")
_CONTRACT = re.compile(
    r"(front|active|current)?(contract(id|code|name|symbol|month)?|expiry|expiration|delivery)(date|month)?"
    r"|localsymbol|合约|合约代码|限月"
)

Owner = tuple[str, ...]
Sides = dict[str, tuple[int, ...]]


class SideFinder:
    """Names propose the columns, as AAPL.Close proposes AAPL.High, and their numbers must agree."""

    def __init__(self, sample: TableSample, headings: dict[int, Row], newest_first: bool) -> None:
        self._sample, self._headings, self._newest_first = sample, headings, newest_first
        self._named: dict[tuple[str, Owner, Owner | None], list[int]] = defaultdict(list)
        for column, (name, *above) in headings.items():
            for field, owner in fields_of(name):
                self._named[field, owner, tuple(above)].append(column)
                self._named[field, owner, None].append(column)

    def complete(self, series: SeriesColumns, *, alone: bool, adjust: bool) -> SeriesColumns:
        """A series that is `alone` in its table may also take columns that name no owner, or have no names."""
        if not (alone or self._named):
            return series
        first = series.columns[0]
        name = self._headings.get(first, [""])[0]
        # A candle's extremes come after its open, so they would tell that price's future.
        if any(field in ("open", "high", "low") and not owner for field, owner in fields_of(name)):
            return series
        found = self._named_extremes(series, alone)
        if alone and not found:
            found = self._unnamed_candle(first)
        for side, field in (("volumes", "volume"), ("divisors", "divisor")):
            # Currencies and indices come with a volume of zero throughout.
            live = [c for c in self._fields(first, field, alone) if (self._sample.numbers(c) > 0).any()]
            if live and (side == "volumes" or (adjust and series.role in ("close", "price"))):
                found[side] = (live[0],)
        return replace(series, beside=found)

    def _fields(self, column: int, field: str, alone: bool) -> list[int]:
        """The columns that hold that field of the same market, likeliest first."""
        name, *above = self._headings.get(column, [""])
        owners = [owner for own, owner in fields_of(name) if own in _CLOSES]
        owners = [
            tuple(word for word in owner if word not in ("adj", "adjusted")) for owner in owners
        ] + owners
        owners += [tuple(map(key_of, re.findall(r"[^\W_]+", name)))] * bool(name)  # Gold beside Gold High
        keys: list[tuple[str, Owner, Owner | None]] = [(field, owner, tuple(above)) for owner in owners]
        if alone:
            keys += [(field, owner, None) for owner in (*owners, ())]
        found = [c for key in keys for c in self._named.get(key, ())[:4] if c != column]
        if alone and field == "volume" and not found:  # Volume BTC
            found = [
                columns[0]
                for key, columns in self._named.items()
                if key[0] == field and not {"bid", "ask"} & {*key[1]}
            ]
        return list(dict.fromkeys(found))

    def _named_extremes(self, series: SeriesColumns, alone: bool) -> Sides:
        sides = [self._extremes_of(column, series.role, alone) for column in series.columns]
        if not all(side.keys() == sides[0].keys() for side in sides):
            return {}
        return {name: tuple(side[name] for side in sides) for name in sides[0]}

    def _extremes_of(self, column: int, role: str, alone: bool) -> dict[str, int]:
        def sizes(column: int) -> patterns.Numbers:
            return np.abs(self._sample.numbers(column))

        pairs = zip(self._fields(column, "high", alone), self._fields(column, "low", alone), strict=False)
        for high, low in pairs:
            close: int | None = column
            if role == "adjusted" and "adj" not in key_of(self._headings[high][0]):
                close = next(iter(self._fields(column, "close", alone)), None)
            if close is not None and patterns.are_extremes(sizes(high), sizes(low), sizes(close)):
                return {"highs": high, "lows": low} | ({"closes": close} if close != column else {})
        return {}

    def _unnamed_candle(self, close: int) -> Sides:
        numbers = {c: self._sample.numbers(c) for c in list(self._headings)[:12]}
        named = any(self._headings[c][0] for c in numbers)
        candle = patterns.candle_places(numbers, newest_first=self._newest_first, sure=named)
        if not candle or candle.close != close:
            return {}
        high, low = numbers[candle.high], numbers[candle.low]
        if not patterns.are_extremes(high, low, numbers[close]):
            return {}
        # The volume comes next, unless an average price stands between.
        after = (
            c
            for c in numbers
            if c > max(candle) and np.mean((low <= numbers[c]) & (numbers[c] <= high)) < 0.5
        )
        volume = next(after, None)
        found: Sides = {"highs": (candle.high,), "lows": (candle.low,)}
        if not named and volume is not None and _could_be_volumes(numbers[volume]):
            found["volumes"] = (volume,)
        return found


def _could_be_volumes(numbers: patterns.Numbers) -> bool:
    return patterns.changes(numbers) > 0 and not (numbers < 0).any() and not patterns.is_counter(numbers)


def contract_column(sample: TableSample, taken: tuple[int, ...], symbol_column: int | None) -> int | None:
    """The column that says which futures contract each row is of."""
    keys = list(map(key_of, sample.names))
    found = (c for c, key in enumerate(keys) if _CONTRACT.fullmatch(key) and c not in taken)
    # Databento keeps one symbol, such as CL.c.0, for a continuous series, and changes the instrument beneath it.
    continuous = symbol_column is not None and re.search(r"\.[cnv]\.\d+$", sample.rows[0][symbol_column])
    return next(found, keys.index("instrumentid") if continuous and "instrumentid" in keys else None)


def issue_column(sample: TableSample, symbol_column: int | None) -> int | None:
    keys = list(map(key_of, sample.names))
    names_a_firm = symbol_column is not None and keys[symbol_column] == "gvkey"
    return keys.index("iid") if names_a_firm and "iid" in keys else None
