"""Smoothing: the state at each time, given the whole series. It looks ahead, so it is for research only."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.filtering import stepwise
from regime_stream.filtering.recursion import belief_from
from regime_stream.filtering.weighing import weigh
from regime_stream.kernels.shared import checked_series, shared_table
from regime_stream.model import Model
from regime_stream.screening.arrays import for_a_filter, warn

if TYPE_CHECKING:
    import pandas as pd

NOTICE = (
    "smoothed probabilities are hindsight: each uses the returns that came after it. Nobody could have known them "
    "at the time, so don't trade or backtest on them; RegimeFilter gives what was known"
)
_NUMBERS_A_BLOCK = 2**20


class HindsightWarning(UserWarning):
    """A result uses returns from its own future."""


@dataclass(frozen=True, eq=False)
class Hindsight:
    """One row for each return, about the state at the end of its step, given all earlier and later returns."""

    states: tuple[str, ...]
    smoothed_probabilities: Floats = field(repr=False)
    smoothed_drift: Floats = field(repr=False)
    smoothed_volatility: Floats = field(repr=False)
    index: Any = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """The columns hindsight_p_<state>, hindsight_drift and hindsight_volatility."""
        import pandas as pd

        names = [*(f"p_{state}" for state in self.states), "drift", "volatility"]
        values = np.column_stack([self.smoothed_probabilities, self.smoothed_drift, self.smoothed_volatility])
        return pd.DataFrame(values, index=self.index, columns=[f"hindsight_{name}" for name in names])


def smooth_in_hindsight(
    model: Model, z: ArrayLike, dt: ArrayLike, method: str = "exact", *, true_range: ArrayLike | None = None
) -> Hindsight:
    """Smooth a series of log-returns, given as to `RegimeFilter.run`. It warns with `HindsightWarning`."""
    returns, steps = checked_series(z, dt)
    warn(for_a_filter(z, returns, steps, model))
    ranges, count = stepwise.checked_ranges(true_range, returns), len(model.states)
    size = _NUMBERS_A_BLOCK // count**2
    blocks = [slice(start, start + size) for start in range(0, len(returns), size)]
    beliefs = {0: belief_from(model.initial)}

    # Each pass reads the kernels again, since keeping them would take d times the result's memory.
    def kernels(rows: slice) -> Floats:
        z, dt = returns[rows], steps[rows] if len(steps) > 1 else steps
        if model.stepwise:
            return stepwise.log_kernels(model, z, dt, ranges[rows], method)
        table = shared_table(model.dynamics, method, usual_step=model.step)
        estimate, spare = table.read(z, dt), (np.empty((len(z), count)), np.empty(len(z)))
        beliefs[rows.stop] = weigh(table.kernel, estimate, beliefs[rows.start], z, dt, *spare)
        return estimate.log_kernels

    logs = np.empty((len(returns), count))
    with np.errstate(divide="ignore"):
        filtered, later = np.log(model.initial), np.zeros(count)
    for rows in blocks:
        _forward(filtered, kernels(rows), logs[rows])
    for rows in reversed(blocks):
        _backward(later, kernels(rows), logs[rows])
    if np.isnan(logs).any():
        raise DataError(f"z: the method {method!r} gives these returns no density; use 'exact'")

    warnings.warn(NOTICE, HindsightWarning, stacklevel=2)
    smoothed = np.exp(logs - logs.max(axis=1, keepdims=True))
    smoothed /= smoothed.sum(axis=1, keepdims=True)
    drift, variance = smoothed @ model.growth_rates, smoothed @ model.variance_rates
    index = getattr(z, "index", None)
    return Hindsight(model.states, smoothed, drift, np.sqrt(variance), None if callable(index) else index)


@compiled
def _carry(logs: Floats, log_matrix: Floats, out: Floats) -> None:
    """log(exp(logs)·exp(log_matrix)), less its largest entry. All stays in logs, so no state underflows."""
    # A crash's log density can be so large that adding to it would round the prior away.
    level = -np.inf
    for i in range(len(logs)):
        for j in range(len(logs) if logs[i] > -np.inf else 0):
            level = max(level, log_matrix[i, j])
    for j in range(len(logs)):
        top, total = -np.inf, 0.0
        for i in range(len(logs)):
            top = max(top, logs[i] + (log_matrix[i, j] - level))
        for i in range(len(logs) if top > -np.inf else 0):
            total += np.exp(logs[i] + (log_matrix[i, j] - level) - top)
        out[j] = top + np.log(total)
    top = out.max()
    for j in range(len(logs)):
        out[j] -= top


@compiled
def _forward(filtered: Floats, kernels: Floats, logs: Floats) -> None:
    for n in range(len(logs)):
        _carry(filtered, kernels[n], logs[n])
        for state in range(len(filtered)):
            filtered[state] = logs[n, state]


@compiled
def _backward(later: Floats, kernels: Floats, logs: Floats) -> None:
    """Add to each row the log likelihood of the later returns, given each state."""
    earlier = np.empty_like(later)
    for n in range(len(logs) - 1, -1, -1):
        for state in range(len(later)):
            logs[n, state] += later[state]
        _carry(later, kernels[n].T, earlier)
        for state in range(len(later)):
            later[state] = earlier[state]
