"""The log-likelihood and its gradient, for parameters that change at every call.

The filter's tables are made for one model. Here K comes from one FFT of its transform for each length of step,
and the gradient from running every stage backwards, at about three times the cost of the value alone.
"""

from typing import NamedTuple, Protocol

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.fitting.likelihood.recursions import forward_backward
from regime_stream.fitting.likelihood.spacing import USUAL_NODES, Rows, group_by_step
from regime_stream.fitting.likelihood.tails import sheets_for
from regime_stream.fitting.likelihood.whole_steps import WholeSteps
from regime_stream.fitting.process import Process
from regime_stream.fitting.sample import Sample


class Piece(Protocol):
    """K for some of the returns."""

    def fill(self, kernels: Floats) -> float:
        """Write each K up to a factor, and return the sum of the logs of those factors."""

    def pull_back(self, slopes: Floats, gradient: Process) -> float:
        """Add to `gradient`, given the slope in each entry of K. Returns this piece's `Evaluation.doubt`."""


class Evaluation(NamedTuple):
    """`doubt` is the part of `value` that is owed to densities too small for the FFT to resolve."""

    value: float
    gradient: Process
    doubt: float


class Likelihood:
    """The chain starts from `initial` or, if that is None, from its stationary law.

    `filtered` has that law, and then the probabilities after each step, as of the last call.
    """

    def __init__(
        self, sample: Sample, states: int, method: str, initial: Floats | None, nodes: int = USUAL_NODES
    ) -> None:
        self._initial, self._nodes = initial, nodes
        seen = np.flatnonzero(sample.seen)
        self._groups: list[Rows] = []
        if method == "exact":
            self._groups = group_by_step(seen, sample.shocks, sample.dt[seen], nodes)
        self._all = WholeSteps.plan(np.arange(len(sample.z)), sample) if method == "discrete" else None
        missing = np.flatnonzero(~sample.seen)
        self._gaps = WholeSteps.plan(missing, sample) if len(missing) else None
        self._kernels = np.empty((len(sample.z), states, states))
        self.filtered = np.empty((len(sample.z) + 1, states))

    @property
    def interpolates(self) -> bool:
        """Whether some steps take their K from others of about the same length."""
        return any(len(group.nodes) > 1 for group in self._groups)

    def __call__(self, process: Process) -> Evaluation:
        with np.errstate(all="ignore"):
            pieces = self._pieces(process)
            value = sum(piece.fill(self._kernels) for piece in pieces)
            states = len(process.drift)
            # The stationary law p solves p·balance = 1.
            balance = 1.0 - process.generator
            stationary = self._initial is None
            start = np.linalg.solve(balance.T, np.ones(states)).clip(0) if stationary else self._initial
            self.filtered[0] = start
            backward = np.ones((2, states))
            value += forward_backward(self._kernels, self.filtered, backward)
            gradient = Process.zeros(states)
            doubt = sum(piece.pull_back(self._kernels, gradient) for piece in pieces)
            if stationary:
                gradient.generator[:] += np.outer(self.filtered[0], np.linalg.solve(balance, backward[0]))
        return Evaluation(value, gradient, doubt)

    def _pieces(self, process: Process) -> list[Piece]:
        if self._all is not None:
            return [WholeSteps(self._all, process)]
        pieces: list[Piece] = [WholeSteps(self._gaps, process)] if self._gaps else []
        for group in self._groups:
            pieces += sheets_for(group, process, self._nodes)
        return pieces
