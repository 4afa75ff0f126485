"""JSON and JSON Lines. A document is held in memory, while lines that are each one record are streamed."""

import codecs
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files.formats.json_shapes import (
    BOOK_CHANGE,
    JsonTable,
    flat,
    has_time,
    is_record,
    tables_in,
)
from regime_connectors.files.formats.streams import TableStream, csv_text, stream_of
from regime_connectors.files.parse.encoding import wide_encoding
from regime_connectors.files.parse.lines import MAX_LINE_BYTES
from regime_connectors.files.parse.words import PRICE_ROLES, meaning_of

MAX_JSON_BYTES = 2**28
MAX_JSON_VALUES = 20_000_000
MAX_JSON_DEPTH = 32
_SAMPLE_RECORDS = 1000
_NEXT_PAGE = re.compile(r"(?i)next_?(page|url|cursor|token).*|has_?more")
_COMPLAINT = re.compile(r"(?i)error.*|message|msg|note|information")
_SECRET = re.compile(r"\b(?=[a-zA-Z]*\d)(?=\d*[a-zA-Z])[^\W_]{16,}")  # an error may repeat the caller's key
# With lines of comment, and the fence of a pasted answer.
_SPACE = re.compile(r"(?:[\s\ufeff]++|(?://|```).*+)*+")
_START = re.compile(_SPACE.pattern + r'(\{\s*["}]|\[\s*([\[{\]]|("[^"]*"|[-\d.]+)\s*,))')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_ALL_BUT_MARKS = bytes(set(range(256)) - set(b'"[]{}'))


def is_json(head: bytes) -> bool:
    return bool(_START.match(head[:4096].decode(wide_encoding(head) or "utf-8", "replace")))


def json_streams(packed: TableStream, wanted: str | None) -> list[TableStream]:
    """One for each symbol that has a table of its own. `wanted` is the key above a table."""

    def in_utf8() -> IO[bytes]:
        encoding, file = wide_encoding(packed.open().read(4096)), packed.open()
        texts = codecs.iterdecode(iter(partial(file.read, 2**20), b""), encoding or "utf-8-sig", "replace")
        return stream_of(text.encode(errors="replace") for text in texts)

    top = [_record(line) for line in in_utf8().read(MAX_LINE_BYTES).split(b"\n", 20)[:20] if line.strip()]
    if len(top) > 1 and not isinstance(top[0], str) and all(map(is_record, top)):
        table = JsonTable(rows=(next(filter(has_time, top), top[0]),))
        return [_stream(packed, table, lambda: _records(packed.name, in_utf8()), _SAMPLE_RECORDS)]
    data = in_utf8().read(MAX_JSON_BYTES + 1)
    found = list(tables_in(document := _document(packed.name, data), JsonTable()))
    untimed = (table for table in found if table.has_numbers and table.key not in ("bids", "asks"))
    if not (tables := _joined([table for table in found if table.timed] or list(untimed))):
        text = data[:2000].decode(errors="replace")
        raise InputError(f"{packed.name} is JSON with no table in it: {_quoted(text)}")
    paged = isinstance(document, list) and found[0].key
    warnings = tuple(_missing_pages(packed.name, document if paged else [document]))
    keys = list(dict.fromkeys(table.key for table in tables))
    if wanted is not None and not (tables := [table for table in tables if table.key == wanted]):
        raise InputError(f"{packed.name} holds no {wanted!r}; --sheet is one of {', '.join(keys[:20])}")
    by_symbol: dict[str | None, list[JsonTable]] = {}
    are_markets = _are_markets(tables)
    for table in tables:
        by_symbol.setdefault(table.key if are_markets else table.symbol, []).append(table)
    streams: list[TableStream] = []
    for symbol, rivals in by_symbol.items():
        table = max(rivals, key=lambda table: (meaning_of(table.key).role in PRICE_ROLES, len(table.rows)))
        part = replace(
            packed,
            name=f"{packed.name}/{symbol}" if symbol and len(by_symbol) > 1 else packed.name,
            stem=symbol or packed.stem,
            zone=table.zone,
            remark=f"table {table.key!r} of {len(rivals)} (see --sheet)" if len(rivals) > 1 else "",
            warnings=() if streams else warnings,
        )
        streams.append(_stream(part, table, table.rows.__iter__, None))
    return streams


def _are_markets(tables: list[JsonTable]) -> bool:
    """Whether these are like tables under names that mean nothing else, such as bitcoin and ether."""
    shapes = {frozenset(row) if isinstance(row := table.rows[0], dict) else len(row) for table in tables}
    named = all(table.key and not table.symbol and not meaning_of(table.key).role for table in tables)
    return named and len(shapes) == 1 < len({table.key for table in tables})


def _quoted(text: str) -> str:
    return _SECRET.sub("...", " ".join(text[:2000].split()))[:300]


def _missing_pages(name: str, pages: list[Any]) -> Iterator[str]:
    answers = [(n, page) for n, page in enumerate(pages, 1) if isinstance(page, dict)]
    errors = (
        (n, k, page[k]) for n, page in answers if is_record(page) for k in page if _COMPLAINT.fullmatch(k)
    )
    for number, key, text in islice((error for error in errors if error[2]), 3):
        yield f"{name}: page {number} has no rows but says {key}: {_quoted(str(text))}"
    for key, value in answers[-1][1].items() if answers else ():
        if value and _NEXT_PAGE.fullmatch(key):
            yield f"{name}: {key} says that there are more pages; append them to the file, or pass them too"


def _joined(tables: list[JsonTable]) -> list[JsonTable]:
    """The pages of one answer make one table."""
    pages: dict[JsonTable, list[Any]] = {}
    for table in tables:
        pages.setdefault(replace(table, rows=()), []).extend(table.rows)
    return [replace(table, rows=tuple(rows)) for table, rows in pages.items()]


def _depth(data: bytes) -> int:
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _ALL_BUT_MARKS).replace(b'""', b""), np.uint8)
    in_text = np.logical_xor.accumulate(marks == ord('"'))
    brackets = marks[~in_text & (marks != ord('"'))]
    opening = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(opening.view(np.int8) * 2 - 1, dtype=np.int32).max(initial=0))


def _document(name: str, data: bytes) -> Any:
    """Several documents in a row are taken as a list."""
    if len(data) > MAX_JSON_BYTES or sum(map(data.count, b",[{")) > MAX_JSON_VALUES:
        raise InputError(
            f"{name} is over the limit of {MAX_JSON_BYTES // 2**20} MiB or {MAX_JSON_VALUES:,} values for one JSON "
            "document; save it with one record on each line, or as CSV"
        )
    if _depth(data) > MAX_JSON_DEPTH:
        raise InputError(f"{name} is JSON nested deeper than the limit of {MAX_JSON_DEPTH}")
    text, documents, place = data.decode(errors="replace"), [], 0
    try:
        while (space := _SPACE.match(text, place)) and space.end() < len(text):
            document, place = _DECODER.raw_decode(text, space.end())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: the JSON is damaged or cut short ({error.msg})"
        ) from error
    return documents[0] if len(documents) == 1 else documents


def _record(line: bytes) -> Any:
    """A line that holds no record comes back as text, for the reader to report."""
    text = line.decode(errors="replace").strip()
    shallow = line.count(b"[") + line.count(b"{") <= MAX_JSON_DEPTH or _depth(line) <= MAX_JSON_DEPTH
    try:
        return _DECODER.decode(text) if text.startswith(("[", "{")) and shallow else text
    except json.JSONDecodeError:
        return text


def _records(name: str, file: IO[bytes]) -> Iterator[Any]:
    while data := file.read(MAX_LINE_BYTES):
        if len(rest := file.readline(MAX_LINE_BYTES)) == MAX_LINE_BYTES:
            raise InputError(f"{name} has a line longer than the limit of {MAX_LINE_BYTES:,} bytes")
        if not (data := data + rest).isspace():
            yield from map(_record, data.splitlines())


def _stream(
    part: TableStream, table: JsonTable, rows: Callable[[], Iterable[Any]], sampled: int | None
) -> TableStream:
    """The columns are the fields of the first records, as many as are `sampled`."""
    names = list(table.names)
    if isinstance(table.rows[0], dict):
        records = (flat(row) for row in islice(rows(), sampled) if isinstance(row, dict))
        names = list(dict.fromkeys(chain.from_iterable(records)))
    known = set(names) - {BOOK_CHANGE}

    def line(row: Any) -> str:
        if isinstance(row, dict):
            cells = flat(row)
            if names and not known.issuperset(cells):
                _check_new_fields(part.name, cells.keys() - known)
                known.update(cells)
            # Binance and OANDA mark a candle that is still forming.
            if cells.get("x") is False or cells.get("complete") is False:
                return "\n"
            row = list(map(cells.get, names))
        elif not isinstance(row, list):
            row = [str(row)[:200]]
        return ",".join([csv_text(cell) if isinstance(cell, str) else "" for cell in row]) + "\n"

    def pieces() -> Iterator[bytes]:
        lines = map(line, chain([names] * bool(names), rows()))
        while batch := "".join(islice(lines, 50_000 // (len(names) + 5) + 1)):
            yield batch.encode(errors="replace")

    # Arrays may start with one of names.
    first = table.rows[0] if isinstance(table.rows[0], list) else ()
    named = bool(names) or all(isinstance(cell, str) and cell[:1].isalpha() for cell in first)
    return replace(part, open=lambda: stream_of(pieces()), header_rows=int(named))


def _check_new_fields(name: str, fields: set[str]) -> None:
    if BOOK_CHANGE in fields:
        raise InputError(
            f"{name} holds changes to an order book, but not its best bid and ask; use quotes or trades"
        )
    if late := sorted(field for field in fields if meaning_of(field).role in ("symbol", *PRICE_ROLES)):
        raise InputError(
            f"the field {late[0]!r} is in none of the first {_SAMPLE_RECORDS:,} records of {name}, but in later ones. "
            "Put each kind of record in a file of its own"
        )
