"""K for a group of returns from one FFT of its transform, and the way back to the parameters."""

import numpy as np
from scipy import fft

from regime_stream.dynamics import Floats
from regime_stream.fitting.errors import OutOfReach
from regime_stream.fitting.likelihood import splines
from regime_stream.fitting.likelihood.exponential import exponentials, slopes_before_exponential
from regime_stream.fitting.likelihood.spacing import Rows
from regime_stream.fitting.process import Process

# The narrowest state's transform is below rounding past this frequency, times its sigma.
_BANDWIDTH = 8.2
_POINTS_PER_FREQUENCY = 3
# Each density is raised by this share of its peak, so that rounding never shows in its log.
_NOISE = 2e-15
_MOST_NUMBERS = 6_000_000


class Sheet:
    """The density of the shock u = z/√dt, times exp(tilt·u), taken to repeat after `period`."""

    def __init__(self, rows: Rows, process: Process, period: float, tilt: float = 0.0) -> None:
        self._rows, self._process = rows, process
        states, steps = len(process.drift), rows.nodes[:, None, None]
        needed = _BANDWIDTH * period / (2 * np.pi * process.sigma.min()) + 4
        if not needed * len(steps) * max(states**2, 16) < _MOST_NUMBERS:
            raise OutOfReach
        self._count = int(needed)
        self._points = fft.next_fast_len(_POINTS_PER_FREQUENCY * self._count, real=True)
        self._places = rows.shocks * (self._points / period)
        orders = np.arange(self._count)[:, None]
        self._s = (tilt - 2j * np.pi / period * orders) / np.sqrt(steps)

        diagonal = steps * process.cumulants(self._s)
        self._offset = -0.5 * np.log(rows.dt).sum()
        if tilt:
            # The state that dominates this tail sets the scale, as a smooth function of the step.
            state = np.argmax(diagonal[len(steps) // 2, 0].real)
            diagonal -= diagonal[:, :1, state, None].real
            lift = rows.dt * process.cumulants(tilt / np.sqrt(rows.dt)[:, None])[:, state]
            self._offset += (lift - tilt * rows.shocks).sum()
        matrices = np.empty((len(steps), self._count, states, states), dtype=np.complex128)
        matrices[:] = steps[..., None] * process.generator
        matrices.reshape(len(steps), self._count, -1)[..., :: states + 1] += diagonal
        self._matrices = matrices.reshape(-1, states, states)

        gain = 1 / (period * np.sinc(orders / self._points) ** splines.ORDER)
        gain[0] *= 1 + _NOISE * self._count
        self._gain = gain[..., None]
        if process.level.any():
            phases = np.exp(self._s * (process.level - process.level.mean()))
            self._gain = (gain / phases)[..., :, None] * phases[..., None, :]
        self._spectrum = exponentials(self._matrices).reshape(matrices.shape)
        self._spectrum *= self._gain

    def fill(self, kernels: Floats) -> float:
        spectrum = self._spectrum.reshape(len(self._rows.nodes), self._count, -1)
        self._exchange(fft.irfft(spectrum, self._points, axis=1, norm="forward"), kernels, backwards=False)
        return self._offset

    def pull_back(self, slopes: Floats, gradient: Process) -> float:
        process, s, steps, shape = self._process, self._s, self._rows.nodes, self._spectrum.shape
        table = np.zeros((len(steps), self._points, slopes[0].size))
        self._exchange(table, slopes, backwards=True)
        weights = fft.rfft(table, axis=1)[:, : self._count].conj().reshape(shape)
        weights[:, 1:] *= 2
        doubt = _NOISE * self._count * (weights[:, 0] * self._spectrum[:, 0]).real.sum()
        if process.jump_sigma.any():
            shifts = np.einsum("nf,nfij,nfij->ij", s[..., 0], weights, self._spectrum).real
            gradient.level[:] += shifts.sum(axis=0) - shifts.sum(axis=1)

        weights *= self._gain
        # The exponential's diagonal is rounded as if it were one, however small a tilt has made it.
        doubt += np.finfo(float).eps * self._count * np.einsum("nii->", weights[:, 0]).real
        inner = slopes_before_exponential(self._matrices, weights.reshape(self._matrices.shape)).reshape(
            shape
        )
        gradient.generator[:] += (steps[:, None, None] * inner.sum(axis=1).real).sum(axis=0)
        diagonal = (steps[:, None, None] * inner.diagonal(axis1=2, axis2=3)).reshape(-1, shape[-1])
        s = s.reshape(-1, 1)
        powers = (s ** np.arange(3)).T
        plain = (powers @ diagonal).real
        gradient.drift[:] += plain[1]
        gradient.sigma[:] += plain[2] * process.sigma
        if process.jump_sigma.any():
            jumped = (powers @ (diagonal * process.jump_transform(s))).real
            gradient.jump_rate[:] += jumped[0] - plain[0]
            gradient.jump_mean[:] += jumped[1] * process.jump_rate
            gradient.jump_sigma[:] += jumped[2] * process.jump_rate * process.jump_sigma
        return float(doubt)

    def _exchange(self, table: Floats, kernels: Floats, backwards: bool) -> None:
        flat = kernels.reshape(len(kernels), -1)
        splines.exchange(table, self._places, self._rows.blend, self._rows.places, flat, backwards)
