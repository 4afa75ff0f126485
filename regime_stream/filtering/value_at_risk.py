"""Value at risk from a posterior in microseconds, for every message and backtest row.

The predictive distribution function is the posterior's mix of each state's own, so a table holds those as cubic
pieces. Tables stand at the model's usual step times powers of 2^(1/4). Between two of them, the quantile over
√horizon is taken as linear in √horizon, which is exact for a normal law with drift.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from threading import Lock

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.compiling import compiled
from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError
from regime_stream.filtering.forecast import checked_horizon
from regime_stream.filtering.return_law import LowerTail, Transform, moments
from regime_stream.kernels.limits import LONGEST_STEP, SHORTEST_STEP
from regime_stream.model import Model
from regime_stream.stepwise import horizon as stepwise

LEVEL = 0.99
MAX_BYTES = 64 * 2**20
"""For all tables together. One that is dropped is built again, to the same bits."""

_TAIL = 0.01
_TABLES_AN_OCTAVE = 4
_TOLERANCE = 1e-5
_MAX_PANELS = 1024
_MAX_POINTS = 1024
_MAX_HALVINGS = 50

Distribution = Callable[[Floats], Floats]
"""From points to the distribution function and the density, each as (point, state)."""


class ValueAtRisk:
    """The loss in log-return that is exceeded with chance 1 − LEVEL: minus `Forecast.quantile(0.01)`.

    The horizon is one step, however long. That matters only to a stepwise model, whose forecast cuts it up.
    """

    __slots__ = ("_blend", "_horizon", "_key", "_model", "_states", "_usual_step")

    def __init__(self, model: Model) -> None:
        self._model, self._key = model, (model.dynamics.key(), repr(model.stepwise))
        self._states = len(model.states)
        self._usual_step = model.step or 1 / 261
        self._horizon = math.nan

    def one(self, probabilities: Floats, horizon: float) -> float:
        """For one posterior, an array with shape (d,)."""
        if horizon != self._horizon:
            if type(horizon) is not float or not SHORTEST_STEP <= horizon <= LONGEST_STEP:
                horizon = checked_horizon(horizon)
            rung, lower_weight, upper_weight = _place(horizon, self._usual_step)
            self._blend = *self._tables(rung, upper_weight > 0), lower_weight, upper_weight
            self._horizon = horizon
        if len(probabilities) != self._states:
            raise DataError(f"probabilities: expected {self._states}, got {len(probabilities)}")
        return _loss(probabilities, *self._blend)

    def many(self, probabilities: ArrayLike, horizon: ArrayLike) -> Floats:
        """For posteriors with shape (n, d), and one horizon or one for each. The numbers are those of `one`."""
        rows = np.asarray(probabilities, dtype=np.float64)
        if rows.shape[1:] != (self._states,) or np.shape(horizon) not in ((), (len(rows),)):
            raise DataError(
                f"expected probabilities with shape (n, {self._states}) and one or n horizons, "
                f"got shapes {rows.shape} and {np.shape(horizon)}"
            )
        out = np.empty(len(rows))
        if len(rows):
            checked_horizon(np.min(horizon))
            checked_horizon(np.max(horizon))
            places = np.empty((len(rows), 3))
            _place_each(np.full(len(rows), horizon, dtype=np.float64), self._usual_step, places)
            for rung in np.unique(places[:, 0]).tolist():
                chosen = places[:, 0] == rung
                weights, losses = np.ascontiguousarray(places[chosen, 1:]), out[chosen]
                tables = self._tables(int(rung), bool(weights[:, 1].any()))
                _losses(rows[chosen], *tables, weights, losses)
                out[chosen] = losses
        return out

    def _tables(self, rung: int, both: bool) -> tuple[Floats, Floats]:
        return self._table(rung), self._table(rung + both)

    def _table(self, rung: int) -> Floats:
        key = self._key, self._usual_step, rung
        table = _shelf.tables.get(key)
        if table is None:
            table = _tabulate(self._model, self._usual_step * 2 ** (rung / _TABLES_AN_OCTAVE))
            _shelf.add(key, table)
        return table


class _Shelf:
    """The tables of every model, dropped oldest first. A look-up in an LRU cache would cost more than the rest."""

    def __init__(self) -> None:
        self.tables: dict[Hashable, Floats] = {}
        self.size = 0
        self._lock = Lock()

    def add(self, key: Hashable, table: Floats) -> None:
        with self._lock:
            if self.tables.setdefault(key, table) is table:
                self.size += table.nbytes
            while self.size > MAX_BYTES:
                self.size -= self.tables.pop(next(iter(self.tables))).nbytes


_shelf = _Shelf()


def _bracket(mean: Floats, deviation: Floats) -> Floats:
    """Every quantile lies between these, by Cantelli's inequality."""
    return np.array([(mean - deviation / _TAIL**0.5).min(), (mean + 2 * deviation * _TAIL**0.5).max()])


def _inverted(dynamics: Dynamics, h: float) -> tuple[Floats, Distribution]:
    starts = np.eye(len(dynamics.drift))
    ends = _bracket(*moments(dynamics, starts, h))
    transform, tilt = Transform(dynamics, starts, h), -4 / np.ptp(ends)
    for _ in range(400):
        if transform.log_at(tilt).max() - tilt * (ends[1] - transform.centre) < 4:
            break
        tilt /= 2
    tail = LowerTail(transform, tilt, tolerance=_TOLERANCE * _TAIL, max_panels=_MAX_PANELS)
    return ends, lambda x: tail.at(x)[[1, 0]]


def _closed_form(model: Model, h: float) -> tuple[Floats, Distribution]:
    law = model.ladders.law(h)
    return _bracket(*stepwise.moments(law, np.eye(len(model.states)))), partial(stepwise.distribution, law)


def _tabulate(model: Model, h: float) -> Floats:
    """Rows of x, then each state's distribution function at x, then each state's density."""
    ends, distribution = _closed_form(model, h) if model.stepwise else _inverted(model.dynamics, h)

    def rows_at(x: Floats) -> Floats:
        return np.column_stack([x, *distribution(x)])

    chances, densities = slice(1, 1 + len(model.states)), slice(1 + len(model.states), None)
    found = [rows_at(ends)]
    left, right = found[0][:1], found[0][1:]
    for _ in range(_MAX_HALVINGS):
        middle, width = rows_at((left[:, 0] + right[:, 0]) / 2), right[:, :1] - left[:, :1]
        found.append(middle)
        rise, tangents = (right - left)[:, chances], width * np.array([left, middle, right])[..., densities]
        miss = np.abs((left - middle)[:, chances] + rise / 2 + (tangents[0] - tangents[2]) / 8)
        miss += np.abs(1.5 * rise - (tangents[0] + tangents[2]) / 4 - tangents[1]) / 4
        rough = (miss > _TOLERANCE * (_TAIL + middle[:, chances])).any(axis=1)
        rough &= (right[:, chances].max(axis=1) >= _TAIL) & (left[:, chances].min(axis=1) <= _TAIL)
        if not rough.any() or sum(map(len, found)) + 2 * rough.sum() > _MAX_POINTS:
            break
        left, right = np.r_[left[rough], middle[rough]], np.r_[middle[rough], right[rough]]
    table = np.concatenate(found)
    return table[np.argsort(table[:, 0])]


@compiled
def _place(horizon: float, usual_step: float) -> tuple[int, float, float]:
    """The table at or below the horizon, and the weights of its quantile and of the next table's."""
    height = _TABLES_AN_OCTAVE * math.log2(horizon / usual_step)
    rung = math.floor(height + 1e-9)
    root, next_root = 2 ** ((height - rung) / (2 * _TABLES_AN_OCTAVE)), 2 ** (1 / (2 * _TABLES_AN_OCTAVE))
    share = (root - 1) / (next_root - 1) if height - rung > 1e-9 else 0.0
    return rung, (1 - share) * root, share * root / next_root


@compiled
def _place_each(horizons: Floats, usual_step: float, out: Floats) -> None:
    for n in range(len(horizons)):
        out[n, 0], out[n, 1], out[n, 2] = _place(horizons[n], usual_step)


@compiled
def _mixed(probabilities: Floats, table: Floats, row: int, first: int) -> float:
    total = 0.0
    for state in range(len(probabilities)):
        total += probabilities[state] * table[row, first + state]
    return total


@compiled
def _quantile(probabilities: Floats, table: Floats) -> float:
    low, high = 0, len(table) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if _mixed(probabilities, table, middle, 1) < _TAIL:
            low = middle
        else:
            high = middle
    width, densities = table[high, 0] - table[low, 0], 1 + len(probabilities)
    start = _mixed(probabilities, table, low, 1) - _TAIL
    rise = _mixed(probabilities, table, high, 1) - _TAIL - start
    slope = width * _mixed(probabilities, table, low, densities)
    cubic = slope + width * _mixed(probabilities, table, high, densities) - 2 * rise
    square = rise - slope - cubic
    # Newton's method on the cubic, halving the bracket whenever it would leave it.
    t, left, right = 0.5, 0.0, 1.0
    for _ in range(40):
        value = start + t * (slope + t * (square + t * cubic))
        left, right = (t, right) if value < 0 else (left, t)
        step = value / (slope + t * (2 * square + 3 * t * cubic))
        t = t - step if left <= t - step <= right else (left + right) / 2
        if abs(step) < 1e-7:
            break
    return table[low, 0] + t * width


@compiled
def _loss(
    probabilities: Floats, lower: Floats, upper: Floats, lower_weight: float, upper_weight: float
) -> float:
    quantile = lower_weight * _quantile(probabilities, lower)
    if upper_weight > 0:
        quantile += upper_weight * _quantile(probabilities, upper)
    return -quantile


@compiled
def _losses(probabilities: Floats, lower: Floats, upper: Floats, weights: Floats, out: Floats) -> None:
    for n in range(len(out)):
        out[n] = _loss(probabilities[n], lower, upper, weights[n, 0], weights[n, 1])
