"""One symbol's recent path, packed so that ten thousand symbols fit in a few tens of megabytes."""

import math
import struct
from functools import lru_cache

import numpy as np

from regime_stream.charts.curves import Curves, realised_volatility
from regime_stream.monitoring.reading import Reading

_LARGEST_SIZE = 1e30  # for 32 bits to hold
_SIZE_OFFSET = struct.calcsize("<ddf")


@lru_cache(maxsize=32)
def _layout(regime_count: int) -> struct.Struct:
    """Of a row, in the order of `RecentPath.append`."""
    return struct.Struct(f"<dd6fH{regime_count}e")


class RecentPath:
    """The latest messages' numbers, the oldest dropped first."""

    __slots__ = ("_layout", "_packed", "regimes")

    def __init__(self, regimes: tuple[str, ...]) -> None:
        self.regimes = regimes
        self._layout = _layout(len(regimes))
        self._packed = bytearray()

    def append(self, reading: Reading, most_bytes: int) -> None:
        size, end = self._layout.size, len(self._packed)
        for start in range(max(end - reading.withdraws * size, 0), end, size):
            struct.pack_into("<f", self._packed, start + _SIZE_OFFSET, math.nan)
        self._packed += self._layout.pack(
            reading.time.timestamp(),
            reading.price or math.nan,
            reading.log_return or 0.0,
            _size(reading),
            reading.volatility,
            reading.drift,
            math.nan if reading.drift_error is None else reading.drift_error,
            math.nan if reading.value_at_risk is None else reading.value_at_risk,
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

    def curves(self, variance_factor: float = 1.0) -> Curves:
        table = np.array(list(self._layout.iter_unpack(self._packed)))
        times, prices, z, sizes, volatility, drift, drift_error, risk, rank = table.T[:9]
        return Curves(
            times=np.round(times * 1000),
            timed=True,
            regimes=self.regimes,
            regime=rank.astype(int),
            chances=table[:, 9:],
            prices=prices,
            z=z,
            volatility=volatility,
            realised=realised_volatility(sizes**2 * variance_factor),
            drift=drift,
            drift_error=drift_error,
            prior_value_at_risk=np.append(np.nan, risk[:-1]),
        )


def _size(reading: Reading) -> float:
    """The return's as a volatility, without the time of day."""
    if reading.log_return is None or reading.dt is None or reading.dt <= 0:
        return math.nan
    return min(abs(reading.log_return) / reading.scale / math.sqrt(reading.dt), _LARGEST_SIZE)
