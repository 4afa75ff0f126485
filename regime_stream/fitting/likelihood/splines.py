"""Reading a periodic table at each return through a B-spline, and the adjoint of that."""

import math
from typing import Any

import numpy as np

from regime_stream.compiling import vectorised
from regime_stream.kernels import simd

ORDER = 8

# [power, tap]: the weight of each grid point as a polynomial in the place within a cell.
_BASIS = np.array(
    [
        [
            math.comb(ORDER - 1, power)
            * sum(
                (-1) ** k * math.comb(ORDER, k) * (ORDER - 1 - tap - k) ** (ORDER - 1 - power)
                for k in range(ORDER - tap)
            )
            / math.factorial(ORDER - 1)
            for tap in range(ORDER)
        ]
        for power in range(ORDER)
    ]
)


@vectorised
def exchange(table: Any, places: Any, blend: Any, rows: Any, kernels: Any, backwards: bool) -> None:
    """Set `kernels[rows]` from the table or, backwards, spread them onto it.

    The table has shape (nodes, points, d²), `places` are in units of its grid, and `blend[n]` weighs the nodes.
    """
    nodes, points, size = table.shape
    weights = simd.zeros(ORDER, 0.0)
    for n in range(len(rows)):
        cell = math.floor(places[n])
        within, row = places[n] - cell, np.uint64(rows[n])
        for tap in range(ORDER):
            weight = 0.0
            for power in range(ORDER):
                weight = weight * within + _BASIS[ORDER - 1 - power, tap]
            weights[tap] = weight
        first = (cell + 1 - ORDER // 2) % points
        if not backwards:
            for entry in range(size):
                kernels[row, entry] = 0.0
        for node in range(nodes):
            for tap in range(ORDER):
                point = np.uint64(first + tap - points if first + tap >= points else first + tap)
                weight = weights[tap] * blend[n, node]
                if backwards:
                    for entry in range(size):
                        table[node, point, entry] += weight * kernels[row, entry]
                else:
                    for entry in range(size):
                        kernels[row, entry] += weight * table[node, point, entry]
