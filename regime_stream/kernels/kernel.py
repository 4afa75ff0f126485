"""What a method must provide."""

from abc import ABC, abstractmethod

import numpy as np

from regime_stream.dynamics import Dynamics, Floats


class Kernel(ABC):
    """One way to get K. The constructor raises `ModelError`, with the reason, for a model it can't serve."""

    smooth = True
    """Whether log K is smooth in z and h, so that a table may stand in for it."""

    tolerance = 1e-10
    """How far a table may be from log K."""

    costly = False
    """Whether a table over an octave of steps takes so long that each round step should have one of its own."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @abstractmethod
    def log_kernel(self, z: Floats, h: float) -> Floats:
        """log K with shape (len(z), d, d), for finite returns over one step h > 0; -inf where K is zero."""

    def log_kernel_and_error(self, z: Floats, h: float) -> tuple[Floats, Floats]:
        """log K, and how far each entry may be off beyond ordinary rounding. A table fits no closer."""
        values = self.log_kernel(z, h)
        return values, np.zeros_like(values)

    def count_clipped(self, z: Floats, h: float) -> int:
        """How many of these returns gave a negative factor that had to be clipped."""
        return 0
