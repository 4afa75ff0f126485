"""How well a model has forecast a symbol's latest returns, against how well it would if it were true.

Before each return the model holds a predictive density p. If the model is true, log p(return) has the mean
∫ p log p and a variance found the same way, and its surprises are uncorrelated from one return to the next.
So their sum over its standard deviation stays within a few units of zero while the model fits.
"""

import math
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from regime_stream.dynamics import Floats
from regime_stream.model.parameters import Model

_GRID_SIZES = (96, 768)
_MASS_TOLERANCE = 0.005
_CACHED_NUMBERS = 4_000_000


class _Grid(NamedTuple):
    """A model's law of the return over `dt`, at points whose `weights` integrate it."""

    dt: float
    weights: Floats
    densities: Floats  # of the return, one row for each starting state


class Scorer:
    """Keeps each model's densities on a grid for each octave of dt. For one thread at a time."""

    def __init__(self) -> None:
        self._grids: LRUCache[tuple[str, int], _Grid] = LRUCache(
            _CACHED_NUMBERS, getsizeof=lambda grid: grid.densities.size
        )

    def score(self, model: Model, rows: Floats) -> tuple[float, float, float]:
        """The mean log density, its expected value, and their gap in standard deviations.

        Each row has a return's log density, its dt, and the state probabilities before it.
        """
        log_density, dt, priors = rows[:, 0], rows[:, 1], rows[:, 2:]
        octaves = np.round(np.log2(dt)).astype(int)
        expected = variance = 0.0
        for octave in np.unique(octaves).tolist():
            chosen = octaves == octave
            grid = self._grids.get((model.id, octave))
            if grid is None:
                grid = self._grids[model.id, octave] = _grid(model, float(np.median(dt[chosen])))
            density = priors[chosen] @ grid.densities
            logs = np.log(np.maximum(density, 1e-300))
            mass = density @ grid.weights
            mean = (density * logs) @ grid.weights / mass
            variance += float(((density * logs**2) @ grid.weights / mass - mean**2).sum())
            # Within an octave, the law keeps its shape and widens as the root of dt.
            expected += float((mean - 0.5 * np.log(dt[chosen] / grid.dt)).sum())
        actual = float(log_density.sum())
        return actual / len(rows), expected / len(rows), (actual - expected) / math.sqrt(variance)


def _grid(model: Model, dt: float) -> _Grid:
    """Points as close as the calmest state needs in the middle, spreading out to cover jumps."""
    dynamics = model.dynamics
    means, spreads = dynamics.growth_rates * dt, np.sqrt(dynamics.variance_rates * dt)
    jumps = (np.abs(dynamics.jump_mean) + 5 * dynamics.jump_sigma) * (dynamics.jump_rate > 0)
    reach = np.ptp(means) + 7 * spreads.max() + jumps.max() + np.abs(dynamics.switch_move).max()
    calmest = int(dynamics.sigma.argmin())
    scale = 2 * dynamics.sigma[calmest] * math.sqrt(dt)
    for size in _GRID_SIZES:
        u, step = np.linspace(-1, 1, size, retstep=True)
        stretch = math.asinh(reach / scale)
        z = dynamics.drift[calmest] * dt + scale * np.sinh(stretch * u)
        weights = scale * stretch * np.cosh(stretch * u) * step
        densities = np.exp(model.log_kernel(z, dt)).sum(axis=2).T
        if np.abs(densities @ weights - 1).max() < _MASS_TOLERANCE:
            break
    return _Grid(dt, weights, densities)
