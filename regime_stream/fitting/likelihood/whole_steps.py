"""K in closed form: for a missing return, and for the method `discrete`, where one state rules a whole step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from regime_stream.dynamics import Floats
from regime_stream.fitting.likelihood.exponential import exponentials, slopes_before_exponential
from regime_stream.fitting.process import Process
from regime_stream.fitting.sample import Sample


class Plan(NamedTuple):
    """What doesn't change between calls. `lengths[which]` is each row's step, and `tally` sums rows by it."""

    places: NDArray[np.int64]
    seen: Floats
    z: Floats
    dt: Floats
    lengths: Floats
    which: NDArray[np.int64]
    tally: csr_array


class WholeSteps:
    """K[i, j] = P[i, j]·N(z; drift[j]·dt, sigma[j]²·dt), without the normal density where z is missing."""

    @staticmethod
    def plan(places: NDArray[np.int64], sample: Sample) -> Plan:
        z, dt = sample.z[places], sample.dt[places]
        lengths, which = np.unique(dt, return_inverse=True)
        tally = csr_array((np.ones(len(dt)), (which, np.arange(len(dt)))))
        return Plan(places, 1.0 * ~np.isnan(z), np.nan_to_num(z), dt, lengths[:, None, None], which, tally)

    def __init__(self, plan: Plan, process: Process) -> None:
        self._plan, self._sigma = plan, process.sigma
        self._matrices = (plan.lengths * process.generator).astype(np.complex128)
        self._transitions = exponentials(self._matrices).real[plan.which]
        spread = process.sigma[:, None] * np.sqrt(plan.dt)
        self._scores = (plan.z - process.drift[:, None] * plan.dt) / spread
        logs = plan.seen * (-0.5 * self._scores**2 - np.log(np.sqrt(2 * np.pi) * spread))
        self._peaks = logs.max(axis=0)
        self._densities = np.exp(logs - self._peaks).T[:, None, :]

    def fill(self, kernels: Floats) -> float:
        kernels[self._plan.places] = self._transitions * self._densities
        return float(self._peaks.sum())

    def pull_back(self, slopes: Floats, gradient: Process) -> float:
        plan = self._plan
        weights = slopes[plan.places] * self._densities
        chances = np.einsum("tij,tij->jt", weights, self._transitions) * plan.seen
        gradient.drift[:] += (chances * self._scores) @ np.sqrt(plan.dt) / self._sigma
        gradient.sigma[:] += (chances * (self._scores**2 - 1)).sum(axis=1) / self._sigma
        by_length = (plan.tally @ weights.reshape(len(weights), -1)).reshape(self._matrices.shape)
        inner = slopes_before_exponential(self._matrices, by_length.astype(np.complex128))
        gradient.generator[:] += (plan.lengths * inner.real).sum(axis=0)
        return 0.0
