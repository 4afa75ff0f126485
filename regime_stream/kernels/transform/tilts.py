"""Choose, for each return and entry, where the contour crosses the real axis.

Rounding error is in proportion to the Chernoff bound exp(L(tilt) − tilt·z), where L is the log transform. The
bound is convex in the tilt, and least at the saddle point. Tilts come from a lattice of halvings, and the
coarsest that is good enough wins, so that many returns and entries share a contour.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.kernels.transform.exponential import Indices

_STEEP_RISE = 14.0
_GOOD_ENOUGH = 6.0
_MAX_ROUNDS = 400


def choose_tilts(
    log_transform: Callable[[float], Floats], unit: float, entries: Indices, z: Floats, floor: Floats
) -> tuple[Floats, Floats]:
    """For each pair of entry and return: its tilt, or NaN if its bound is below `floor`; and that log bound."""
    depths = {-unit: 1, 0.0: 0, unit: 1}
    chosen, bound, pending = np.zeros(len(z)), np.empty(len(z)), np.ones(len(z), dtype=np.bool_)
    for _ in range(_MAX_ROUNDS):
        tilts = sorted(depths)
        lattice = np.array([tilts, [depths[tilt] for tilt in tilts]])
        logs, wanting = (
            np.array([log_transform(tilt) for tilt in tilts]),
            np.zeros(len(tilts) + 1, dtype=np.bool_),
        )
        _choose(lattice[0], lattice[1], logs, entries, z, floor, pending, chosen, bound, wanting)
        for gap in np.flatnonzero(wanting).tolist():
            if gap in (0, len(tilts)):
                depths[2 * tilts[min(gap, len(tilts) - 1)]] = 1
            else:
                below, above = tilts[gap - 1], tilts[gap]
                if above - below > 1e-9 * abs(above):
                    depths[(below + above) / 2] = 1 + max(depths[below], depths[above])
        if len(depths) == len(tilts):
            break
    return chosen, bound


@compiled
def _choose(
    tilts: Floats,
    depths: Floats,
    logs: Floats,
    entries: Indices,
    z: Floats,
    floor: Floats,
    pending: NDArray[np.bool_],
    chosen: Floats,
    bound: Floats,
    wanting: NDArray[np.bool_],
) -> None:
    """Also marks the gaps between tilts, and beyond both ends, where a much better one may lie."""
    count, zero = len(tilts), 0
    while tilts[zero] < 0:
        zero += 1
    for n in range(len(z)):
        if not pending[n]:
            continue
        entry, best, least = entries[n], zero, logs[zero, entries[n]]
        for way in range(-1, 2, 2):
            while 0 <= best + way < count and logs[best + way, entry] - tilts[best + way] * z[n] < least:
                best += way
                least = logs[best, entry] - tilts[best] * z[n]
        if not least >= floor[n] or least == -np.inf:
            chosen[n], bound[n], pending[n] = np.nan, least, False
            continue
        below, above = best == 0, best == count - 1
        if not (below or above):
            left = logs[best - 1, entry] - tilts[best - 1] * z[n] - least
            right = logs[best + 1, entry] - tilts[best + 1] * z[n] - least
            ratio = (tilts[best + 1] - tilts[best]) / (tilts[best] - tilts[best - 1])
            steep = _STEEP_RISE + 1e-13 * abs(least)
            below = left > steep or (right <= steep and right / ratio > 2 * steep)
            above = right > steep or (left <= steep and left * ratio > 2 * steep)
        wanting[best] |= below
        wanting[best + 1] |= above
        pending[n], coarsest = below or above, best
        for way in range(-1, 2, 2):
            k = best + way
            while 0 <= k < count and logs[k, entry] - tilts[k] * z[n] < least + _GOOD_ENOUGH:
                coarsest = k if depths[k] < depths[coarsest] else coarsest
                k += way
        chosen[n], bound[n] = tilts[coarsest], logs[coarsest, entry] - tilts[coarsest] * z[n]
