"""The state and the log-return at a horizon, given what is known now."""

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError, ModelError
from regime_stream.filtering.return_law import LowerTail, Transform, moments
from regime_stream.kernels.limits import LONGEST_STEP, SHORTEST_STEP
from regime_stream.kernels.transition import log_transition
from regime_stream.model import Model, checks
from regime_stream.stepwise import horizon as stepwise
from regime_stream.stepwise.law import Ladders

_WORST_RELATIVE_ERROR = 1e-4
_MAX_PANELS = 8192
_MAX_STEPS = 10**8
_TILT_RATIO = 2**0.25


class Forecast:
    """The predictive law of the state `horizon` from now, and of the log-return up to then.

    Every figure is of the log-return over the whole horizon, not a rate a year, and a loss is negative. Switches,
    jumps and moves at a switch are all included. The parameters are taken as known. For a stepwise model
    the horizon is cut into the nearest whole number of its usual steps.

    Args:
        model: the parameters, in the same unit of time as `horizon`.
        probabilities: the chance of each state now.
        horizon: how far ahead, above zero.
        scale: the usual size of a move over this horizon against an average one, as in a message's `horizon_scale`.
    """

    def __init__(self, model: Model, probabilities: ArrayLike, horizon: float, scale: float = 1.0) -> None:
        try:
            self._start = checks.distribution("probabilities", probabilities, len(model.states))
        except ModelError as error:
            raise DataError(str(error)) from None
        self.horizon = checked_horizon(horizon)
        if not (isinstance(scale, Real) and 0 < scale < math.inf):
            raise DataError(f"scale: expected a number above zero, got {scale!r:.80}")
        self._model: Model = model
        self._scale: float = float(scale)
        self._tails: dict[float, tuple[float, float]] = {}

    @cached_property
    def probabilities(self) -> Floats:
        """The chance of each state at the horizon, with shape (d,)."""
        return self._start @ np.exp(log_transition(self._model.generator, self.horizon))

    @property
    def mean(self) -> float:
        """The mean of the log-return."""
        return float(self._moments[0][0]) * self._scale

    @property
    def volatility(self) -> float:
        """The standard deviation of the log-return."""
        return float(self._moments[1][0]) * self._scale

    def quantile(self, q: ArrayLike) -> Any:
        """The log-return that is undershot with chance q. An array of q gives an array."""
        return self._for_each(q, 0)

    def expected_shortfall(self, q: ArrayLike) -> Any:
        """The mean log-return, given that it is below `quantile(q)`. An array of q gives an array."""
        return self._for_each(q, 1)

    def __repr__(self) -> str:
        fields = f"probabilities={self.probabilities}, mean={self.mean:.6g}, volatility={self.volatility:.6g}"
        return f"Forecast(horizon={self.horizon:g}, {fields})"

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        if not self._model.stepwise:
            return moments(self._model.dynamics, self._start[None], self.horizon)
        law = self._model.ladders.law(self.horizon / self._steps)
        return stepwise.moments(law, self._start[None], self._steps)

    @cached_property
    def _steps(self) -> int:
        steps = max(1, round(self.horizon / (self._model.step or self.horizon)))
        if steps > _MAX_STEPS:
            raise DataError(f"horizon: {self.horizon:g} is over {_MAX_STEPS:,} of the model's usual steps")
        return steps

    def _transform(self, dynamics: Dynamics) -> Any:
        if not self._model.stepwise:
            return Transform(dynamics, self._start[None], self.horizon)
        ladders = Ladders.of(dynamics, **self._model.stepwise)
        return stepwise.StepsTransform(ladders, self._start[None], self.horizon, self._steps)

    def _for_each(self, q: ArrayLike, field: int) -> Any:
        chances = np.asarray(q)
        if chances.dtype.kind not in "iuf" or not ((chances > 0) & (chances < 1)).all():
            raise DataError(f"q: expected a chance between 0 and 1, such as 0.01, got {q!r:.80}")
        values = [self._tail(chance)[field] * self._scale for chance in chances.ravel().tolist()]
        return np.reshape(values, chances.shape) if chances.ndim else values[0]

    def _tail(self, q: float) -> tuple[float, float]:
        if q not in self._tails:
            if q <= 0.5:
                x, shortfall = self._lower_tail(self._model.dynamics, q)
            else:
                x, shortfall = self._lower_tail(_mirrored(self._model.dynamics), 1 - q)
                x, shortfall = -x, (self.mean / self._scale + (1 - q) * shortfall) / q
            self._tails[q] = x, shortfall
        return self._tails[q]

    def _lower_tail(self, dynamics: Dynamics, q: float) -> tuple[float, float]:
        """The quantile and the mean below it."""
        from scipy.optimize import brentq

        transform = self._transform(dynamics)
        tilt, below = _best_chernoff_bound(transform, q, -self._scale / self.volatility)
        tail = LowerTail(transform, tilt, tolerance=max(1e-9 * q, 1e-14), max_panels=_MAX_PANELS)

        def surplus(x: float) -> float:
            return float(tail.at(np.array([x]))[1, 0, 0]) / q - 1

        # Rounding grows with x, so the quantile is approached from the left.
        for x in (below - np.arange(1, 41) / tilt).tolist():
            if surplus(x) > 0:
                if surplus(below) < 0:
                    least = dynamics.sigma.min() * math.sqrt(self.horizon)
                    point = np.array([brentq(surplus, below, x, xtol=1e-13 * least, maxiter=500)])
                    if tail.error(point)[0, 0] < _WORST_RELATIVE_ERROR * q:
                        return float(point[0]), float(point[0] - tail.at(point)[2, 0, 0] / q)
                break
            below = x
        raise DataError(
            f"q: a tail of {q:g} over a horizon of {self.horizon:g} can't be computed accurately, because this "
            "model's drifts or jumps dwarf its smallest σ there; try a less extreme q or another horizon"
        )


def checked_horizon(horizon: Any) -> float:
    given = np.asarray(horizon)
    if given.ndim or given.dtype.kind not in "iuf" or not SHORTEST_STEP <= float(given) <= LONGEST_STEP:
        raise DataError(
            f"horizon: expected a number above zero, in the model's unit of time, got {horizon!r:.80}"
        )
    return float(given)


def _mirrored(dynamics: Dynamics) -> Dynamics:
    return dynamics._replace(
        drift=-dynamics.drift, jump_mean=-dynamics.jump_mean, switch_move=-dynamics.switch_move
    )


def _best_chernoff_bound(transform: Transform, q: float, tilt: float) -> tuple[float, float]:
    """The tilt whose lower bound on the quantile is highest, and that bound, which has one peak."""

    def bound(tilt: float) -> float:
        return (float(transform.log_at(tilt)[0]) - math.log(q)) / tilt

    best = bound(tilt)
    for ratio in (1 / _TILT_RATIO, _TILT_RATIO):
        for _ in range(1000):
            trial = bound(tilt * ratio)
            if trial <= best and best > -math.inf:
                break
            tilt, best = tilt * ratio, trial
    return tilt, transform.centre + best
