"""What a method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Dynamics, Floats


class KernelEstimate(NamedTuple):
    """log K as (return, i, j), and the log of how far K may be off: -inf where it is the formula's own."""

    log_kernels: Floats
    log_errors: Floats

    @classmethod
    def blank(cls, returns: int, states: int) -> "KernelEstimate":
        return cls(np.empty((returns, states, states)), np.full((returns, states, states), -np.inf))


class Kernel(ABC):
    """One way to get K. The constructor raises `ModelError`, with the reason, for a model it can't serve."""

    smooth = True
    """Whether log K is smooth in z and h, so that a table may stand in for it."""

    tolerance = 1e-10
    """How far a table may be from log K."""

    costly = False
    """Whether a table over an octave of steps would take so long that `estimate` serves uneven steps instead."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @abstractmethod
    def log_kernel(self, z: Floats, h: float) -> Floats:
        """log K with shape (len(z), d, d), for finite returns over one step h > 0; -inf where K is zero."""

    def log_kernel_and_error(self, z: Floats, h: float, least: Floats | None = None) -> tuple[Floats, Floats]:
        """log K, and how far each entry may be off beyond ordinary rounding. A table fits no closer.

        An entry far below its `least` need be accurate only beside that, and one with +inf isn't wanted at all.
        """
        values = self.log_kernel(z, h)
        return values, np.zeros_like(values)

    def estimate(self, z: Floats, h: Floats, tails: bool = False) -> KernelEstimate:
        """For finite returns, each with its own step. No row depends on another. `tails` asks for a closer one."""
        estimate = KernelEstimate.blank(len(z), len(self.dynamics.drift))
        for step, rows in _rows_by_step(h):
            estimate.log_kernels[rows] = self.log_kernel(z[rows], step)
        return estimate

    def count_clipped(self, z: Floats, h: float) -> int:
        """How many of these returns gave a negative factor that had to be clipped."""
        return 0


def _rows_by_step(h: Floats) -> Iterator[tuple[float, NDArray[np.intp]]]:
    order = np.argsort(h, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(h[order])) + 1) if len(h) else []:
        yield float(h[rows[0]]), rows
