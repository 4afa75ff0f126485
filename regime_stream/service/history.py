"""A symbol's recent values, kept to fit a model on."""

import math
from array import array

import msgspec
import numpy as np

from regime_connectors.records import Kind, Ticks

# A busy market needs this many trades to fill enough bars; they take 16 bytes each.
MOST_BEFORE_FIT = 200_000
REFIT_WINDOW = 5000
PAGE = 128


def in_parts(ticks: Ticks, size: int) -> list[Ticks]:
    slices = [slice(start, start + size) for start in range(0, len(ticks.times), size)]
    return [
        msgspec.structs.replace(ticks, times=ticks.times[rows], values=ticks.values[rows]) for rows in slices
    ]


class _Page(msgspec.Struct, array_like=True):
    times: list[int]
    values: list[float]
    kind: Kind
    timed: bool


class History:
    """Saved in pages, so that one more value rewrites one page."""

    __slots__ = ("_saved_pages", "_unsaved_from", "kind", "timed", "times", "values")

    def __init__(self) -> None:
        self.times, self.values = array("q"), array("d")
        self.kind: Kind = "price"
        self.timed = True
        self._unsaved_from = self._saved_pages = 0

    def __len__(self) -> int:
        return len(self.times)

    def append(self, time: int, value: float, bar: int | None = None) -> None:
        """Given a bar, one entry stands for all the ticks in it, apart from the first of the series."""
        times, values = self.times, self.values
        same_bar = bar and len(times) > 1 and -times[-1] // bar == -time // bar
        if same_bar and math.isfinite(value + values[-1]):
            times[-1] = time
            values[-1] = value if self.kind == "price" else values[-1] + value
            self._unsaved_from = min(self._unsaved_from, len(times) - 1)
        else:
            times.append(time)
            values.append(value)

    def keep_last(self, count: int) -> None:
        excess = max(0, len(self) - count)
        del self.times[:excess], self.values[:excess]
        self._unsaved_from = 0

    def ticks(self, symbol: str, start: int = 0, stop: int | None = None) -> Ticks:
        times, values = np.array(self.times[start:stop], np.int64), np.array(self.values[start:stop])
        return Ticks(symbol, times, values, self.kind, self.timed)

    def changed_pages(self) -> list[tuple[int, bytes | None]]:
        """Those that differ since the last call. One that no longer exists has no body."""
        count = -(-len(self) // PAGE)
        first = self._unsaved_from // PAGE if self._unsaved_from < len(self) else count
        pages = [
            (n, self._page(n) if n < count else None) for n in range(first, max(count, self._saved_pages))
        ]
        self._unsaved_from, self._saved_pages = len(self), count
        return pages

    def load_page(self, body: bytes) -> None:
        page = msgspec.msgpack.decode(body, type=_Page)
        self.times.extend(page.times)
        self.values.extend(page.values)
        self.kind, self.timed = page.kind, page.timed
        self._unsaved_from = len(self)
        self._saved_pages += 1

    def _page(self, number: int) -> bytes:
        rows = slice(number * PAGE, (number + 1) * PAGE)
        page = _Page(self.times[rows].tolist(), self.values[rows].tolist(), self.kind, self.timed)
        return msgspec.msgpack.encode(page)
