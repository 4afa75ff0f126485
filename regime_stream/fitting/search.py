"""From starting points to the maximum of the likelihood, with its curvature."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.fitting import optimiser
from regime_stream.fitting.errors import OutOfReach
from regime_stream.fitting.forms import ModelForm
from regime_stream.fitting.likelihood import Likelihood
from regime_stream.fitting.likelihood.spacing import USUAL_NODES
from regime_stream.fitting.optimiser import Trial
from regime_stream.fitting.parameters import Parameters

# Gains in log-likelihood: to stop comparing starts at, to stop at, and the most that counts as converged.
_ROUGHLY, _CLOSELY, _CONVERGED = 3e-3, 1e-6, 0.01
_ACCURATE = 1e-4
_MOST_RESTARTS = 3
_UNEVEN = 1e-6
_TINY_STEP = 1e-30


class Peak(NamedTuple):
    """In standard units. `pinned` marks the parameters on a bound, which `covariance` takes as known."""

    point: Floats
    log_likelihood: float
    covariance: Floats
    pinned: NDArray[np.bool_]
    converged: bool
    accurate: bool
    filtered: Floats


def with_slopes(function: Callable[[Any], Any], point: Floats) -> Any:
    """`function` at complex points whose imaginary parts carry its exact slope in each coordinate."""
    return function(point + 1j * _TINY_STEP * np.eye(len(point)))


def slopes_in(values: Any) -> Floats:
    return values.imag / _TINY_STEP


class Objective:
    """Minus the log-likelihood at a point of the search, and its gradient."""

    def __init__(self, form: ModelForm, nodes: int = USUAL_NODES, evened: bool = False) -> None:
        self._form = form
        sample = form.sample.evened() if evened else form.sample
        # One state without jumps has nothing to happen within a step.
        method = "discrete" if form.states == 1 and not form.options.jumps else form.options.method
        self.likelihood = Likelihood(sample, form.states, method, form.initial, nodes)
        self.doubt = 0.0

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        form = self._form
        values: Mapping[str, Any] = form.parameters.values(point)
        try:
            value, gradient, self.doubt = self.likelihood(form.process(values))
        except OutOfReach:
            return np.inf, np.zeros(len(point))
        moved = form.process(with_slopes(form.parameters.values, point))
        jacobian = np.concatenate([moved.generator.reshape(len(point), form.states**2), *moved[1:]], axis=1)
        slope = slopes_in(jacobian) @ np.concatenate([gradient.generator.ravel(), *gradient[1:]])
        if not np.isfinite(value + slope.sum()):
            return np.inf, np.zeros(len(point))
        return -value, -slope


def highest_peak(form: ModelForm, points: list[Floats]) -> Peak:
    objective, bounds = Objective(form), form.parameters
    trials = [Trial(point, np.inf, point, np.diag(form.curvature(point))) for point in points]
    if form.options.ladder and np.ptp(form.sample.dt) > _UNEVEN:
        # Each length of step costs an inversion, and a ladder's are dear, so most of the climb does with a few.
        trials = _best_climb(Objective(form, evened=True), trials, bounds) or trials
    trials = _best_climb(objective, trials, bounds)
    if not trials:
        raise DataError(
            "the likelihood is out of reach from every start. Either fixed values or the starting model are far "
            "from the data (are they in its units?), or the steps are so short or uneven that it needs time bars "
            "or fewer states"
        )
    objective, trial, resolved = _refined(form, objective, trials[0])

    for _ in range(_MOST_RESTARTS):
        trial = optimiser.descend(objective, trial, bounds, _CLOSELY)
        curvature = form.curvature(trial.point)
        pinned = (trial.point <= bounds.low) | (trial.point >= bounds.high)
        hessian = optimiser.measured_hessian(objective, trial, bounds, curvature)
        trial = trial._replace(hessian=optimiser.positive_definite(hessian, curvature, ~pinned))
        step = optimiser.newton_step(trial, bounds)
        promise = -0.5 * step @ trial.gradient
        if promise < 100 * _CLOSELY:
            break
    covariance = np.linalg.inv(trial.hessian) * np.outer(~pinned, ~pinned)
    objective(trial.point)
    accurate = resolved and objective.doubt < _ACCURATE
    filtered = objective.likelihood.filtered[1:][form.sample.seen]
    return Peak(trial.point, -trial.value, covariance, pinned, bool(promise < _CONVERGED), accurate, filtered)


def _best_climb(objective: Objective, starts: list[Trial], bounds: Parameters) -> list[Trial]:
    """The end of the best rough climb, alone in a list that is empty if every start was out of reach."""
    trials = [Trial(start.point, *objective(start.point), start.hessian) for start in starts]
    ends = [optimiser.descend(objective, trial, bounds, _ROUGHLY) for trial in trials if trial.value < np.inf]
    best = min((end.value for end in ends), default=np.inf)
    # The earliest of equals, so that rounding doesn't choose.
    return [end for end in ends if end.value < best + _ROUGHLY][:1]


def _refined(form: ModelForm, objective: Objective, trial: Trial) -> tuple[Objective, Trial, bool]:
    """More nodes across uneven steps until the likelihood stops changing, and whether it did."""
    for nodes in (2 * USUAL_NODES, 4 * USUAL_NODES):
        if not objective.likelihood.interpolates:
            return objective, trial, True
        finer = Objective(form, nodes)
        value, gradient = finer(trial.point)
        if abs(value - trial.value) < _ACCURATE:
            return objective, trial, True
        if value == np.inf:
            break
        objective, trial = finer, trial._replace(value=value, gradient=gradient)
    return objective, trial, not objective.likelihood.interpolates
