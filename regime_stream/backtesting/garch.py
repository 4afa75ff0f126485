"""A GJR-GARCH(1,1) with Student's t, as a rival that learns from the past alone.

A grid of parameters is filtered side by side, and each return is forecast by the point with the highest likelihood
so far. That is a refit at every step, for the price of one pass. The long-run variance is the mean square so far.
"""

import math
from itertools import product

import numpy as np

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats

_PERSISTENCE = (0.985, 0.9, 0.95, 0.97, 0.995)
_REACTION = (0.07, 0.02, 0.04, 0.11, 0.16)  # α + γ/2
_ASYMMETRY = (0.0, 0.5, 1.0)  # the share of the reaction that falls alone bring
_FREEDOM = (6.0, 4.0, 10.0)


def garch_log_densities(z: Floats, unit: Floats) -> Floats:
    """Each return's, given those before; NaN until one has moved. `unit` is its usual size, up to a factor."""
    grid = np.array(list(product(_PERSISTENCE, _REACTION, _ASYMMETRY)))
    constants = [
        math.lgamma((n + 1) / 2) - math.lgamma(n / 2) - math.log(math.pi * (n - 2)) / 2 for n in _FREEDOM
    ]
    densities = np.full(len(z), np.nan)
    _follow_the_best(
        z / unit,
        grid,
        np.array(constants),
        np.zeros(len(grid)),
        np.zeros((len(grid), len(_FREEDOM))),
        densities,
    )
    return densities - np.log(unit)


@compiled
def _follow_the_best(
    shocks: Floats, grid: Floats, constants: Floats, variances: Floats, scores: Floats, out: Floats
) -> None:
    squares, leader = 0.0, (0, 0)
    for n in range(len(shocks)):
        square, moved, best, chosen = shocks[n] ** 2, squares > 0, -math.inf, leader
        squares += square
        level = squares / (n + 1)
        for point in range(len(grid)):
            variance = variances[point] if moved else level
            half_log = math.log(variance) / 2 if moved else 0.0
            for tail in range(len(_FREEDOM) if moved else 0):
                freedom = _FREEDOM[tail]
                density = (
                    constants[tail]
                    - half_log
                    - (freedom + 1) / 2 * math.log(1 + square / variance / (freedom - 2))
                )
                if point == chosen[0] and tail == chosen[1]:
                    out[n] = density
                scores[point, tail] += density
                if scores[point, tail] > best:
                    best, leader = scores[point, tail], (point, tail)
            persistence, reaction, asymmetry = grid[point, 0], grid[point, 1], grid[point, 2]
            weight = reaction * (1 + asymmetry if shocks[n] < 0 else 1 - asymmetry)
            variances[point] = (
                (1 - persistence) * level + weight * square + (persistence - reaction) * variance
            )
