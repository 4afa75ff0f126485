"""The filter as a forecaster, apart from any trading. Each forecast is made before its return is seen."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from regime_stream.backtesting import bootstrap
from regime_stream.backtesting.garch import garch_log_densities
from regime_stream.backtesting.walk import Walk
from regime_stream.dynamics import Floats
from regime_stream.filtering.value_at_risk import LEVEL

EWMA_DECAY = 0.94
FEWEST_BEFORE = 20
"""Returns that the rivals see before they are scored, where no first window has shown them as many."""

# After a run of zero returns a rival would otherwise be certain, and lose without bound.
_EWMA_FLOOR = 0.01


def prior_value_at_risk(walk: Walk) -> Floats:
    """At each row under test, the value at risk of the step that ends there, from the row before."""
    dt, scale = (walk.column(name)[walk.start + 1 :] for name in ("dt", "scale"))
    done, parts = 0, [np.full(1, np.nan)]
    for track, rows in walk.under_test():
        posteriors = track.probabilities[rows][: len(dt) - done]
        ahead = slice(done, done := done + len(posteriors))
        parts.append(track.prepared.risk.many(posteriors, dt[ahead]) * scale[ahead])
    return np.concatenate(parts)


def quality(walk: Walk, value_at_risk: Floats, years: float) -> dict[str, Any]:
    """On the returns that stand. Rivals that were left to learn from a spike would be easy to beat."""
    stands = walk.standing().stands
    z, dt, scale, log_density = (walk.column(name)[stands] for name in ("z", "dt", "scale", "log_density"))
    start, risk = int(stands[: walk.start + 1].sum()), value_at_risk[1:][stands[walk.start + 1 :]]
    breaches, steps = int(np.count_nonzero(z[start:] < -risk)), len(z) - start
    return _log_scores(z, dt, scale, log_density, start) | {
        "breaches": breaches,
        "expected_breaches": steps * (1 - LEVEL),
        "coverage_p_value": kupiec_p_value(breaches, steps, 1 - LEVEL),
        "switches_per_year": walk.column("changed")[walk.start + 1 :].sum() / years,
    }


def kupiec_p_value(breaches: int, steps: int, chance: float) -> float:
    """The likelihood-ratio test that breaches come at the stated chance. A small value says that they don't.

    It sums the binomial law. The usual χ² limit rejects no breaches in 200 steps, which happens one time in seven.
    """
    hits = np.arange(steps + 1)
    misses = steps - hits
    stated = xlogy(hits, chance) + xlogy(misses, 1 - chance)
    ratio = xlogy(hits, hits / steps) + xlogy(misses, misses / steps) - stated
    log_chances = gammaln(steps + 1) - gammaln(hits + 1) - gammaln(misses + 1) + stated
    return min(float(np.exp(log_chances[ratio >= ratio[breaches]]).sum()), 1.0)


def rival_forecasts(z: Floats, dt: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Each rival's mean and variance for the returns from the second on, given the returns before each."""
    elapsed, squares = np.cumsum(dt), z * z / dt
    drift = np.cumsum(z) / elapsed
    variance = (np.cumsum(squares) - drift * drift * elapsed) / np.arange(1, len(z) + 1)
    recent = pd.Series(squares).ewm(alpha=1 - EWMA_DECAY).mean().to_numpy()
    return {
        "normal": (drift[:-1] * dt[1:], variance[:-1] * dt[1:]),
        "ewma": (np.zeros(len(z) - 1), np.maximum(recent, _EWMA_FLOOR * variance)[:-1] * dt[1:]),
    }


def _log_scores(z: Floats, dt: Floats, scale: Floats, log_density: Floats, start: int) -> dict[str, Any]:
    # Every rival is given the model's closures and time of day, or it would be a straw man on intraday bars.
    rivals = rival_forecasts(z, dt * scale**2)
    rows = (np.arange(1, len(z)) >= max(start, FEWEST_BEFORE)) & (rivals["normal"][1] > 0)
    own, seen = log_density[1:][rows], z[1:][rows]
    scores = [
        -0.5 * (np.log(2 * np.pi * variance[rows]) + (seen - mean[rows]) ** 2 / variance[rows])
        for mean, variance in rivals.values()
    ]
    scores.append(garch_log_densities(z, scale * np.sqrt(dt))[1:][rows])
    leads = own[:, None] - np.column_stack(scores)
    resampled = bootstrap.resampled_means(leads) if len(own) >= bootstrap.FEWEST_STEPS else None
    found: dict[str, Any] = {"log_score": _mean(own)}
    for place, name in enumerate([*rivals, "garch"]):
        judged = bootstrap.judge(_mean(leads[:, place]), None if resampled is None else resampled[:, place])
        found |= {f"{name}_log_score": _mean(scores[place])} | {
            f"{name}_{key}": judged[key] for key in judged
        }
    return found


def _mean(values: Floats) -> float:
    return float(values.mean()) if len(values) else math.nan
