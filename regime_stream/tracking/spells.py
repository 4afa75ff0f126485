"""How long a regime lasts. The label can change far more often than the hidden chain does, so it is measured."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.model import Model
from regime_stream.timing.clock import CALENDAR_YEAR
from regime_stream.timing.steps import Steps
from regime_stream.tracking.regimes import Regimes, labels_of

FEWEST_SPELLS = 3


def mean_spells(times: Any, labels: Any, names: Sequence[str]) -> dict[str, float]:
    """In the unit of `times`: the time spent in each regime over its ends, where it has ended often enough."""
    spent = np.bincount(labels[:-1], np.diff(times), len(names))
    ends = np.bincount(labels[:-1][np.diff(labels) != 0], minlength=len(names))
    return {name: float(spent[i] / ends[i]) for i, name in enumerate(names) if ends[i] >= FEWEST_SPELLS}


def measure_labels(model: Model, filtered: Floats, steps: Steps, timed: bool, odds: float) -> dict[str, Any]:
    """For a fit's record: each label's mean spell in years, its share of the rows, and the volatility under it."""
    regimes, seen = Regimes(model), ~np.isnan(steps.z)
    labels = labels_of(np.column_stack(regimes.chances(filtered.T)), None, odds)
    years = (steps.times / CALENDAR_YEAR if timed else np.cumsum(steps.dt))[seen]
    rows = {name: labels == i for i, name in enumerate(regimes.names) if i in labels}
    variances = filtered @ model.variance_rates
    figures = {
        "durations": mean_spells(years, labels, regimes.names),
        "shares": {name: inside.mean() for name, inside in rows.items()},
        "volatilities": {name: variances[inside].mean() ** 0.5 for name, inside in rows.items()},
    }
    return {key: {name: float(f"{x:.4g}") for name, x in each.items()} for key, each in figures.items()}


def usual_durations(model: Model) -> dict[str, float]:
    """Each regime's mean spell in years: as its fit measured it or, if that has no record, the chain's own."""
    measured = (model.fit or {}).get("durations")
    if isinstance(measured, dict):
        known = {name: measured.get(name) for name in model.regimes}
        return {name: years for name, years in known.items() if type(years) is float and 0 < years < 1e6}
    durations = {}
    for name in dict.fromkeys(model.regimes):
        inside = np.array(model.regimes) == name
        shares = model.stationary * inside
        if (leaving := shares @ model.generator @ ~inside * model.year["time"]) > 1e-6 * shares.sum():
            durations[name] = float(f"{shares.sum() / leaving:.4g}")
    return durations
