"""What every source yields. Times are integer nanoseconds since 1970, UTC."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import msgspec

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Kind = Literal["price", "log_return"]


class Observation(msgspec.Struct, frozen=True, gc=False):
    """One price or log-return. `id` is the feed's own, for recognising repeats."""

    symbol: str
    time: int
    value: float
    kind: Kind = "price"
    id: int | str | None = None


class Ticks(msgspec.Struct, frozen=True):
    """Consecutive observations of one symbol, oldest first. A NaN value is a missing one.

    A series without timestamps has `timed` false, and `times` then counts its rows from 0.
    """

    symbol: str
    times: NDArray[np.int64]
    values: NDArray[np.float64]
    kind: Kind = "price"
    timed: bool = True
