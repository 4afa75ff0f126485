"""The data as the search sees them: rounded to a few hundred values, so that K is worked out for those alone."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.fitting.naming import CALM_SHARE, TURBULENT_SHARE
from regime_stream.stepwise.ranges import log_sizes

Indices = NDArray[np.int64]

_GRID = 0.05
_STEP_RATIO = 2.5
_FEWEST_FOR_A_SIZE = 50
# In usual sizes. Past it a return says no more about the parameters, and could only overflow.
_LARGEST_SHOCK = 1e4


class StepClass(NamedTuple):
    """Steps of about one length, and the distinct rounded returns over them."""

    dt: float
    z: Floats


class Rounded(NamedTuple):
    """In units of `scale` and `step`. Missing returns are left out.

    A row of `rows` has a return's class, its place among all classes' returns, and its place in `sizes`, which are
    log sizes over a step of one. A missing range has the place after the last. `low_day` and `high_day` are
    the logs of a day's mean size of return where calm days end and where turbulent ones begin.
    """

    scale: float
    step: float
    classes: list[StepClass]
    sizes: Floats
    rows: Indices
    zero_share: float
    steps_per_day: float
    low_day: float
    high_day: float

    @classmethod
    def of(cls, z: Floats, dt: Floats, true_range: Floats, steps_per_day: float) -> "Rounded":
        seen = ~np.isnan(z)
        z, dt, true_range = z[seen], dt[seen], true_range[seen]
        step = float(np.quantile(dt, 0.5, method="lower"))
        roots = np.sqrt(dt / step)
        shocks = z / roots
        if not np.ptp(shocks) > max(1e-9 * np.abs(shocks).max(), 1e-25):
            raise DataError("z: the returns never vary, so there is no volatility to fit")
        zeros = shocks == 0
        least, most = np.quantile(np.abs(shocks[~zeros]), [0.1, 0.98])
        # An unchanged price moved by less than a tick. Taken as exact, zeros would draw a rung down to nothing.
        shocks[zeros] = least * (np.arange(1, zeros.sum() + 1) * (math.sqrt(5) - 1) / 2 % 1 - 0.5)
        scale = 1.1 * float(np.minimum(np.abs(shocks), most).mean())
        shocks = (shocks / scale).clip(-_LARGEST_SHOCK, _LARGEST_SHOCK)

        rows = np.empty((len(z), 3), dtype=np.int64)
        _, rows[:, 0] = np.unique(np.round(np.log(dt / step) / math.log(_STEP_RATIO)), return_inverse=True)
        classes: list[StepClass] = []
        for number in range(rows[:, 0].max() + 1):
            members = rows[:, 0] == number
            length = float(dt[members].mean() / step)
            values, places = _rounded(shocks[members])
            rows[members, 1] = places + sum(len(earlier.z) for earlier in classes)
            classes.append(StepClass(length, values * math.sqrt(length)))

        logs = log_sizes(z, true_range) - np.log(scale * roots)
        usable = ~np.isnan(logs)
        sizes, rows[usable, 2] = _rounded(logs[usable])
        rows[~usable, 2] = len(sizes)
        return cls(
            scale,
            step,
            classes,
            sizes,
            rows,
            float(zeros.mean()),
            steps_per_day,
            *_day_sizes(shocks, steps_per_day),
        )

    @property
    def range_count(self) -> int:
        return int((self.rows[:, 2] < len(self.sizes)).sum())


def _day_sizes(shocks: Floats, steps_per_day: float) -> list[float]:
    window = min(max(round(steps_per_day), _FEWEST_FOR_A_SIZE), len(shocks))
    sums = np.r_[0, np.cumsum(np.minimum(np.abs(shocks), np.quantile(np.abs(shocks), 0.995)))]
    sizes = np.quantile(sums[window:] - sums[:-window], [CALM_SHARE, 1 - TURBULENT_SHARE]) / window
    return np.log(np.maximum(sizes, 0.01)).tolist()


def _rounded(values: Floats) -> tuple[Floats, Indices]:
    """The mean of the values in each cell of a grid that widens away from zero, and each value's cell."""
    _, cells = np.unique(np.round(np.arcsinh(values) / _GRID), return_inverse=True)
    return np.bincount(cells, values) / np.bincount(cells), cells
