"""A symbol's recent rows, kept to fit a model on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from struct import Struct
from typing import Any, ClassVar

import msgspec
import numpy as np

from regime_connectors.records import Kind, Stamps, Ticks
from regime_stream.timing.bars import NO_TIME, Bars

PAGE = 128


class _Page(msgspec.Struct, array_like=True):
    """So many rows, as they are saved."""

    rows: bytes
    kind: Kind
    timed: bool
    source: tuple[Stamps | None, int | None, str | None] = (None, None, None)


class History:
    """Rows of numbers that are saved in pages, so that one more row rewrites one page."""

    __slots__ = ("_rows", "_saved_rows", "_unsaved_from", "kind", "source", "timed")
    _ROW: ClassVar[Struct]
    _TIME: ClassVar[int]  # its column

    def __init__(self) -> None:
        self._rows = bytearray()
        self.kind: Kind = "price"
        self.timed = True
        self.source: tuple[Stamps | None, int | None, str | None] = (
            None,
            None,
            None,
        )  # stamps, length and zone
        self._unsaved_from = self._saved_rows = 0

    def __len__(self) -> int:
        return len(self._rows) // self._ROW.size

    def append(self, row: Sequence[Any]) -> None:
        self._rows += self._ROW.pack(*row)

    def extend(self, columns: Sequence[Any]) -> None:
        self._rows += np.rec.fromarrays(columns, dtype=self._dtype()).tobytes()

    def pop(self) -> tuple[Any, ...]:
        """Take the last row off."""
        row = self._ROW.unpack(self._rows[-self._ROW.size :])
        self.keep_first(len(self) - 1)
        return row

    def keep_first(self, count: int) -> None:
        del self._rows[max(count, 0) * self._ROW.size :]
        self._unsaved_from = min(self._unsaved_from, len(self))

    def keep_before(self, time: int) -> None:
        self.keep_first(int(np.searchsorted(self._columns()[self._TIME], time)))

    def keep_last(self, count: int) -> None:
        if (excess := len(self) - count) > 0:
            del self._rows[: excess * self._ROW.size]
            self._unsaved_from = 0

    def changed_pages(self) -> list[tuple[int, bytes | None]]:
        """Those that differ since the last call. One that no longer exists has no body."""
        first, rows, saved = self._unsaved_from, len(self), self._saved_rows
        self._unsaved_from = self._saved_rows = rows
        numbers = () if first == rows == saved else range(first // PAGE, -(-max(rows, saved) // PAGE))
        return [(number, self._page(number) if number * PAGE < rows else None) for number in numbers]

    def load_page(self, body: bytes) -> None:
        fields = msgspec.msgpack.decode(body, type=list)
        if isinstance(fields[0], list):  # format 1, which held times and values alone
            times, values, self.kind, self.timed = fields
            self._add_format_1(times, values)
        else:
            page = msgspec.convert(fields, _Page)
            self._rows += page.rows
            self.kind, self.timed, self.source = page.kind, page.timed, page.source
        self._unsaved_from = self._saved_rows = len(self)

    def _add_format_1(self, times: list[int], values: list[float]) -> None:
        raise NotImplementedError

    def _page(self, number: int) -> bytes:
        size = PAGE * self._ROW.size
        rows = bytes(self._rows[number * size : (number + 1) * size])
        return msgspec.msgpack.encode(_Page(rows, self.kind, self.timed, self.source))

    def _dtype(self) -> np.dtype:
        return np.dtype(",".join(f"<{code}" for code in self._ROW.format[1:]))

    def _columns(self, start: int = 0, stop: int | None = None) -> list[Any]:
        table = np.frombuffer(self._rows, self._dtype())[start:stop]
        return [table[name].copy() for name in table.dtype.names or ()]


class TickHistory(History):
    """The time, value, high, low, volume and roll of the observations that a first fit waits for."""

    __slots__ = ()
    _ROW, _TIME = Struct("<qdddd?"), 0

    def ticks(self, symbol: str, start: int = 0, stop: int | None = None) -> Ticks:
        times, values, highs, lows, volumes, rolls = self._columns(start, stop)
        stamps, length, zone = self.source
        return Ticks(
            symbol, times, values, self.kind, self.timed, highs, lows, volumes, stamps, zone, length, rolls
        )

    def rescale(self, factor: float) -> None:
        """Multiply the prices."""
        times, *prices, volumes, rolls = self._columns()
        self.keep_first(0)
        self.extend([times, *(column * factor for column in prices), volumes, rolls])

    def _add_format_1(self, times: list[int], values: list[float]) -> None:
        for time, value in zip(times, values, strict=True):
            self.append((time, value, math.nan, math.nan, math.nan, False))


class BarHistory(History):
    """The bars that a tracker has filtered, for a refit."""

    __slots__ = ()
    _ROW, _TIME = Struct("<qqqdddd"), 1

    def bars(self, start: int = 0, stop: int | None = None) -> Bars:
        return Bars(*self._columns(start, stop))

    def _add_format_1(self, times: list[int], values: list[float]) -> None:
        starts = [int(self.bars(-1).ends[0]) if len(self) else NO_TIME, *times]
        for start, end, z in zip(starts, times, values, strict=False):
            self.append((start, end, 1, z, 1.0, math.nan, math.nan))
