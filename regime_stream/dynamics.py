"""The numbers that define the process, as plain arrays that have already been checked."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Dynamics(NamedTuple):
    """A hidden chain and the log price that it drives.

    In state i the log price has `drift[i]` and `sigma[i]`, and jumps at `jump_rate[i]` by a normal amount
    with `jump_mean[i]` and `jump_sigma[i]`. A switch from i to j moves it by `switch_move[i, j]`.
    """

    generator: Floats
    drift: Floats
    sigma: Floats
    jump_rate: Floats
    jump_mean: Floats
    jump_sigma: Floats
    switch_move: Floats

    @property
    def switch_rates(self) -> Floats:
        """The generator without its diagonal."""
        return self.generator - np.diag(np.diag(self.generator))

    @property
    def has_jumps(self) -> bool:
        return bool(self.jump_rate.any() or (self.switch_rates * self.switch_move).any())

    @property
    def growth_rates(self) -> Floats:
        """Mean change of the log price per unit of time in each state, jumps included."""
        return (
            self.drift + self.jump_rate * self.jump_mean + (self.switch_rates * self.switch_move).sum(axis=1)
        )

    @property
    def variance_rates(self) -> Floats:
        """Variance of the log price per unit of time in each state, jumps included."""
        within = self.jump_rate * (self.jump_mean**2 + self.jump_sigma**2)
        return self.sigma**2 + within + (self.switch_rates * self.switch_move**2).sum(axis=1)

    def exponent(self, s: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """A(s) with shape (..., d, d), where ∫ exp(sz) K(z, h) dz = expm(h·A(s))."""
        s = np.asarray(s)[..., None]
        jumps = self.jump_rate * np.expm1(s * self.jump_mean + 0.5 * (s * self.jump_sigma) ** 2)
        diagonal = s * self.drift + 0.5 * (s * self.sigma) ** 2 + jumps
        return self.generator * np.exp(s[..., None] * self.switch_move) + diagonal[..., None] * np.eye(
            len(self.drift)
        )

    def key(self) -> bytes:
        """Equal for equal parameters, so that such models can share tables."""
        return b"".join(array.tobytes() for array in self)
