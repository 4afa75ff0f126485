"""One symbol's recent path, packed so that ten thousand symbols fit in a few tens of megabytes."""

import math
import struct
from functools import lru_cache
from typing import Any

from regime_stream.monitoring.reading import Reading


@lru_cache(maxsize=32)
def _layout(regime_count: int) -> struct.Struct:
    """Time, price or NaN, log-return, drift, the regime's rank, and each regime's probability."""
    return struct.Struct(f"<ddffH{regime_count}e")


class RecentPath:
    """The latest messages' numbers, the oldest dropped first."""

    __slots__ = ("_layout", "_packed", "regimes")

    def __init__(self, regimes: tuple[str, ...]) -> None:
        self.regimes = regimes
        self._layout = _layout(len(regimes))
        self._packed = bytearray()

    def append(self, reading: Reading, most_bytes: int) -> None:
        self._packed += self._layout.pack(
            reading.time.timestamp(),
            reading.price or math.nan,
            reading.log_return or 0.0,
            reading.drift,
            self.regimes.index(reading.regime),
            *reading.regimes.values(),
        )
        if len(self._packed) > most_bytes:
            self.trim(most_bytes)

    def trim(self, most_bytes: int) -> None:
        size = self._layout.size
        del self._packed[: -max(most_bytes // size, 1) * size]

    def forget_from(self, time: float) -> None:
        size = self._layout.size
        while self._packed and self._layout.unpack(self._packed[-size:])[0] >= time:
            del self._packed[-size:]

    def columns(self) -> dict[str, Any]:
        time, price, log_return, drift, rank, *probabilities = zip(
            *self._layout.iter_unpack(self._packed), strict=True
        )
        return {
            "regimes": self.regimes,
            "time": time,
            "price": price,
            "log_return": log_return,
            "drift": drift,
            "rank": rank,
            "probabilities": probabilities,
        }
