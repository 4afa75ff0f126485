"""What every source yields. Times are integer nanoseconds since 1970, UTC."""

from __future__ import annotations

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
    """

    symbol: str
    time: int
    value: float
    kind: Kind = "price"
    id: int | str | None = None
    high: float | None = None
    low: float | None = None
    volume: float | None = None


class Ticks(msgspec.Struct, frozen=True):
    """Consecutive observations of one symbol, oldest first. A NaN value is a missing one.

    A series without timestamps has `timed` false, and `times` then counts its rows from 0.

    Attributes:
        highs, lows: each row's extremes, adjusted as its price is; NaN where a row has none.
        volumes: how much was traded in each row; NaN where that isn't known.
        stamps: which end of its row a time is, where the source tells. A trade's or a quote's is its "end".
        zone: the time zone that the source's own times were in, where it names one.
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

    def select(self, rows: Any) -> Ticks:
        """The rows that a slice, a mask or an array of indices picks."""
        columns = {name: getattr(self, name) for name in ROW_FIELDS}
        picked = {name: column[rows] for name, column in columns.items() if column is not None}
        return msgspec.structs.replace(self, **picked)


ROW_FIELDS = ("times", "values", "highs", "lows", "volumes")
