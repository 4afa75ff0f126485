"""The compiled passes over the returns."""

import math
from typing import Any

from regime_stream.compiling import compiled

# Keeps a return that the model can't explain at a finite, terrible score.
_TINY = 1e-150


@compiled
def forward_backward(kernels: Any, filtered: Any, backward: Any) -> float:
    """The log-likelihood from the law in `filtered[0]`. Each K is replaced by the slope in its entries.

    `backward` has shape (2, d) and starts as ones. Its first row ends as the slope in the starting law.
    """
    count, d = kernels.shape[0], kernels.shape[1]
    total, product = 0.0, 1.0
    for t in range(count):
        density = 0.0
        for j in range(d):
            mass = 0.0
            for i in range(d):
                mass += filtered[t, i] * max(kernels[t, i, j], 0.0)
            filtered[t + 1, j] = mass + _TINY
            density += mass + _TINY
        for j in range(d):
            filtered[t + 1, j] /= density
        product *= density
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    for t in range(count - 1, -1, -1):
        density = _TINY
        for i in range(d):
            mass = 0.0
            for j in range(d):
                mass += max(kernels[t, i, j], 0.0) * backward[0, j]
            backward[1, i] = mass
            density += filtered[t, i] * mass
        for i in range(d):
            share = filtered[t, i] / density
            for j in range(d):
                kernels[t, i, j] = share * backward[0, j]
        for i in range(d):
            backward[0, i] = backward[1, i] / density
    return total + math.log(product)


@compiled
def expected_counts(z: Any, dt: Any, transition: Any, laws: Any, space: Any, moves: Any, sums: Any) -> float:
    """The E step for an ordinary hidden Markov model, and its log-likelihood up to a constant.

    The rows of `laws` are each state's starting chance, drift, 1/sigma and log sigma. `space` has shape
    (2, n + 1, d). The expected moves are added to `moves`, and each state's Σ1, Σdt, Σz and Σz²/dt to `sums`.
    """
    count, d = len(z), len(transition)
    total, product = 0.0, 1.0
    for j in range(d):
        space[0, 0, j] = laws[0, j]
    for t in range(count):
        peak, half_rate = -math.inf, 0.5 / dt[t]
        for j in range(d):
            space[1, t, j] = -half_rate * ((z[t] - laws[1, j] * dt[t]) * laws[2, j]) ** 2 - laws[3, j]
            peak = max(peak, space[1, t, j])
        density = 0.0
        for j in range(d):
            space[1, t, j] = math.exp(space[1, t, j] - peak) + 1e-100
            mass = 0.0
            for i in range(d):
                mass += space[0, t, i] * transition[i, j]
            space[0, t + 1, j] = mass * space[1, t, j]
            density += space[0, t + 1, j]
        inverse = 1 / density
        for j in range(d):
            space[0, t + 1, j] *= inverse
            space[1, t, j] *= inverse
        total, product = total + peak, product * density
        if product < 1e-100:
            total, product = total + math.log(product), 1.0
    for j in range(d):
        space[1, count, j] = 1.0
    for t in range(count - 1, -1, -1):
        square = z[t] * z[t] / dt[t]
        for j in range(d):
            chance = space[0, t + 1, j] * space[1, count, j]
            sums[0, j] += chance
            sums[1, j] += chance * dt[t]
            sums[2, j] += chance * z[t]
            sums[3, j] += chance * square
            space[1, t, j] *= space[1, count, j]
        for i in range(d):
            onward = 0.0
            for j in range(d):
                term = transition[i, j] * space[1, t, j]
                moves[i, j] += space[0, t, i] * term
                onward += term
            space[1, count, i] = min(onward, 1e150)
    return total + math.log(product)
