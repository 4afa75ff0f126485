"""The characteristic function on a long, even grid of frequencies, from few matrix exponentials.

The widest hump sets the grid's spacing and the narrowest its length. Wide humps die out at low frequencies, so
beyond those the function is smooth, and Chebyshev panels that double in width give it to rounding error.
"""

import numpy as np
from numpy.polynomial import chebyshev

from regime_stream.compiling import vectorised
from regime_stream.dynamics import Floats
from regime_stream.kernels.transform.exponential import LANES, characteristic
from regime_stream.kernels.transform.paths import PathSet

_NODES = chebyshev.chebpts1(LANES)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, LANES - 1))


def sample(
    paths: PathSet, tilt: float, h: float, spacing: float, blocks: int, rounding: Floats
) -> tuple[Floats, Floats]:
    """Values as (entry, real or imaginary, frequency) at `blocks`·LANES frequencies, and the error added to their sum.

    A panel is used where its error is within `rounding` times the function's size, for each entry.
    """
    values = np.empty((len(paths.entries), 2, blocks * LANES))
    error = np.zeros(len(values))
    panels: list[tuple[int, int]] = []
    direct = list(range(min(blocks, 2)))
    while (start := 2 ** (1 + len(panels))) < blocks:
        panels.append((start, min(2 * start, blocks)))
    while panels:
        direct += [block for start, stop in panels if stop - start < 2 for block in range(start, stop)]
        trying, panels = [(start, stop) for start, stop in panels if stop - start >= 2], []
        if not trying:
            break
        nodes = [start + (stop - start) * (1 + _NODES) / 2 for start, stop in trying]
        at_nodes = characteristic(
            paths.matrix, tilt, h, spacing * LANES * np.concatenate(nodes), paths.entries
        )
        for (start, stop), known in zip(trying, np.split(at_nodes, len(trying), axis=2), strict=True):
            series = np.einsum("kn,epn->epk", _TO_CHEBYSHEV, known)
            tail = np.abs(series[:, :, -3:]).max(axis=(1, 2))
            if (tail <= 4e-16 + rounding * np.abs(known).max(axis=(1, 2))).all():
                _evaluate(series, values, start * LANES, stop * LANES)
                # The error swings with the highest polynomial, so most of it cancels in a sum.
                error += tail * (stop - start) * LANES / 8
            else:
                panels += [(start, (start + stop) // 2), ((start + stop) // 2, stop)]
    indices = (LANES * np.sort(direct)[:, None] + np.arange(LANES)).ravel()
    values[:, :, indices] = characteristic(paths.matrix, tilt, h, spacing * indices, paths.entries)
    return values, error


@vectorised
def _evaluate(series: Floats, values: Floats, start: int, stop: int) -> None:
    basis = np.ones((LANES, 2 * LANES))
    for first in range(start, stop, 2 * LANES):
        for n in range(2 * LANES):
            basis[1, n] = 2 * (first + n - start) / (stop - start) - 1
        for k in range(2, LANES):
            for n in range(2 * LANES):
                basis[k, n] = 2 * basis[1, n] * basis[k - 1, n] - basis[k - 2, n]
        for entry in range(len(series)):
            for part in range(2):
                out, terms = values[entry, part, first : min(first + 2 * LANES, stop)], series[entry, part]
                for n in range(len(out)):
                    total = 0.0
                    for k in range(LANES):
                        total += terms[k] * basis[k, n]
                    out[n] = total
