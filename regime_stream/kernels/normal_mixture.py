"""Kernels whose every entry is a weighted sum of normal densities."""

import math
from abc import abstractmethod
from functools import lru_cache

import numpy as np

from regime_stream.compiling import compiled, inlined
from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels.kernel import Kernel

_NEGLIGIBLE = -45.0
_ABSENT = -1e300
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


class NormalMixtureKernel(Kernel):
    """Adds up the normal densities that a subclass gives for each step."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        # A table asks for the same few steps again and again while it halves its cells.
        self._terms = lru_cache(maxsize=12)(self._make_terms)

    @abstractmethod
    def components(self, h: float) -> tuple[Floats, Floats, Floats]:
        """Log weights, means and variances, each with shape (d, d, components)."""

    def log_kernel(self, z: Floats, h: float) -> Floats:
        count = len(self.dynamics.drift)
        return _log_sums(*self._terms(h), np.array(z, dtype=np.float64)).reshape(len(z), count, count)

    def _make_terms(self, h: float) -> tuple[Floats, ...]:
        log_weight, mean, variance = self.components(h)
        terms = np.maximum(log_weight - 0.5 * np.log(2 * np.pi * variance), _ABSENT), mean, 0.5 / variance
        return tuple(np.ascontiguousarray(term.reshape(-1, term.shape[2])) for term in terms)


def _sum_in_logs(log_peak: Floats, mean: Floats, sharpness: Floats, z: Floats) -> Floats:
    entries, components = mean.shape
    out, logs = np.empty((len(z), entries)), np.empty(components)
    for entry in range(entries):
        peaks, means, sharpnesses = log_peak[entry], mean[entry], sharpness[entry]
        for n in range(len(z)):
            top = _ABSENT
            for k in range(components):
                logs[k] = peaks[k] - sharpnesses[k] * (z[n] - means[k]) ** 2
            for k in range(components):
                top = max(top, logs[k])
            total = 0.0
            for k in range(components):
                total += _falling_exp(logs[k] - top)
            out[n, entry] = top + math.log(total) if top > _ABSENT else -np.inf
    return out


@inlined
def _falling_exp(x: float) -> float:
    """exp(x) for x ≤ 0, to 3e-14. Unlike the library's, it runs on vector instructions."""
    x = max(x, _NEGLIGIBLE) / 128
    value = 0.0
    for coefficient in _TAYLOR:
        value = value * x + coefficient
    for _ in range(7):
        value *= value
    return value


# A maximum runs on vector instructions only if NaN is ruled out.
_log_sums = compiled(_sum_in_logs, fastmath={"reassoc", "contract", "nsz", "nnan"})
