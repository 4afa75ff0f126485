"""The library's `fit`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.errors import ModelError
from regime_stream.filtering.stepwise import checked_ranges
from regime_stream.fitting.errors import TooLittleData
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.result import FitResult
from regime_stream.kernels.shared import checked_series
from regime_stream.model import Model, checks
from regime_stream.screening.arrays import for_a_fit, warn


def fit(
    z: ArrayLike,
    dt: ArrayLike,
    states: int | str | None = None,
    ladder: bool = False,
    jumps: bool = False,
    shared_sigma: bool = False,
    method: str = "exact",
    *,
    fixed: Mapping[str, Any] | None = None,
    start: Model | None = None,
    starts: int | None = None,
    seed: int = 0,
    screen: bool = True,
) -> FitResult:
    """The maximum-likelihood model of a series of log-returns.

    Args:
        z: the log-returns, oldest first. NaN is a missing one.
        dt: the length of each step, or one length for all, in the unit of time that the model will have.
        states: how many, or "auto" to choose by BIC. By default 2, or 11 for a ladder.
        ladder: make the states rungs of volatility that four parameters describe.
        jumps: add jumps within a state, and moves of the price at a switch.
        shared_sigma: give all states one sigma.
        method: "exact", or "discrete" for the ordinary hidden Markov model.
        fixed: values to hold, such as `{"drift": 0, "generator[0][2]": 0, "sigma": [0.1, None]}`.
        start: an earlier model to start from. The result keeps its states' names and order.
        starts: how many starting points to try. The default depends on the model.
        seed: for the starting points that are drawn at random.
        screen: leave out spikes, likely splits and halts. That, and whatever else looks wrong, is a `DataWarning`.
    """
    options = FitOptions(states, ladder, jumps, shared_sigma, method, fixed or {}, starts, seed)
    returns, left_out = for_a_fit(z, *checked_series(z, dt)) if screen else (z, {})
    result = fit_with(returns, dt, options, start).with_warnings(left_out)
    warn(text for key, text in result.warnings.items() if key == "decisive_returns")
    return result


def fit_with(
    z: ArrayLike,
    dt: ArrayLike,
    options: FitOptions,
    start: Model | None = None,
    *,
    true_range: ArrayLike | None = None,
    steps_per_day: float | None = None,
) -> FitResult:
    """As `fit`. `true_range` is each step's, as for the filter; `steps_per_day` counts usual steps in a trading day."""
    if start is not None:
        if not isinstance(start, Model):
            raise ModelError(f"start: expected a Model, got {type(start).__name__}; Model.load reads a file")
        options = options.following(start)
    returns, steps = checked_series(z, dt)
    steps = np.broadcast_to(steps, returns.shape)
    count = int(np.count_nonzero(~np.isnan(returns)))
    if count < options.fewest_returns:
        raise TooLittleData(count, options.fewest_returns)
    steps_per_day = 1.0 if steps_per_day is None else checks.positive("steps_per_day", steps_per_day)
    # Each search has imports and compiled code that the other can do without.
    if options.auto:
        from regime_stream.fitting.auto.estimation import fit_auto

        return fit_auto(returns, steps, checked_ranges(true_range, returns), steps_per_day, start)
    from regime_stream.fitting.likeliest import fit_likeliest

    return fit_likeliest(
        returns, steps, options, steps_per_day, start if start and not start.stepwise else None
    )
