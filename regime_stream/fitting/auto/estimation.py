"""From returns and ranges to the automatic model, in the caller's units."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.filtering.regime_filter import RegimeFilter
from regime_stream.fitting import naming, outliers
from regime_stream.fitting.auto.choosing import Chooser
from regime_stream.fitting.auto.design import SLOW_REGIMES, Design, Values, dynamics_of, range_law
from regime_stream.fitting.auto.objective import Climb
from regime_stream.fitting.auto.rounded import Rounded
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.result import NOT_CONVERGED, Estimate, FitResult, bic_of, error_rows, record_of
from regime_stream.model import Model

MOST_RETURNS = 200_000
"""Only the latest so many shape the parameters."""

_NUDGE = 1e-6


def fit_auto(
    z: Floats, dt: Floats, true_range: Floats, steps_per_day: float, start: Model | None
) -> FitResult:
    seen = np.flatnonzero(~np.isnan(z))
    recent = slice(seen[-MOST_RETURNS:][0], None)
    data = Rounded.of(z[recent], dt[recent], true_range[recent], steps_per_day)
    chooser = Chooser(data)
    climb = chooser.best(*_earlier(start, data))
    climb = climb.objective.polish(climb)
    if len(seen) > MOST_RETURNS:
        chooser.choices.append(f"The latest {MOST_RETURNS:,} returns set the parameters.")

    model = _model(climb, data)
    path = RegimeFilter(model, screen=False).run(z, dt, true_range)
    log_likelihood = float(path.log_density.sum())
    decisive, warnings = outliers.decisive_returns(z, dt)
    if not climb.converged:
        warnings["not_converged"] = NOT_CONVERGED
    errors, shared, growth_errors = _errors(climb, data)
    record = record_of(len(seen), log_likelihood, asdict(FitOptions(auto=True)), warnings, growth_errors)
    record["auto"] = {"design": asdict(climb.design), "values": climb.values, "scale": data.scale}
    size = len(climb.values)
    return FitResult(
        model.replace(fit=record),
        log_likelihood,
        len(seen),
        size,
        errors,
        shared,
        warnings,
        {len(model.states): bic_of(log_likelihood, size, len(seen))},
        tuple(chooser.choices),
        decisive,
        path.probabilities[seen],
    )


def _earlier(start: Model | None, data: Rounded) -> tuple[Design | None, Values]:
    """The design and values on an automatic model's record, if it has them and was fitted to like steps."""
    try:
        record: Any = start and (start.fit or {})["auto"]
        values = {name: float(value) for name, value in record["values"].items()}
        values["log_sigma"] += math.log(record["scale"] / data.scale)
        design = Design(**record["design"])
    except (AttributeError, KeyError, TypeError, ValueError):
        return None, {}
    alike = start and 0.5 < (start.step or 0.0) / data.step < 2 and abs(values["log_sigma"]) < 3
    return (design, values) if alike else (None, {})


def _model(climb: Climb, data: Rounded) -> Model:
    design, ladders = climb.design, climb.design.ladders(climb.values, data)
    dynamics = dynamics_of(ladders, data.scale, data.step)
    slow, fast = range(design.slow_rungs), range(design.fast_rungs)
    if design.slow:
        states = [f"slow_{s}_fast_{k}" for s in slow for k in fast]
        regimes = [name for name in SLOW_REGIMES for _ in fast]
    else:
        states, regimes = (
            [f"rung_{k}" for k in fast],
            naming.regimes_by_share(climb.objective.shares(climb)[0]),
        )
    return Model(
        *dynamics[:3],
        design.initial.ravel(),
        states=states,
        regimes=regimes,
        jumps=dict(zip(("rate", "mean", "sigma", "at_switch"), dynamics[3:], strict=True)),
        stepwise={
            "slow_rungs": len(slow),
            "large_share": ladders.large_share,
            "large_ratio": ladders.large_ratio,
        },
        ranges=range_law(climb.values) if design.ranges else None,
        step=data.step,
    )


def _errors(climb: Climb, data: Rounded) -> tuple[dict[str, Floats], dict[str, Estimate], Floats]:
    """By the delta method: the standard errors, the shared parameters, and the rows of the growth rates' errors."""
    objective, point = climb.objective, climb.trial.point
    free = (point > objective.low) & (point < objective.high)
    covariance = np.linalg.inv(climb.trial.hessian) * np.outer(free, free)
    # The prior draws the drift towards zero, and mustn't pass for knowledge of it: a mean's error is the least.
    drift = objective.names.index("drift")
    covariance[drift, drift] = max(covariance[drift, drift], 1 / len(data.rows))

    def quantities(at: Floats) -> dict[str, Any]:
        values = objective.values(at)
        ladders = climb.design.ladders(values, data)
        dynamics = dynamics_of(ladders, data.scale, data.step)
        arrays = {name: getattr(dynamics, name) for name in ("generator", "drift", "sigma")}
        arrays["growth_rate"] = ladders.growth.ravel() * data.scale / data.step
        arrays["volatility"] = np.sqrt(dynamics.variance_rates)
        return arrays | _shared(values, data.step)

    here, moved = quantities(point), [quantities(nudged) for nudged in point + _NUDGE * np.eye(len(point))]
    slopes = {
        name: np.array([there[name] - value for there in moved]) / _NUDGE for name, value in here.items()
    }
    errors = {
        name: np.sqrt(np.maximum((slope * np.tensordot(covariance, slope, 1)).sum(axis=0), 0))
        for name, slope in slopes.items()
    }
    shared = {
        name: Estimate(value, float(errors.pop(name)) or math.nan)
        for name, value in _shared(climb.values, data.step).items()
    }
    return errors, shared, error_rows(slopes["growth_rate"], covariance)


def _shared(values: Values, step: float) -> dict[str, float]:
    """The parameters that a reader can interpret, in the caller's unit of time."""
    rates = [name for name in ("rate", "jump_rate", "large_rate") if f"log_{name}" in values]
    shared = {"spread": math.exp(values["log_spread"])}
    shared |= {name: math.exp(values[f"log_{name}"]) / step for name in rates}
    return shared | ({"leverage": values["leverage"] * math.sqrt(step)} if "leverage" in values else {})
