"""The forecasts' rivals. Each is fitted to the first `fitted` returns, and gives every return's log density."""

import numpy as np
import pandas as pd
from arch import arch_model
from arch.univariate import SkewStudent
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.signal import lfilter

from regime_stream.dynamics import Floats

_DAILY_DECAY = 0.7
_SMOOTHING_SLOTS, _HALF_TRUST = 1.5, 30


def tarch(z: Floats, fitted: int) -> Floats:
    """Threshold ARCH on absolute returns, with a skewed t."""
    return arch_scores(z, fitted, power=1.0, dist="skewt")


def range_tarch(z: Floats, true_range: Floats, fitted: int) -> Floats:
    """TARCH with the last true range as one more term. A missing range counts as the return's size."""
    unit = z[:fitted].std()
    z, ranges, law = z / unit, np.fmax(true_range, np.abs(z)) / unit, SkewStudent()

    def scores(parameters: Floats, rows: slice) -> Floats:
        mean, constant, rise, fall, weight, decay, *shape = parameters
        shocks = z[rows] - mean
        news = constant + np.where(shocks < 0, -fall, rise) * shocks + weight * ranges[rows]
        sigma = np.maximum(lfilter([1.0], [1.0, -decay], np.r_[z[:75].std(), news[:-1]]), 0.01)
        return law.loglikelihood(shape, shocks, sigma**2, individual=True)

    best = minimize(
        lambda parameters: -scores(parameters, slice(fitted)).mean(),
        [0.03, 0.02, 0.02, 0.06, 0.05, 0.88, 8.0, 0.0],
        method="SLSQP",
        bounds=[(-1, 1), (0, 1), (-0.3, 1), (-0.3, 1), (0, 1), (0, 0.999), (2.05, 300), (-0.9, 0.9)],
        options={"ftol": 1e-9, "maxiter": 300},
    )
    return scores(best.x, slice(None)) - np.log(unit)


def component_garch(z: Floats, true_range: Floats, local: pd.DatetimeIndex, fitted: int) -> Floats:
    """Engle and Sokalska (2012): a level from earlier days, times a profile by time of day, times a GJR-GARCH-t."""
    days = pd.factorize(local.normalize())[0]
    profile = _profile(np.fmax(true_range, np.abs(z)), local, days, fitted)
    realised = pd.Series((z / profile) ** 2).groupby(days).mean()
    level = realised.ewm(alpha=1 - _DAILY_DECAY).mean().shift(fill_value=realised[0])
    scale = profile * np.sqrt(level.to_numpy())[days]
    return arch_scores(z / scale, fitted, power=2.0, dist="t") - np.log(scale)


def _profile(sizes: Floats, local: pd.DatetimeIndex, days: np.ndarray, fitted: int) -> Floats:
    """Each slot's size against its day's, drawn towards its neighbours'. A step over a closure has its own slot."""
    relative = sizes / pd.Series(sizes[:fitted]).groupby(days[:fitted]).mean().reindex(days).to_numpy()
    gaps = np.diff(local.as_unit("s").asi8, prepend=local[0].timestamp())
    closed = gaps > 3 * np.median(gaps)
    slots = np.where(closed, -1, local.hour * 60 + local.minute)
    by_slot = pd.Series(relative[:fitted]).groupby(slots[:fitted]).agg(["mean", "count"])
    traded = by_slot[by_slot.index >= 0]
    smooth = pd.Series(gaussian_filter1d(traded["mean"], _SMOOTHING_SLOTS, mode="nearest"), traded.index)
    trust = by_slot["count"] / (by_slot["count"] + _HALF_TRUST)
    profile = (trust * by_slot["mean"] + (1 - trust) * smooth).fillna(by_slot["mean"])
    return profile.reindex(slots, fill_value=1.0).clip(lower=0.05).to_numpy()


def arch_scores(z: Floats, fitted: int, **shape: object) -> Floats:
    # Its optimiser wants returns of about unit size.
    unit = z[:fitted].std()
    parameters = arch_model(z[:fitted] / unit, o=1, **shape).fit(disp="off").params
    whole = arch_model(z / unit, o=1, **shape)
    run, law = whole.fix(parameters), whole.distribution
    tails = parameters.to_numpy()[-law.num_params :]
    return law.loglikelihood(tails, run.resid, run.conditional_volatility**2, individual=True) - np.log(unit)
