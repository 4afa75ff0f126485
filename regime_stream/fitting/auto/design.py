"""The automatic model: its parameters, what is usual for them in markets, and the chain that they make."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.fitting.auto.rounded import Rounded
from regime_stream.stepwise.law import Ladders

Values = Mapping[str, float]
"""Parameters by name, on the scale of the search: time in usual steps, and returns in units of their usual size."""

SLOW_MEMORY_DAYS = 30.0
"""The least memory of the slow ladder. Left free, a fit makes both ladders fast, and the regime flickers."""

# Jumps grow more slowly than sigma does.
_JUMP_POWER = 0.7
# In log sigma. The end rungs lie further out, to reach volatilities that the fitting window never saw.
_LEAST_SLOW_SPACING, _LEAST_END_SPACING = 0.15, 0.6


class Parameter(NamedTuple):
    """`usual` and `doubt` are the prior's centre and width. `error` is about the standard error from 3,000 returns."""

    usual: float
    doubt: float
    error: float
    low: float
    high: float


_LADDER = {
    "log_sigma": Parameter(0.0, 3.0, 0.06, -6.0, 6.0),
    "log_spread": Parameter(-0.65, 0.2, 0.07, -4.0, 0.2),
    "log_rate": Parameter(-4.5, 1.5, 0.17, -12.0, -0.5),
    "drift": Parameter(0.0, 0.03, 0.015, -30.0, 30.0),
}
_JUMPS = {
    "leverage": Parameter(0.0, 5.0, 0.8, -20.0, 20.0),
    "log_jump_rate": Parameter(-2.0, 1.0, 0.4, -7.0, 0.0),
    "log_jump_sigma": Parameter(0.4, 0.4, 0.13, -0.5, 2.0),
    "jump_mean": Parameter(0.0, 0.7, 0.17, -4.0, 4.0),
    "log_large_rate": Parameter(-5.0, 1.0, 0.6, -9.0, -2.0),
    "log_large_ratio": Parameter(1.2, 0.4, 0.25, 0.3, 3.5),
}
_RANGES = {
    "range_offset": Parameter(0.3, 1.0, 0.03, -4.0, 4.0),
    "range_slope": Parameter(1.0, 0.15, 0.04, 0.3, 3.0),
    "log_range_width": Parameter(-1.1, 1.0, 0.035, -3.0, 2.0),
}
_SLOW = {
    "log_spread": Parameter(-1.1, 0.5, 0.07, -4.0, 0.2),
    "log_rate": Parameter(-3.0, 0.5, 0.2, -3.7, -0.5),
}
_DRIFT_SLOPE = {"drift_slope": Parameter(0.0, 1.0, 0.03, -10.0, 10.0)}
_USUAL = {name: parameter.usual for name, parameter in (_LADDER | _JUMPS | _DRIFT_SLOPE).items()}


@dataclass(frozen=True)
class Design:
    """Which automatic model.

    Attributes:
        simple: jumps and leverage are held at what is usual.
        range_share: the weight of the ranges' log-likelihood beside the returns', or zero to leave them out.
        varying_drift: the drift changes in step with the regime's log sigma.
    """

    fast_rungs: int
    slow_rungs: int = 1
    simple: bool = False
    range_share: float = 0.0
    varying_drift: bool = False

    def parameters(self, data: Rounded) -> dict[str, Parameter]:
        """Those that are free."""
        # A usual drift is one of about half the volatility, over a year.
        free = _LADDER | {"drift": _LADDER["drift"]._replace(doubt=0.03 / math.sqrt(data.steps_per_day))}
        if self.simple:
            free["log_spread"] = free["log_spread"]._replace(high=-0.4)
        else:
            free |= _JUMPS
        if self.slow_rungs > 1:
            fastest = -math.log(2 * SLOW_MEMORY_DAYS * data.steps_per_day)
            middle = (data.low_day + data.high_day) / 2 + 0.05
            free["log_sigma"] = Parameter(middle, 0.05, 0.06, middle - 0.3, middle + 0.3)
            free |= _SLOW | {"log_slow_rate": Parameter(fastest, 1.0, 0.8, fastest - 4, fastest)}
        return free | (_RANGES if self.range_share else {}) | (_DRIFT_SLOPE if self.varying_drift else {})

    def ladders(self, given: Values, data: Rounded) -> Ladders:
        values = _USUAL | dict(given)
        fast_places, fast_generator = _ladder(self.fast_rungs)
        _, slow_generator = _ladder(self.slow_rungs)
        fast = math.exp(values["log_spread"]) * fast_places
        slow = self._slow_levels(data)[:, None]
        sigma = np.exp(values["log_sigma"] + slow + fast)
        regime = slow + 0 * fast if self.slow_rungs > 1 else slow + fast
        ordinary, large = math.exp(values["log_jump_rate"]), math.exp(values["log_large_rate"])
        share, ratio = large / (ordinary + large), math.exp(values["log_large_ratio"])
        sizes = sigma**_JUMP_POWER
        return Ladders(
            slow_generator * math.exp(values.get("log_slow_rate", 0.0)),
            fast_generator * math.exp(values["log_rate"]),
            values["drift"] + values["drift_slope"] * regime,
            sigma**2,
            values["jump_mean"] * sizes,
            math.exp(2 * values["log_jump_sigma"]) * (1 - share + share * ratio**2) * sizes**2,
            values["leverage"] * (sigma[:, :, None] - sigma[:, None, :]),
            ordinary + large,
            share,
            ratio,
        )

    def _slow_levels(self, data: Rounded) -> Floats:
        """The middle rung spans the moderate days. Spaced by the likelihood, one rung often holds nearly all days."""
        if self.slow_rungs == 1:
            return np.zeros(1)
        spacing = max(data.high_day - data.low_day, _LEAST_SLOW_SPACING)
        levels = spacing * (np.arange(self.slow_rungs) - (self.slow_rungs - 1) / 2)
        levels[-1] = levels[-2] + max(spacing, _LEAST_END_SPACING)
        levels[0] = -levels[-1]
        return levels

    @property
    def stationary(self) -> Floats:
        """By [slow rung, fast rung]."""
        return np.outer(_binomial(self.slow_rungs), _binomial(self.fast_rungs))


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
def _ladder(rungs: int) -> tuple[Floats, Floats]:
    """Each rung's place in standard deviations, and the generator at a rate of one."""
    k = np.arange(rungs, dtype=np.float64)
    generator = np.diag(k[:0:-1], 1) + np.diag(k[1:], -1) - (rungs - 1) * np.eye(rungs)
    return (2 * k - (rungs - 1)) / math.sqrt(max(rungs - 1, 1)), generator


def _binomial(rungs: int) -> Floats:
    return np.array([math.comb(rungs - 1, k) / 2 ** (rungs - 1) for k in range(rungs)])
