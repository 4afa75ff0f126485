"""The law of the return over one step, and of the sum of several."""

import math

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.stepwise.law import Ladders, StepLaw

Complexes = NDArray[np.complex128]

_LOG_CUTOFF = 40.0
_NEGLIGIBLE_WEIGHT = 1e-11
_FAR = 7.0


def distribution(law: StepLaw, x: Floats) -> Floats:
    """One step's distribution function and density from each state, as (point, state), within about 1e-9."""
    out = np.zeros((2, len(x), *law.terms.shape[2:4]))
    _add_normals(law.terms, np.ascontiguousarray(x), out)
    return (law.slow @ out).reshape(2, len(x), -1)


@compiled
def _add_normals(terms: Floats, x: Floats, out: Floats) -> None:
    parts, slow, fast = terms.shape[1:4]
    for part in range(parts):
        for s in range(slow):
            for pair in range(fast * fast):
                i, j = pair // fast, pair % fast
                weight, sharpness = terms[0, part, s, i, j], terms[2, part, s, i, j]
                for n in range(len(x) if weight > _NEGLIGIBLE_WEIGHT else 0):
                    score = (x[n] - terms[1, part, s, i, j]) * sharpness
                    if score > _FAR:
                        out[0, n, s, i] += weight
                    elif score > -_FAR:
                        out[0, n, s, i] += weight * math.erfc(-score / math.sqrt(2.0)) / 2
                        out[1, n, s, i] += (
                            weight * sharpness * math.exp(-score * score / 2) / math.sqrt(2 * math.pi)
                        )


def moments(law: StepLaw, starts: Floats, steps: int = 1) -> tuple[Floats, Floats]:
    """The mean and standard deviation of the sum of `steps` returns, for each row of `starts`."""
    weights, means, sharpness = law.normals
    centre = float((starts @ law.by_state((weights * means).sum(axis=0))).sum(axis=1).mean())
    powers = 1, means - centre, ((means - centre) ** 2 + sharpness**-2) / 2
    # The top blocks of this matrix's powers are the Taylor coefficients of the sum's transform.
    blocks = sum(
        np.kron(np.eye(3, k=order), law.by_state((weights * power).sum(axis=0)))
        for order, power in enumerate(powers)
    )
    count = starts.shape[1]
    top = starts @ np.linalg.matrix_power(blocks, steps)[:count]
    total, mean, half_square = top.reshape(-1, 3, count).sum(axis=2).T
    return centre * steps + mean / total, np.sqrt(2 * half_square / total - (mean / total) ** 2)


class StepsTransform:
    """M(s) of the sum of `steps` equal steps' returns over `h`, less `centre`, for each row of `starts`."""

    def __init__(self, ladders: Ladders, starts: Floats, h: float, steps: int) -> None:
        self._law, self._starts, self._steps, self.h = ladders.law(h / steps), starts, steps, h
        self.centre = float(starts.mean(axis=0) @ ladders.growth.ravel()) * h
        self.highest_frequency = math.sqrt(2 * _LOG_CUTOFF / (ladders.variance.min() * h))

    def log_at(self, tilt: float) -> Floats:
        """log M(tilt), or +inf where that is out of range."""
        values, log_scale = self._scaled(np.array([tilt + 0j]))
        sizes = values[0].real
        return np.log(sizes) + log_scale if (sizes > 1e-200).all() else np.full(len(sizes), np.inf)

    def along(self, tilt: float, frequencies: Floats) -> Complexes:
        """M(tilt + iω) / M(tilt) as (row, panel, node), for ω as (panel, node)."""
        panels = [self._scaled(tilt + 1j * np.r_[0, some])[0] for some in frequencies]
        return np.array([values[1:] / values[0] for values in panels]).transpose(2, 0, 1)

    def _scaled(self, s: Complexes) -> tuple[Complexes, float]:
        """M as (point, row), all over one factor that suits the first point; and that factor's log."""
        weights, means, sharpness = self._law.normals
        s = s[:, None, None, None, None]
        logs = np.log(weights) + s * (means - self.centre / self._steps) + (s / sharpness) ** 2 / 2
        log_size = float(logs[0].real.max())
        power = self._law.by_state(np.exp(logs - log_size).sum(axis=1))
        values, log_scale, left = self._starts[None], 0.0, self._steps
        while left:
            if left % 2:
                values = values @ power
                size = np.abs(values[0]).max() + 1e-300
                values, log_scale = values / size, log_scale + log_size + math.log(size)
            if left := left // 2:
                power = power @ power
                size = np.abs(power[0]).max() + 1e-300
                power, log_size = power / size, 2 * log_size + math.log(size)
        return values.sum(axis=2), log_scale
