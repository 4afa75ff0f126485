"""The parameters as the likelihood sees them."""

from typing import Any, NamedTuple

import numpy as np

from regime_stream.dynamics import Dynamics


class Process(NamedTuple):
    """`Dynamics` in which a switch from i to j moves the price by `level[j] - level[i]`.

    Such moves depend only on where a step starts and ends, so they just shift each entry of K. A gradient
    has the same shape, with the generator's entries taken as independent.
    """

    generator: Any
    drift: Any
    sigma: Any
    jump_rate: Any
    jump_mean: Any
    jump_sigma: Any
    level: Any

    @classmethod
    def zeros(cls, states: int) -> "Process":
        return cls(np.zeros((states, states)), *np.zeros((6, states)))

    @property
    def switch_move(self) -> Any:
        return self.level[..., None, :] - self.level[..., :, None]

    @property
    def growth_rates(self) -> Any:
        return self.drift + self.jump_rate * self.jump_mean + (self.generator * self.switch_move).sum(axis=-1)

    @property
    def volatilities(self) -> Any:
        within = self.jump_rate * (self.jump_mean**2 + self.jump_sigma**2)
        return np.sqrt(self.sigma**2 + within + (self.generator * self.switch_move**2).sum(axis=-1))

    def dynamics(self) -> Dynamics:
        return Dynamics(*self)._replace(switch_move=self.switch_move)

    def jump_transform(self, s: Any) -> Any:
        return np.exp(s * (self.jump_mean + 0.5 * s * self.jump_sigma**2))

    def cumulants(self, s: Any) -> Any:
        """log E exp(s·z) per unit of time while each state lasts. The last axis of `s` has length one."""
        diffusion = s * (self.drift + 0.5 * s * self.sigma**2)
        if not self.jump_rate.any():
            return diffusion
        return diffusion + self.jump_rate * (self.jump_transform(s) - 1)
