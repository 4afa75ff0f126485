"""The automatic model: its parameters, what is usual for them in markets, and the chain that they make."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.fitting.auto.rounded import Rounded
from regime_stream.model.chain import stationary_distribution
from regime_stream.stepwise.law import Ladders

Values = Mapping[str, float]
"""Parameters by name, on the scale of the search: time in usual steps, and returns in units of their usual size."""

# Jumps, and the price's move at a change of rung, grow more slowly than sigma does.
_SIZE_POWER = 0.7
_MOST_DEVIATIONS = 4.0

# A deviation of the set rungs, in log sigma: at least, and per unit of the span of moderate days.
_LEAST_SET_SPREAD, _SET_SPREAD = 0.45, 0.8
_STEEPEST_LOG_ODDS = 8.0
# A crash leaps several rungs, to a deviation or more above the middle one. Most windows hold none, so its chance in
# a step is set, and so is its fall for each unit that the size of jumps grows by.
_CRASH_RATE, _CRASH_FALL, _LEAST_CRASH_RUNGS = 1e-4, 7.0, 4
# Any larger, and a jump that leaves the rung as it was could explain a crash.
_LOG_LARGE_RATIO_BESIDE_CRASHES = 0.8

SLOW_REGIMES = ("calm", "calm", "moderate", "turbulent", "turbulent")
# Moves in a period. They are set, since a fit makes both ladders fast and the regime flicker. A shock can lead from
# any rung straight to the top one.
_SLOW_RATES = np.array(
    [
        [0.0, 0.7, 0.0, 0.0, 0.02],
        [0.2, 0.0, 0.7, 0.0, 0.02],
        [0.0, 0.5, 0.0, 0.4, 0.02],
        [0.0, 0.0, 0.7, 0.0, 0.07],
        [0.0, 0.0, 0.0, 0.7, 0.0],
    ]
)
# A day of few bars holds little evidence, so its regime would lag; one of many would make it flicker. So the period
# has a day for every ten bars in a day, within these limits.
_PERIOD_DAYS = 5, 21
_SLOW_GENERATOR = _SLOW_RATES - np.diag(_SLOW_RATES.sum(axis=1))
# In log sigma. The end rungs lie further out, to reach volatilities that the fitting window never saw.
_LEAST_SLOW_SPACINGS = np.array([0.6, 0.2, 0.2, 1.0])
# The fast ladder must be wide and lasting enough to carry a busy afternoon, or that would become a regime.
_FAST_MEMORY_DAYS, _FAST_MEMORY_STEPS, _LEAST_FAST_LOG_SPREAD = 0.12, 100, -1.2


class Parameter(NamedTuple):
    """`usual` and `doubt` are the prior's centre and width. `error` is about the standard error from 3,000 returns."""

    usual: float
    doubt: float
    error: float
    low: float
    high: float


_LADDER = {
    "log_sigma": Parameter(0.0, 3.0, 0.06, -6.0, 6.0),
    "log_spread": Parameter(-0.7, 0.15, 0.07, -4.0, 0.2),
    "log_rate": Parameter(-4.9, 0.8, 0.17, -12.0, -0.5),
    "drift": Parameter(0.0, 0.03, 0.015, -30.0, 30.0),
}
_JUMPS = {
    "leverage": Parameter(2.0, 4.0, 0.8, -20.0, 20.0),
    "log_jump_rate": Parameter(-1.8, 0.7, 0.4, -7.0, 0.0),
    "log_jump_sigma": Parameter(0.25, 0.3, 0.13, -0.5, 2.0),
    "jump_mean": Parameter(0.0, 0.35, 0.17, -4.0, 4.0),
    "log_large_rate": Parameter(-5.0, 0.7, 0.6, -9.0, -2.0),
    "log_large_ratio": Parameter(1.2, 0.4, 0.25, 0.3, 3.5),
}
_RANGES = {
    "range_offset": Parameter(0.3, 1.0, 0.03, -4.0, 4.0),
    "range_slope": Parameter(1.0, 0.1, 0.04, 0.3, 3.0),
    "log_range_width": Parameter(-1.1, 1.0, 0.035, -3.0, 2.0),
}
_DRIFT_SLOPE = {"drift_slope": Parameter(0.0, 1.0, 0.03, -10.0, 10.0)}
_HELD = {name: parameter.usual for name, parameter in (_JUMPS | _DRIFT_SLOPE).items()} | {"leverage": 0.0}


@dataclass(frozen=True)
class Design:
    """Which automatic model.

    Attributes:
        slow: a slow ladder sets the regime.
        simple: jumps are held at what is usual, with no leverage.
        ranges: highs and lows are evidence.
        varying_drift: the drift changes in step with the regime's log sigma.
    """

    fast_rungs: int
    slow: bool = False
    simple: bool = False
    ranges: bool = False
    varying_drift: bool = False

    @property
    def slow_rungs(self) -> int:
        return len(SLOW_REGIMES) if self.slow else 1

    @property
    def set_rungs(self) -> bool:
        """The data's sizes set the rungs, and a crash can leap up them."""
        return not (self.slow or self.simple)

    def parameters(self, data: Rounded) -> dict[str, Parameter]:
        """Those that are free."""
        # A usual drift is one of about half the volatility, over a year.
        free = _LADDER | {"drift": _LADDER["drift"]._replace(doubt=0.03 / math.sqrt(data.steps_per_day))}
        if self.simple:
            free["log_spread"] = free["log_spread"]._replace(high=-0.4)
        else:
            free |= _JUMPS
        if self.set_rungs:
            del free["log_large_ratio"]
        if self.slow:
            middle = (data.low_day + data.high_day) / 2 + 0.05
            fastest = -math.log(2 * np.clip(_FAST_MEMORY_DAYS * data.steps_per_day, 1, _FAST_MEMORY_STEPS))
            free["log_sigma"] = Parameter(middle, 0.05, 0.06, middle - 0.3, middle + 0.3)
            free["log_spread"] = Parameter(-1.1, 0.5, 0.07, _LEAST_FAST_LOG_SPREAD, 0.2)
            free["log_rate"] = Parameter(min(-3.2, fastest), 0.5, 0.2, min(-4.5, fastest - 1), fastest)
        return free | (_RANGES if self.ranges else {}) | (_DRIFT_SLOPE if self.varying_drift else {})

    def ladders(self, given: Values, data: Rounded) -> Ladders:
        values = _HELD | dict(given)
        if self.set_rungs:
            values["log_large_ratio"] = _LOG_LARGE_RATIO_BESIDE_CRASHES
            fast, generator = _set_ladder(self.fast_rungs, values, data)
        else:
            places, generator, _ = _ladder(self.fast_rungs)
            fast = math.exp(values["log_spread"]) * places
            generator = generator * math.exp(values["log_rate"])
        slow = _slow_levels(data.high_day - data.low_day) if self.slow else np.zeros((1, 1))
        sigma = np.exp(values["log_sigma"] + slow + fast)
        regime = slow + 0 * fast if self.slow else slow + fast
        ordinary, large = math.exp(values["log_jump_rate"]), math.exp(values["log_large_rate"])
        share, ratio = large / (ordinary + large), math.exp(values["log_large_ratio"])
        sizes = sigma**_SIZE_POWER
        crashes = _leaps(self.fast_rungs) & self.set_rungs
        leverage = np.where(crashes, _CRASH_FALL, values["leverage"] / _SIZE_POWER)
        period = data.steps_per_day * min(max(data.steps_per_day / 10, _PERIOD_DAYS[0]), _PERIOD_DAYS[1])
        return Ladders(
            _SLOW_GENERATOR / period if self.slow else np.zeros((1, 1)),
            generator,
            values["drift"] + values["drift_slope"] * regime,
            sigma**2,
            values["jump_mean"] * sizes,
            math.exp(2 * values["log_jump_sigma"]) * (1 - share + share * ratio**2) * sizes**2,
            leverage * (sizes[:, :, None] - sizes[:, None, :]),
            ordinary + large,
            share,
            ratio,
        )

    @property
    def initial(self) -> Floats:
        """The first probabilities, by [slow rung, fast rung]."""
        slow = stationary_distribution(_SLOW_GENERATOR) if self.slow else 1.0
        return np.outer(slow, _ladder(self.fast_rungs)[2])


def range_law(values: Values) -> dict[str, float]:
    """The model's field `ranges`, which has no units."""
    width = math.exp(values["log_range_width"])
    return {"offset": values["range_offset"], "slope": values["range_slope"], "width": width}


def dynamics_of(ladders: Ladders, scale: float, step: float) -> Dynamics:
    """The whole chain, in units where a usual return is `scale` and a usual step is `step`."""
    slow, fast = (np.eye(count) for count in ladders.growth.shape)
    generator = (np.kron(ladders.slow_generator, fast) + np.kron(slow, ladders.fast_generator)) / step
    moves = scale * (ladders.moves[:, :, None, :] * slow[:, None, :, None]).reshape(generator.shape)
    none = np.zeros(len(generator))
    driftless = Dynamics(
        generator,
        none,
        np.sqrt(ladders.variance.ravel() / step) * scale,
        none + ladders.jump_rate / step,
        ladders.jump_mean.ravel() * scale,
        np.sqrt(ladders.jump_variance.ravel()) * scale,
        moves,
    )
    return driftless._replace(drift=ladders.growth.ravel() * scale / step - driftless.growth_rates)


@cache
def _ladder(rungs: int) -> tuple[Floats, Floats, Floats]:
    """Each rung's place in deviations, the generator at a rate of one, and the long-run shares, which are normal."""
    reach = min(math.sqrt(rungs), _MOST_DEVIATIONS)
    places, spacing = np.linspace(-reach, reach, rungs, retstep=True)
    shares = np.exp(-(places**2) / 2)
    odds = np.sqrt(shares[1:] / shares[:-1])
    rates = 2 / spacing**2 * (np.diag(odds, 1) + np.diag(1 / odds, -1))
    return places, rates - np.diag(rates.sum(axis=1)), shares / shares.sum()


def _set_ladder(rungs: int, values: Values, data: Rounded) -> tuple[Floats, Floats]:
    """Each rung's log sigma less the usual one, and the generator.

    The parameters shape the rates alone. If they moved the rungs, each way of lining rungs up with the data's long
    spells would be a peak of its own, and one row could tip the fit from one to another.
    """
    places, spread = _ladder(rungs)[0], math.exp(values["log_spread"])
    levels = places * max(_LEAST_SET_SPREAD, _SET_SPREAD * (data.high_day - data.low_day))
    levels += (data.low_day + data.high_day) / 2 - values["log_sigma"]
    spacing = (levels[1] - levels[0]) / spread
    log_odds = spacing * (levels[1:] + levels[:-1]) / 2 / spread
    up = 1 / (1 + np.exp(log_odds.clip(-_STEEPEST_LOG_ODDS, _STEEPEST_LOG_ODDS)))
    rates = 4 * math.exp(values["log_rate"]) / spacing**2 * (np.diag(up, 1) + np.diag(1 - up, -1))
    rates += _CRASH_RATE * _leaps(rungs) * (places > 1) / (places > 1).sum()
    return levels, rates - np.diag(rates.sum(axis=1))


@cache
def _leaps(rungs: int) -> NDArray[np.bool_]:
    return np.triu(np.ones((rungs, rungs), dtype=bool), _LEAST_CRASH_RUNGS)


@lru_cache(maxsize=8)
def _slow_levels(moderate_span: float) -> Floats:
    """The middle rung spans the moderate days. Spaced by the likelihood, one rung often holds nearly all days."""
    levels = np.r_[0, np.cumsum(np.maximum(moderate_span, _LEAST_SLOW_SPACINGS))]
    return levels[:, None] - levels[len(levels) // 2]
