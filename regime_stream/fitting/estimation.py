"""The library's `fit`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.errors import DataError, ModelError
from regime_stream.filtering.regime_filter import RegimeFilter
from regime_stream.fitting.diagnosis import diagnose
from regime_stream.fitting.errors import TooLittleData
from regime_stream.fitting.forms import form_for
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.result import FitResult, bic_of
from regime_stream.fitting.sample import Sample
from regime_stream.fitting.search import highest_peak
from regime_stream.fitting.solution import Solution
from regime_stream.fitting.starts import starting_points
from regime_stream.kernels.shared import checked_series
from regime_stream.model import Model

MOST_KERNEL_ENTRIES = 60_000_000
"""The limit on returns × states², each of which takes eight bytes."""

# Past this error in the log-likelihood, the search has climbed its approximation and not the model.
_LARGEST_ERROR = 0.1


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
    """
    options = FitOptions(states, ladder, jumps, shared_sigma, method, fixed or {}, starts, seed)
    return fit_with(z, dt, options, start)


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
    most = MOST_KERNEL_ENTRIES // max(options.state_counts[0], 2) ** 2
    if len(returns) > most:
        raise DataError(
            f"too much data: this model takes at most {most:,} returns, and there are {len(returns):,}; "
            "use longer bars or a shorter period"
        )
    sample = Sample.of(returns, steps)

    bics: dict[int, float] = {}
    for states in options.state_counts:
        too_few = count < replace(options, states=states).fewest_returns
        if bics and (too_few or len(returns) * states**2 > MOST_KERNEL_ENTRIES):
            break
        form = form_for(options, states, sample)
        solution = Solution(form, highest_peak(form, starting_points(form, start)), start)
        score = sample.log_likelihood_as_given(solution.peak.log_likelihood)
        if not solution.peak.accurate:
            exact = RegimeFilter(solution.model(), options.method).run(returns, steps).log_density.sum()
            if abs(exact - score) > _LARGEST_ERROR:
                solution.peak = solution.peak._replace(converged=False)
            score = exact
        bics[states] = bic_of(float(score), form.size, count)
        if bics[states] > min(bics.values()):
            break
        best = solution, float(score)
    return _result(*best, bics)


def _result(solution: Solution, log_likelihood: float, bics: dict[int, float]) -> FitResult:
    model, count = solution.model(), solution.form.sample.count
    warnings = diagnose(solution, model)
    record = {
        "returns": count,
        "log_likelihood": log_likelihood,
        "mean_log_density": log_likelihood / count,
        "options": solution.recorded_options(),
        "warnings": warnings,
        "growth_errors": solution.growth_errors().tolist(),
    }
    return FitResult(
        model.replace(fit=record),
        log_likelihood,
        count,
        solution.form.size,
        solution.standard_errors(),
        solution.shared_parameters(),
        warnings,
        bics,
    )
