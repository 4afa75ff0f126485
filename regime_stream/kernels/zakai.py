"""The methods `quasi-exact` and `milstein`: one step of the Zakai equation dξ = ξ·Q dt + ξ·D dZ, D = diag(α/σ²).

The equation gives a likelihood ratio against driftless noise. Each kernel multiplies it by that noise's density,
so that its normalising sum is a density of the return, as with every other method.
"""

import numpy as np

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import ModelError
from regime_stream.kernels.kernel import Kernel
from regime_stream.kernels.refusals import refuse_jumps
from regime_stream.kernels.transform.paths import every_path

# Past this exponent the posterior has long since settled, and the matrix exponential would overflow.
_LARGEST_EXPONENT = 1e17
# Zero would leave a state that is never left with no density at all.
_CLIPPED_FACTOR = 1e-300


def _common_variance(dynamics: Dynamics, method: str) -> float:
    refuse_jumps(dynamics, method)
    if np.ptp(dynamics.sigma):
        raise ModelError(
            f"method: {method!r} needs one σ for all states, and this model's run from {dynamics.sigma.min():g} to "
            f"{dynamics.sigma.max():g}. It steps the filter for a price watched without a break, which would give "
            "away a state's own σ at once; use 'exact' or 'mixture'"
        )
    return float(dynamics.sigma[0] ** 2)


def _log_noise(z: Floats, variance: float) -> Floats:
    return -0.5 * (z**2 / variance + np.log(2 * np.pi * variance))[:, None, None]


class QuasiExactKernel(Kernel):
    """expm(Q·h − ½σ²D²·h + D·z), which would be exact if Q and D commuted."""

    tolerance = 1e-9

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self._variance = _common_variance(dynamics, "quasi-exact")
        # A drift common to all states changes nothing in this scheme, and would only cancel in rounding.
        self._centre = float(dynamics.drift.mean())
        drift = dynamics.drift - self._centre
        self._largest_gain = float(np.abs(drift).max()) / self._variance
        # The exponent is h·A(z/h) for these terms.
        self._exponent = every_path(
            dynamics._replace(
                generator=dynamics.generator - np.diag(drift**2 / (2 * self._variance)),
                drift=drift / self._variance,
                sigma=np.zeros_like(drift),
            )
        )

    def log_kernel(self, z: Floats, h: float) -> Floats:
        count, centred = len(self.dynamics.drift), z - self._centre * h
        limit = _LARGEST_EXPONENT / self._largest_gain if self._largest_gain else 0.0
        gains = centred.clip(-limit, limit)
        centred_logs = [self._exponent.log_transform(gain / h, h) for gain in gains.tolist()]
        logs = np.reshape(centred_logs, (len(z), count, count)) + self._exponent.drift * gains[:, None, None]
        return logs + _log_noise(centred, self._variance * h)


class MilsteinKernel(Kernel):
    """I + Q·h + D·z + ½D²·(z² − σ²h), with a negative diagonal entry clipped."""

    smooth = False

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self._variance = _common_variance(dynamics, "milstein")
        self._gains = dynamics.drift / self._variance
        self._own_rates = np.diag(dynamics.generator)
        with np.errstate(divide="ignore"):
            self._log_rates = np.log(dynamics.switch_rates)

    def log_kernel(self, z: Floats, h: float) -> Floats:
        states = np.arange(len(self._gains))
        logs = np.tile(self._log_rates + np.log(h), (len(z), 1, 1))
        logs[:, states, states] = np.log(np.maximum(self._diagonal(z, h), _CLIPPED_FACTOR))
        return logs + _log_noise(z, self._variance * h)

    def count_clipped(self, z: Floats, h: float) -> int:
        return int((self._diagonal(z, h) < 0).any(axis=1).sum())

    def _diagonal(self, z: Floats, h: float) -> Floats:
        z = z[:, None]
        return 1 + self._own_rates * h + self._gains * z + 0.5 * self._gains**2 * (z**2 - self._variance * h)
