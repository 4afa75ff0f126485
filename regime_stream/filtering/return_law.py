"""The law of the log-return over a horizon, from its transform M(s) = p·expm(h·A(s))·1.

Along a line s = tilt + iω left of zero, (1/π)·Re ∫ M(s)·exp(−sx)/(−s)^n dω over ω > 0 is the density at x for
n = 0, the distribution function for n = 1 and E(x − Z)⁺ for n = 2. Over a second, jumps are thousands of times
wider than the noise, and an even grid of ω would have to span both. So M is fitted by polynomials on panels
that grow with ω, and each polynomial is integrated against exp(−iωx) in closed form, as in Filon's rule.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError
from regime_stream.kernels.transform.exponential import Complexes, characteristic
from regime_stream.kernels.transform.paths import PathSet, events_of

_TERMS = 32
_PANELS_AT_ONCE = 16
_PANEL_GROWTH = 3.0
_LOG_CUTOFF = 40.0
# So many nodes are exact to rounding for slower waves, and by parts the faster ones lose at most two digits.
_WAVE_NODES, _FASTEST_WAVE = 96, 90.0
_EVEN = np.arange(_TERMS) % 2 == 0

_NODES, _WEIGHTS = legendre.leggauss(_TERMS)
_TO_LEGENDRE = legendre.legvander(_NODES, _TERMS - 1) * _WEIGHTS[:, None] * (np.arange(_TERMS) + 0.5)


def moments(dynamics: Dynamics, starts: Floats, h: float) -> tuple[Floats, Floats]:
    """The return's mean and standard deviation for each row of `starts`, a law of the state."""
    from scipy.linalg import expm

    growth, count = dynamics.growth_rates, len(dynamics.drift)
    centre = float(starts.mean(axis=0) @ growth)
    unit = math.sqrt(dynamics.variance_rates.max() * h) + np.ptp(growth) * h
    moves = dynamics.switch_rates * dynamics.switch_move
    squares = moves * dynamics.switch_move
    first = (moves + np.diag(growth - centre - moves.sum(axis=1))) / unit
    second = (squares + np.diag(dynamics.variance_rates - squares.sum(axis=1))) / unit**2
    # Van Loan: the top blocks of this exponential are the Taylor coefficients of expm(h·A(s)) at s = 0.
    terms = (dynamics.generator, first, second / 2)
    blocks = sum(np.kron(np.eye(3, k=order), term) for order, term in enumerate(terms))
    total, mean, half_square = (starts @ expm(h * blocks)[:count]).reshape(-1, 3, count).sum(axis=2).T
    if not (np.abs(total - 1) < 1e-6).all():
        raise _too_long(h)
    mean, square = mean / total, 2 * half_square / total
    variance = np.maximum((square - mean**2) * unit**2, dynamics.sigma.min() ** 2 * h)
    return centre * h + unit * mean, np.sqrt(variance)


def _too_long(h: float) -> DataError:
    return DataError(f"horizon: {h:g} is too long to compute; does it share a unit of time with the model?")


class Transform:
    """M(s) of the return less `centre`, for each row of `starts`."""

    def __init__(self, dynamics: Dynamics, starts: Floats, h: float) -> None:
        self._paths = PathSet(dynamics, events_of(dynamics), starts=starts.any(axis=0))
        self.centre, self.h = self._paths.drift * h, h
        with np.errstate(divide="ignore"):
            self._log_starts = np.log(starts).repeat(len(dynamics.drift), axis=1)
        self.highest_frequency = math.sqrt(2 * _LOG_CUTOFF / self._paths.least_variance(h))

    def log_at(self, tilt: float) -> Floats:
        """log M(tilt), or +inf where that overflows."""
        return np.logaddexp.reduce(self._log_terms(tilt), axis=1)

    def along(self, tilt: float, frequencies: Floats) -> Complexes:
        """M(tilt + iω) / M(tilt) as (row, panel, node), for ω as (panel, node)."""
        shares = np.exp(self._log_terms(tilt) - self.log_at(tilt)[:, None])
        parts = []
        for first in range(0, len(frequencies), _PANELS_AT_ONCE):
            some = frequencies[first : first + _PANELS_AT_ONCE].ravel().astype(np.complex128)
            parts.append(
                shares @ characteristic(self._paths.matrix, tilt, self.h, some * 1j, self._paths.entries)
            )
        return np.concatenate(parts, axis=1).reshape(-1, *frequencies.shape)

    def _log_terms(self, tilt: float) -> Floats:
        logs = self._paths.log_transform(tilt, self.h)
        return self._log_starts + logs if (logs < np.inf).all() else np.full_like(self._log_starts, np.inf)


class LowerTail:
    """Each row's law, inverted along one line. Errors are in proportion to the Chernoff `bound`."""

    def __init__(self, transform: Transform, tilt: float, tolerance: float, max_panels: int) -> None:
        self._centre, self._tilt, self._log_scale = transform.centre, tilt, transform.log_at(tilt)
        if not np.isfinite(self._log_scale).all():
            raise _too_long(transform.h)
        self._middles, self._radii, values, self._error = _fit_panels(transform, tilt, tolerance, max_panels)
        s = tilt + 1j * (self._middles[:, None] + self._radii[:, None] * _NODES)
        self._series = np.array([values / (-s) ** power @ _TO_LEGENDRE for power in range(3)])

    def bound(self, x: Floats) -> Floats:
        return np.exp(self._log_scale - self._tilt * (x[:, None] - self._centre))

    def error(self, x: Floats) -> Floats:
        """How far the distribution function may be off, as (point, row)."""
        return self._error * self.bound(x)

    def at(self, x: Floats) -> Floats:
        """The density, the distribution function and E(x − Z)⁺, each as (point, row)."""
        return _integrate(self._series, self._middles, self._radii, x - self._centre) * self.bound(x)


def _fit_panels(
    transform: Transform, tilt: float, tolerance: float, spare: int
) -> tuple[Floats, Floats, Complexes, float]:
    """The panels' middles and half-widths, the transform at their nodes, and the error that is left."""
    count = max(1, math.ceil(math.log(transform.highest_frequency / -tilt, _PANEL_GROWTH)))
    edges = np.r_[0, transform.highest_frequency * _PANEL_GROWTH ** np.arange(-count, 1.0)]
    middles, radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    done, error = [], 0.0
    while len(middles):
        frequencies = middles[:, None] + radii[:, None] * _NODES
        values = transform.along(tilt, frequencies)
        last_terms = values / (tilt + 1j * frequencies) @ _TO_LEGENDRE[:, -4:]
        errors = radii * np.abs(last_terms).max(axis=(0, 2))
        # Low frequencies matter most, so they are first in line for the panels that are left.
        split = errors > tolerance
        split &= 2 * np.cumsum(split) <= spare
        spare -= 2 * split.sum()
        done.append((middles[~split], radii[~split], values[:, ~split]))
        error += errors[~split].sum()
        radii = radii[split].repeat(2) / 2
        middles = middles[split].repeat(2) + radii * np.resize([-1, 1], len(radii))
    all_middles, all_radii, all_values = zip(*done, strict=True)
    return np.concatenate(all_middles), np.concatenate(all_radii), np.concatenate(all_values, axis=1), error


def _integrate(series: Complexes, middles: Floats, radii: Floats, x: Floats) -> Floats:
    """(1/π)·Re ∫ series(ω)·exp(−iωx) dω, for series as (power, row, panel, term)."""
    phases = np.exp(-1j * np.outer(x, middles)) * (radii / math.pi)
    waves = phases[..., None] * _legendre_waves(np.outer(x, radii))
    return (waves.reshape(len(x), -1) @ series.reshape(*series.shape[:2], -1).swapaxes(1, 2)).real


def _legendre_waves(a: Floats) -> Complexes:
    """∫ P_k(t)·exp(−iat) dt over (−1, 1), with k on a new last axis: by Gauss's rule, or by parts for fast waves."""
    out, slow = np.empty((*a.shape, _TERMS), dtype=np.complex128), np.abs(a) < _FASTEST_WAVE
    nodes, weights, slopes = _wave_rules()
    angles = np.outer(a[slow], nodes)
    out[slow] = np.where(_EVEN, np.cos(angles) @ weights, -1j * (np.sin(angles) @ weights))
    fast = a[~slow, None]
    end = -np.exp(-1j * fast) * (np.cumprod((-1j / fast).repeat(_TERMS, axis=1), axis=1) @ slopes)
    out[~slow] = np.where(_EVEN, 2 * end.real, 2j * end.imag)
    return out


@cache
def _wave_rules() -> tuple[Floats, Floats, Floats]:
    """Gauss's nodes above zero; twice their weights times each P_k; and each P_k's derivatives at one."""
    nodes, weights = (values[_WAVE_NODES // 2 :] for values in legendre.leggauss(_WAVE_NODES))
    slopes = [[math.comb(k + m, m) * math.perm(k, m) / 2**m for k in range(_TERMS)] for m in range(_TERMS)]
    return nodes, 2 * weights[:, None] * legendre.legvander(nodes, _TERMS - 1), np.array(slopes)
