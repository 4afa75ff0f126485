"""The strategy `risk-off`: all in or all out, changing only when the expected gain covers the cost."""

import math

import numpy as np
import pandas as pd

from regime_stream.backtesting.settings import Trading
from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats

# A market's own drift takes decades to learn, so most of the expected return is what is usual for stock indices.
USUAL_SHARPE = 0.4
TREND_SHARE = 1 / 3
TREND_YEARS = 0.5


def risk_off_positions(z: Floats, years: Floats, volatility: Floats, trading: Trading) -> Floats:
    """`years` is the length of each return `z`, and `volatility` the filter's after it."""
    years = np.maximum(years, 1e-18)  # a clock may give a step no time
    gain = gain_from_holding(z, years, volatility, math.log1p(trading.cash_rate))
    margin = switching_margin(gain, years, trading.cost_bps / 1e4)
    decided = pd.Series(np.where(np.abs(gain) > margin, gain > 0, np.nan))
    return decided.ffill().fillna(1.0).to_numpy() * min(1.0, trading.max_position)


def gain_from_holding(z: Floats, years: Floats, volatility: Floats, interest: float) -> Floats:
    """The expected return a year over cash, less a charge for the variance.

    The charge is that of an investor for whom being fully invested is just right at the mean variance so far.
    With no news in the trend, such a one prefers cash at twice that variance.
    """
    variance = volatility**2
    usual_variance = np.cumsum(variance * years) / np.cumsum(years)
    premium = USUAL_SHARPE * np.sqrt(usual_variance)
    trend = _fading_sums(z - (interest + premium) * years, np.exp(-years / TREND_YEARS)) / TREND_YEARS
    return premium + TREND_SHARE * trend - premium * variance / (2 * usual_variance)


def switching_margin(gain: Floats, years: Floats, cost: float) -> Floats:
    """How far past zero the gain must be for a change to earn its cost before the gain turns back.

    For a gain that wanders with a variance of q a year, and a small cost, the best margin is ∛(1.5 · cost · q).
    """
    wandering = np.cumsum(np.diff(gain, prepend=gain[0]) ** 2) / np.cumsum(years)
    return np.cbrt(1.5 * cost * wandering)


@compiled
def _fading_sums(values: Floats, kept: Floats) -> Floats:
    sums = values.copy()
    for n in range(1, len(sums)):
        sums[n] += kept[n] * sums[n - 1]
    return sums
