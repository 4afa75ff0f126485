"""Finds the tables in parsed JSON, by their shape. Numbers are still text, as in the file."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

from regime_connectors.files.parse.numbers import is_number
from regime_connectors.files.parse.words import key_of, meaning_of

BOOK_CHANGE = "book change"
_LOOKED_AT = 10  # a capture starts with greetings, and a first page may be empty
_SCALARS = {str, bool, type(None)}
_TIME = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?[-/. ]\w+[-/. ]\d{4}|-?\d{8,19}(\.\d+)?$")
_HEADER_KEY = re.compile(r"(?i)column|field|header")
_PAIR_SIDE = re.compile(r"\d*(from|to|base|quote)(symbol|currency|asset)(code)?")
_QUOTE_SIDES = ("bid", "ask", "mid")

Record = dict[str, Any]


@dataclass(frozen=True)
class JsonTable:
    """Records or arrays, with what the objects around them say. `names` are those of arrays, if any are given."""

    key: str = ""
    symbol: str | None = None
    zone: str | None = None
    rows: tuple[Any, ...] = ()
    names: tuple[str, ...] = ()

    @property
    def timed(self) -> bool:
        return any(map(has_time, self.rows[:_LOOKED_AT]))

    @property
    def has_numbers(self) -> bool:
        """Unlike a list of errors. The first row may hold names."""
        rows = [[cell for cell in _cells(row) if isinstance(cell, str)] for row in self.rows[1:_LOOKED_AT]]
        return bool(rows) and all(not row or any(map(is_number, row)) for row in rows)


def flat(record: Record) -> Record:
    """Nested fields under their own names, or as mid.c where that says more or the name is taken."""
    if _SCALARS.issuperset(map(type, record.values())):
        return record
    cells = {key: value for key, value in record.items() if _is_scalar(value)}
    for key, value in record.items():
        inner = value[0] if isinstance(value, list) and value else value  # a book's best level
        if key in ("bids", "asks", "b", "a") and isinstance(inner, list):
            cells |= _best_level(key, value)
        for name, cell in flat(inner).items() if isinstance(inner, dict) else ():
            cells[f"{key}.{name}" if name in cells or key in _QUOTE_SIDES else name] = cell
    return cells


def _best_level(key: str, levels: list[Any]) -> Record:
    """Of pairs of price and size. Changes to a book come as b and a, or have sizes of zero to remove levels."""
    try:
        sizes = {float(level[0]): float(level[1]) for level in levels}
    except (TypeError, ValueError, LookupError):
        return {}
    if len(key) == 1 or not all(sizes.values()):
        return {BOOK_CHANGE: "yes"}
    return {"bid": str(max(sizes))} if key == "bids" else {"ask": str(min(sizes))}


def has_time(row: Any) -> bool:
    return any(map(_is_time, _cells(row)))


def is_record(node: Any) -> bool:
    """Whether it is one row, rather than an answer with rows of its own inside."""
    if isinstance(node, list):
        return all(_is_scalar(row) or (not has_time(row) and is_record(row)) for row in node[:_LOOKED_AT])
    if isinstance(node, dict) and node:
        arrays = [value for value in node.values() if not _is_scalar(value)]
        return not (_is_time(next(iter(node))) or any(map(_are_times, arrays))) and all(
            map(is_record, arrays)
        )
    return True


def tables_in(node: Any, around: JsonTable) -> Iterator[JsonTable]:
    if isinstance(node, list) and node:
        if all(map(is_record, node[:_LOOKED_AT])):
            yield replace(around, rows=tuple([row] if _is_scalar(row) else row for row in node))
        else:
            yield from chain.from_iterable(tables_in(child, around) for child in node)
    elif isinstance(node, dict) and node:
        around = _with_details(node, around)
        if rows := _keyed_rows(node) or _keyed_columns(node):
            yield replace(around, rows=rows)
        elif table := _named_arrays(node, around) or _parallel_arrays(node, around):
            yield table
        else:
            for key, child in node.items():
                is_ticker = key.isupper() or key.isdecimal()
                yield from tables_in(
                    child, replace(around, key=key, symbol=key if is_ticker else around.symbol)
                )


def _is_scalar(value: Any) -> bool:
    return type(value) in _SCALARS


def _cells(row: Any) -> Iterable[Any]:
    return flat(row).values() if isinstance(row, dict) else row if isinstance(row, list) else ()


def _is_time(value: Any) -> bool:
    return isinstance(value, str) and bool(_TIME.match(value))


def _are_times(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and _is_time(value[0]) and _is_time(value[-1])


def _with_details(node: Record, around: JsonTable) -> JsonTable:
    """Takes the symbol and the zone from an object's own fields, or from those of its "meta"."""
    groups = [
        node,
        *(child for key, child in node.items() if "meta" in key.lower() and isinstance(child, dict)),
    ]
    pair = {}
    for key, value in chain.from_iterable(islice(group.items(), 100) for group in groups):
        if value and isinstance(value, str):
            if side := _PAIR_SIDE.fullmatch(key_of(key)):
                pair[side[1] in ("to", "quote")] = value.strip()
            elif meaning_of(key).role == "symbol":
                around = replace(around, symbol=value.strip())
            elif "timezone" in key_of(key) and "/" not in (around.zone or ""):
                around = replace(around, zone=value)
    named = around.symbol or len(pair) < 2
    return around if named else replace(around, symbol=f"{pair[False]}/{pair[True]}")


def _keyed_rows(node: Record) -> tuple[Any, ...]:
    """{"2024-01-02": {"close": 5}}, or the same with a bare value or an array. pandas may key rows by number."""
    keys = list(islice(node, 3))
    if keys == ["0", "1", "2"]:
        return tuple([row] if _is_scalar(row) else row for row in node.values())
    if not all(map(_is_time, keys)) or not is_record(node[keys[0]]):
        return ()
    return tuple(
        {"time": time} | row
        if isinstance(row, dict)
        else [time, *row]
        if isinstance(row, list)
        else [time, row]
        for time, row in node.items()
    )


def _keyed_columns(node: Record) -> tuple[Any, ...]:
    """{"close": {"2024-01-02": 5}}, as pandas writes by default."""
    if not all(isinstance(column, dict) and column for column in node.values()):
        return ()
    firsts = [next(iter(column.items())) for column in node.values()]
    if not all((_is_time(key) or key.isdecimal()) and _is_scalar(value) for key, value in firsts):
        return ()
    timed = _is_time(firsts[0][0])
    rows: dict[str, Record] = {}
    for name, column in node.items():
        for key, value in column.items():
            rows.setdefault(key, {"time": key} if timed else {})[name] = value
    return tuple(rows.values())


def _named_arrays(node: Record, around: JsonTable) -> JsonTable | None:
    """{"columns": ["date", "close"], "data": [["2024-01-02", 5]]}, perhaps with pandas's "index"."""
    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    header = next((value for key, value in lists.items() if _HEADER_KEY.search(key)), None)
    arrays = [value for value in lists.values() if value is not header and isinstance(value[0], list)]
    if not header or not (rows := max(arrays, key=len, default=None)) or len(rows[0]) != len(header):
        return None
    names = [str(name.get("name", "") if isinstance(name, dict) else name) for name in header]
    if len(index := lists.get("index", ())) == len(rows) and all(isinstance(row, list) for row in rows):
        names, rows = ["index", *names], [[label, *row] for label, row in zip(index, rows, strict=True)]
    return replace(around, rows=tuple(rows), names=tuple(names))


def _parallel_arrays(node: Record, around: JsonTable) -> JsonTable | None:
    """{"t": [...], "c": [...]}. Yahoo keeps all but the times further down."""
    times = next(filter(_are_times, node.values()), None)
    columns = dict(_arrays_in(node, len(times))) if times else {}
    if len(columns) < 2:
        return None
    return replace(around, rows=tuple(map(list, zip(*columns.values(), strict=True))), names=tuple(columns))


def _arrays_in(node: Record, length: int) -> Iterator[tuple[str, list[Any]]]:
    for key, value in node.items():
        inner = value[0] if isinstance(value, list) and len(value) == 1 else value
        if isinstance(inner, dict) and "meta" not in key.lower():
            yield from _arrays_in(inner, length)
        elif isinstance(value, list) and len(value) == length and _is_scalar(value[0]):
            yield key, value
