"""Choose, for each return and entry, the line Re s = tilt to invert along.

Rounding error is in proportion to the Chernoff bound exp(L(tilt) − tilt·z), where L is the log transform. The
bound is convex in the tilt, and least at the saddle point. Tilts come from a lattice of halvings, and the
coarsest that is good enough wins, so that many returns and entries share a line.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats

Indices = NDArray[np.int64]

_STEEP_RISE = 14.0
_GOOD_ENOUGH = 6.0
_MAX_ROUNDS = 120


def choose_tilts(
    log_transform: Callable[[float], Floats], unit: float, z: Floats, floor: Floats
) -> tuple[list[float], Indices, Floats]:
    """The tilts, each pair's index among them (-1 if its bound is below `floor`), and that log bound."""
    depths = {-unit: 1, 0.0: 0, unit: 1}
    for _ in range(_MAX_ROUNDS):
        tilts = sorted(depths)
        logs = np.array([log_transform(tilt) for tilt in tilts]).T.copy()
        choice, bound, wanting = _choose(
            np.array(tilts), np.array([depths[t] for t in tilts]), logs, z, floor
        )
        for gap in np.flatnonzero(wanting).tolist():
            if gap in (0, len(tilts)):
                depths[2 * tilts[min(gap, len(tilts) - 1)]] = 1
            else:
                below, above = tilts[gap - 1], tilts[gap]
                if above - below > 1e-9 * abs(above):
                    depths[(below + above) / 2] = 1 + max(depths[below], depths[above])
        if len(depths) == len(tilts):
            break
    return tilts, choice, bound


@compiled
def _choose(
    tilts: Floats, depths: Indices, logs: Floats, z: Floats, floor: Floats
) -> tuple[Indices, Floats, NDArray[np.bool_]]:
    """Also marks the gaps between tilts, and beyond both ends, where a much better one may lie."""
    count = len(tilts)
    choice = np.full(floor.shape, -1)
    bound = np.full(floor.shape, -np.inf)
    wanting = np.zeros(count + 1, dtype=np.bool_)
    for entry in range(len(logs)):
        best = np.argmin(depths)
        if logs[entry, best] == -np.inf:
            continue
        for n in range(len(z)):
            if floor[n, entry] == np.inf:
                continue
            least = logs[entry, best] - tilts[best] * z[n]
            for way in (-1, 1):
                while 0 <= best + way < count and logs[entry, best + way] - tilts[best + way] * z[n] < least:
                    best += way
                    least = logs[entry, best] - tilts[best] * z[n]
            bound[n, entry] = least
            if least < floor[n, entry]:
                continue
            if best == 0 or best == count - 1:
                wanting[best + (best > 0)] = True
            else:
                left = logs[entry, best - 1] - tilts[best - 1] * z[n] - least
                right = logs[entry, best + 1] - tilts[best + 1] * z[n] - least
                ratio = (tilts[best + 1] - tilts[best]) / (tilts[best] - tilts[best - 1])
                steep = _STEEP_RISE + 1e-13 * abs(least)
                wanting[best] |= left > steep or (right <= steep and right / ratio > 2 * steep)
                wanting[best + 1] |= right > steep or (left <= steep and left * ratio > 2 * steep)
            chosen = best
            for way in (-1, 1):
                k = best + way
                while 0 <= k < count and logs[entry, k] - tilts[k] * z[n] < least + _GOOD_ENOUGH:
                    if depths[k] < depths[chosen]:
                        chosen = k
                    k += way
            choice[n, entry], bound[n, entry] = chosen, logs[entry, chosen] - tilts[chosen] * z[n]
    return choice, bound, wanting
