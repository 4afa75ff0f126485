"""The exact two-state kernel: the paper's Theorems 3.1 and 3.2, with a σ for each state.

With t the time spent in one state, u = h − t, x = 2√(λ₁λ₂tu) and
w(t) = N(z; α₁t + α₂u, σ₁²t + σ₂²u)·exp(−λ₁t − λ₂u):

    K₁₂ = λ₁ ∫ w I₀(x) dt        K₁₁ = exp(−λ₁h) N(z; α₁h, σ₁²h) + λ₁λ₂ ∫ w t I₁(x)/(x/2) dt

The integrand can be a very narrow peak at either end, so each half of (0, h) is measured from its own end.
"""

import math

import numpy as np

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.kernels import simd
from regime_stream.kernels.kernel import Kernel
from regime_stream.kernels.no_switch import log_no_switch
from regime_stream.kernels.simd import Pointer

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_RECIPROCALS = np.r_[np.inf, 1 / np.arange(1, 101)]
_NEGLIGIBLE_DROP = 45.0
_MAX_PANELS = 400
_ROW = 5  # of a panel that waits: its ends and its three sums

# z and h, then the rate, drift and variance of the state that t counts, then those of the other state.
Problem = tuple[float, float, float, float, float, float, float, float]


class BesselKernel(Kernel):
    """K for two states without jumps, from the Bessel integrals."""

    def log_kernel(self, z: Floats, h: float) -> Floats:
        rates = -np.diag(self.dynamics.generator) + 0.0
        states = np.column_stack([rates, self.dynamics.drift, self.dynamics.sigma**2])
        near, far = halves = np.empty((2, len(z), 3))
        pending = np.empty(_ROW * (_MAX_PANELS + 2))
        for parameters, out in zip((states, states[::-1]), halves, strict=True):
            _log_integrals(np.array(z), (float(h), *parameters.ravel().tolist()), pending, out)
        integrals = np.logaddexp(near, far[:, [0, 2, 1]])
        with np.errstate(divide="ignore"):
            log_rates = np.log(rates)
        switched = np.empty((len(z), 2, 2))
        switched[:, [0, 1], [1, 0]] = log_rates + integrals[:, :1]
        switched[:, [0, 1], [0, 1]] = log_rates.sum() + integrals[:, 1:]
        return np.logaddexp(switched, log_no_switch(self.dynamics, z, h))


@compiled
def _scaled_bessel(x: float) -> tuple[float, float]:
    """exp(−x)·I₀(x) and exp(−x)·I₁(x)/(x/2). SciPy's can't be called from cached compiled code."""
    first = second = term = other = 1.0
    if x < 25:
        for k in range(1, 100):
            term *= (x / 2 * _RECIPROCALS[k]) ** 2
            first += term
            second += term * _RECIPROCALS[k + 1]
            if term < 1e-17 * first:
                break
        scale = math.exp(-x)
        return first * scale, second * scale
    for k in range(1, 40):
        term *= (2 * k - 1) ** 2 * _RECIPROCALS[k] * (0.125 / x)
        other *= ((2 * k - 1) ** 2 - 4) * _RECIPROCALS[k] * (0.125 / x)
        first += term
        second += other
        if term < 1e-17:
            break
    scale = 1 / math.sqrt(2 * math.pi * x)
    return first * scale, second * scale * 2 / x


@compiled
def _exponent(t: float, problem: Problem) -> float:
    """The log of the integrand's exponential factors. It is concave in t, so it has one peak."""
    z, h, rate, drift, variance, other_rate, other_drift, other_variance = problem
    u = h - t
    miss = z - drift * t - other_drift * u
    imbalance = math.sqrt(rate * t) - math.sqrt(other_rate * u)
    return -0.5 * miss * miss / (variance * t + other_variance * u) - imbalance * imbalance


@compiled
def _slope(t: float, problem: Problem) -> float:
    z, h, rate, drift, variance, other_rate, other_drift, other_variance = problem
    u = h - t
    pull = (z - drift * t - other_drift * u) / (variance * t + other_variance * u)
    switching = other_rate - rate + math.sqrt(rate * other_rate / (t * u)) * (u - t)
    return pull * (drift - other_drift) + 0.5 * pull * pull * (variance - other_variance) + switching


@compiled
def _peak(problem: Problem) -> float:
    """Where on (0, h/2) the exponent is within one of its largest value."""
    low, high = 0.0, problem[1] / 2
    for _ in range(300):
        middle = (low + high) / 2
        slope = _slope(middle, problem)
        if abs(slope) * (high - low) < 1:
            break
        if slope > 0:
            low = middle
        else:
            high = middle
    return middle


@compiled
def _edge(inside: float, outside: float, level: float, problem: Problem) -> float:
    """A point between the two, beyond which the exponent is below `level`, and not much further."""
    for _ in range(300):
        if _exponent(outside, problem) > level - 20:
            break
        middle = (inside + outside) / 2
        if _exponent(middle, problem) > level:
            inside = middle
        else:
            outside = middle
    return outside


@compiled
def _panel(low: float, high: float, top: float, problem: Problem) -> tuple[float, float, float]:
    """Gauss sums of w·I₀, and of w·I₁/(x/2) times t and times u, each divided by exp(top)."""
    _, h, rate, _, variance, other_rate, _, other_variance = problem
    crossing = here = there = 0.0
    for k in range(len(_NODES)):
        t = low + (high - low) * (1 + _NODES[k]) / 2
        u = h - t
        first, second = _scaled_bessel(2 * math.sqrt(rate * other_rate * t * u))
        weight = _WEIGHTS[k] * (high - low) / 2 * math.exp(min(_exponent(t, problem) - top, 100.0))
        weight /= math.sqrt(2 * math.pi * (variance * t + other_variance * u))
        crossing += weight * first
        here += weight * second * t
        there += weight * second * u
    return crossing, here, there


@compiled
def _put(pending: Pointer, place: int, low: float, high: float, sums: tuple[float, float, float]) -> None:
    row = simd.shifted(pending, _ROW * place)
    row[0], row[1] = low, high
    row[2], row[3], row[4] = sums


@compiled
def _half(problem: Problem, pending: Pointer) -> tuple[float, float, float]:
    """The logs of the three integrals over (0, h/2), by halving panels until that changes nothing."""
    peak = _peak(problem)
    top = _exponent(peak, problem)
    low = _edge(peak, 0.0, top - _NEGLIGIBLE_DROP, problem)
    high = _edge(peak, problem[1] / 2, top - _NEGLIGIBLE_DROP, problem)
    rough = _panel(low, high, top, problem)
    tolerance = 1e-10 + 1e-15 * abs(top)
    _put(pending, 0, low, high, rough)
    waiting, panels = 1, 0
    crossing = here = there = 1e-300
    while waiting:
        waiting -= 1
        panels += 1
        row = simd.shifted(pending, _ROW * waiting)
        low, middle, high = row[0], (row[0] + row[1]) / 2, row[1]
        left, right = _panel(low, middle, top, problem), _panel(middle, high, top, problem)
        settled = True
        for k in range(3):
            settled &= abs(left[k] + right[k] - row[2 + k]) <= tolerance * max(rough[k], left[k] + right[k])
        if settled or panels >= _MAX_PANELS:
            crossing += left[0] + right[0]
            here += left[1] + right[1]
            there += left[2] + right[2]
        else:
            _put(pending, waiting, low, middle, left)
            _put(pending, waiting + 1, middle, high, right)
            waiting += 2
    return top + math.log(crossing), top + math.log(here), top + math.log(there)


@compiled
def _log_integrals(z: Floats, rest_of_problem: tuple[float, ...], pending: Floats, out: Floats) -> None:
    for n in range(len(z)):
        row = simd.shifted(simd.pointer(out), 3 * n)
        row[0], row[1], row[2] = _half((z[n], *rest_of_problem), simd.pointer(pending))
