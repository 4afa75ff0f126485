"""Simulated intraday markets with known hours and a known profile, built with pandas alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from regime_stream import Model

YEAR = 365.25 * 86400e9
MINUTE = 60 * 10**9
TRUTH = Model([[-150, 150], [300, -300]], [0, 0], [0.2, 0.5], states=["calm", "turbulent"])


class SimulatedMarket(NamedTuple):
    """Bars stamped with their ends. `sizes`, `z` and `states` are for the steps between them."""

    times: np.ndarray
    z: np.ndarray
    sizes: np.ndarray
    states: np.ndarray

    @property
    def prices(self):
        return 100 * np.exp(np.append(0, np.cumsum(self.z)))

    def write(self, path, rows=slice(None)):
        table = pd.DataFrame({"time": pd.to_datetime(self.times, utc=True), "close": self.prices})
        table[rows].to_csv(path, index=False)
        return path


def at(text, zone="America/New_York"):
    return pd.Timestamp(text, tz=zone).value


def smile(hours):
    """Busy at the open and towards the close."""
    return 0.7 + 1.5 * np.exp(-abs(hours - 9.5)) + 0.6 * np.exp(-abs(hours - 16))


def flat(hours):
    return np.ones(len(hours))


def market(
    first="2024-02-01",
    last="2024-12-01",
    zone="America/New_York",
    sessions=(("09:30", "16:00"),),
    minutes=15,
    shape=smile,
    night=3.0,
    seed=1,
):
    """Without sessions it never closes. A row after a night or a weekend has the size `night`."""
    local = pd.date_range(first, last, freq=f"{minutes}min", tz=zone, unit="ns")
    if sessions:
        rows = np.concatenate([local.indexer_between_time(*each, include_start=False) for each in sessions])
        local = local[np.sort(rows)]
        local = local[local.day_of_week < 5]
    times = local.asi8
    sizes = np.where(
        np.diff(times) > 360 * MINUTE, night, shape((local.hour + local.minute / 60).to_numpy()[1:])
    )
    path = TRUTH.simulate(np.full(len(sizes), minutes * MINUTE / YEAR), seed)
    return SimulatedMarket(times, path.z * sizes, sizes, path.states)
