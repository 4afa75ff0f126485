"""Quasi-Newton minimisation within bounds.

SciPy's bounded methods can't be given a first Hessian, a longest step or a trial that has no value. A likelihood
has all three, and using them takes a third as many evaluations.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Floats

Objective = Callable[[Floats], tuple[float, Floats]]

_MOST_STEPS = 400
_MOST_HALVINGS = 12
_FLATTEST = 1e-8
_LEAST_DAMPING = 1e-5
# The step of a finite difference, in rough standard errors.
_PROBE = 0.003


class Bounds(Protocol):
    """Each coordinate's limits, and the most that one step may change it."""

    low: Floats
    high: Floats
    stride: Floats


class Trial(NamedTuple):
    """A point of the search, with what is known there."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats


def descend(objective: Objective, trial: Trial, bounds: Bounds, tolerance: float) -> Trial:
    """BFGS steps until they promise less than `tolerance`."""
    for _ in range(_MOST_STEPS):
        step = newton_step(trial, bounds)
        if -0.5 * step @ trial.gradient < tolerance:
            break
        for _ in range(_MOST_HALVINGS):
            point = (trial.point + step).clip(bounds.low, bounds.high)
            value, gradient = objective(point)
            if value < trial.value + 1e-4 * min(0.0, (point - trial.point) @ trial.gradient):
                break
            step *= 0.3
        else:
            break
        trial = Trial(
            point, value, gradient, _updated(trial.hessian, point - trial.point, gradient - trial.gradient)
        )
    return trial


def newton_step(trial: Trial, bounds: Bounds) -> Floats:
    """The step towards the quadratic's minimum, damped as by Levenberg until it is within a stride.

    Merely shortening it would let one flat direction hold back all the others.
    """
    damping = _LEAST_DAMPING
    while True:
        # Far from the peak the curvature can be so large that rounding would swallow a fixed damping.
        hessian = trial.hessian + np.diag(damping / bounds.stride**2 + 1e-12 * trial.hessian.diagonal())
        step = _step_within_bounds(trial._replace(hessian=hessian), bounds)
        strides = np.abs(step / bounds.stride).max(initial=0.0)
        if not strides > 2:
            return step / max(1.0, strides)
        damping *= 4


def _step_within_bounds(trial: Trial, bounds: Bounds) -> Floats:
    """Whatever presses on a bound is held there."""
    moving = ~pressing(trial.point, -trial.gradient, bounds)
    while True:
        step = np.zeros(len(moving))
        step[moving] = np.linalg.solve(trial.hessian[moving][:, moving], -trial.gradient[moving])
        blocked = pressing(trial.point, step, bounds)
        if not blocked.any():
            return step
        moving &= ~blocked


def pressing(point: Floats, direction: Floats, bounds: Bounds) -> NDArray[np.bool_]:
    return ((point <= bounds.low) & (direction < 0)) | ((point >= bounds.high) & (direction > 0))


def measured_hessian(objective: Objective, trial: Trial, bounds: Bounds, curvature: Floats) -> Floats:
    """From differences of the gradient. `curvature` is a guess at its diagonal."""
    rows = []
    for i, probe in enumerate(_PROBE / np.sqrt(curvature)):
        point = trial.point.copy()
        probe = probe if point[i] + probe <= bounds.high[i] else -probe
        point[i] += probe
        value, gradient = objective(point)
        rows.append((gradient - trial.gradient) / probe if np.isfinite(value) else trial.hessian[i])
    matrix = np.reshape(rows, trial.hessian.shape)
    return (matrix + matrix.T) / 2


def positive_definite(hessian: Floats, curvature: Floats, kept: NDArray[np.bool_]) -> Floats:
    """The block `kept` with each eigenvalue made positive, and the guess `curvature` for the rest."""
    scales = np.sqrt(np.outer(curvature[kept], curvature[kept]))
    eigenvalues, vectors = np.linalg.eigh(hessian[np.ix_(kept, kept)] / scales)
    result = np.diag(curvature)
    result[np.ix_(kept, kept)] = (vectors * np.maximum(np.abs(eigenvalues), _FLATTEST)) @ vectors.T * scales
    return result


def _updated(hessian: Floats, step: Floats, change: Floats) -> Floats:
    expected = hessian @ step
    promised, found = step @ expected, step @ change
    if not promised > 0:
        return hessian
    if found < 0.2 * promised:
        # Powell's damping keeps the matrix positive definite.
        change = expected + 0.8 * promised / (promised - found) * (change - expected)
    return hessian + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / promised
