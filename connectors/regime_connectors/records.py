"""What every source yields. Times are integer nanoseconds since 1970, UTC."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import msgspec

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Kind = Literal["price", "log_return"]
Stamps = Literal["start", "end"]


class Observation(msgspec.Struct, frozen=True, gc=False):
    """One price or log-return. `id` is the feed's own, for recognising repeats.

    `high`, `low` and `volume` cover the time since the symbol's last observation, where the feed gives them.
    The fields after them are those of `Ticks`.
    """

    symbol: str
    time: int
    value: float
    kind: Kind = "price"
    id: int | str | None = None
    high: float | None = None
    low: float | None = None
    volume: float | None = None
    roll: bool = False
    stamps: Stamps | None = None
    length: int | None = None
    zone: str | None = None


class Ticks(msgspec.Struct, frozen=True):
    """Consecutive observations of one symbol, oldest first. A NaN value is a missing one.

    A series without timestamps has `timed` false, and `times` then counts its rows from 0.

    Attributes:
        highs, lows: each row's extremes, adjusted as its price is; NaN where a row has none.
        volumes: how much was traded in each row; NaN where that isn't known.
        stamps: which end of its row a time is, where the source tells. A trade's or a quote's is its "end".
        zone: the time zone that the source's own times were in, where it names one.
        length: a candle's length in nanoseconds, where the rows are candles. A month counts as 31 days.
        rolls: whether each price is of another futures contract than the price before it.
        rows: each row's place in the input, from 0 below the header, if the reader was asked to number them.
        place: tells where a file has the row with a given time, such as "line 22", or "" if it has none.
    """

    symbol: str
    times: NDArray[np.int64]
    values: NDArray[np.float64]
    kind: Kind = "price"
    timed: bool = True
    highs: NDArray[np.float64] | None = None
    lows: NDArray[np.float64] | None = None
    volumes: NDArray[np.float64] | None = None
    stamps: Stamps | None = None
    zone: str | None = None
    length: int | None = None
    rolls: NDArray[np.bool_] | None = None
    rows: NDArray[np.int64] | None = None
    place: Callable[[int], str] | None = None

    def select(self, rows: Any) -> Ticks:
        """The rows that a slice, a mask or an array of indices picks."""
        columns = {name: getattr(self, name) for name in ROW_FIELDS}
        picked = {name: column[rows] for name, column in columns.items() if column is not None}
        return msgspec.structs.replace(self, **picked)

    def observations(self) -> list[Observation]:
        """The same rows one by one."""
        count = len(self.times)
        extremes = (
            [None] * count if column is None else [None if x != x else x for x in column.tolist()]
            for column in (self.highs, self.lows, self.volumes)
        )
        rolls = [False] * count if self.rolls is None else self.rolls.tolist()
        symbol, kind, stamps, length, zone = self.symbol, self.kind, self.stamps, self.length, self.zone
        rows = zip(self.times.tolist(), self.values.tolist(), *extremes, rolls, strict=True)
        return [
            Observation(symbol, time, value, kind, None, high, low, volume, roll, stamps, length, zone)
            for time, value, high, low, volume, roll in rows
        ]

    @staticmethod
    def joined(parts: Sequence[Ticks]) -> Ticks:
        """Consecutive parts of one series, which all have the same fields."""
        import numpy as np

        names = [name for name in ROW_FIELDS if getattr(parts[0], name) is not None]
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return msgspec.structs.replace(parts[0], **columns)


ROW_FIELDS = ("times", "values", "highs", "lows", "volumes", "rolls", "rows")
