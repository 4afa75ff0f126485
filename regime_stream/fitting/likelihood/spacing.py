"""Returns grouped by the length of their step, so that uneven steps share a few inversions."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from regime_stream.dynamics import Floats

USUAL_NODES = 7
NO_INTERPOLATION = 2**62

_PANEL = np.log(4.0)
# Steps that differ only by rounding count as one.
_SAME_STEP = 1e-10


class Rows(NamedTuple):
    """Returns whose K is a blend of K at the steps `nodes`, all at the same shock z/√dt."""

    places: NDArray[np.int64]
    shocks: Floats
    dt: Floats
    nodes: Floats
    blend: Floats

    def where(self, chosen: NDArray[np.bool_]) -> "Rows":
        return Rows(self.places[chosen], self.shocks[chosen], self.dt[chosen], self.nodes, self.blend[chosen])


def group_by_step(places: NDArray[np.int64], shocks: Floats, dt: Floats, nodes: int) -> list[Rows]:
    """One group for each length, but Chebyshev nodes in log dt where a range holds more lengths than that."""
    logs = np.log(dt)
    panels = np.floor((logs - logs.min()) / _PANEL)
    groups = []
    for panel in np.unique(panels):
        members = np.flatnonzero(panels == panel)
        middle, half = (logs[members].max() + logs[members].min()) / 2, np.ptp(logs[members]) / 2
        keys = np.round(logs[members] / _SAME_STEP)
        lengths = np.unique(keys)
        # K is analytic within π/2 of real log dt, so a narrow range needs fewer nodes for the same error.
        needed = max(
            2, int(np.ceil(nodes * np.log(2 * np.pi / _PANEL) / np.log(np.pi / (half + _SAME_STEP))))
        )
        if len(lengths) > needed:
            points = chebpts1(needed)
            blend = chebvander((logs[members] - middle) / half, needed - 1)
            blend = np.ascontiguousarray(blend @ np.linalg.inv(chebvander(points, needed - 1)))
            groups.append(
                Rows(places[members], shocks[members], dt[members], np.exp(middle + half * points), blend)
            )
            continue
        for length in lengths:
            same = members[keys == length]
            groups.append(Rows(places[same], shocks[same], dt[same], dt[same[:1]], np.ones((len(same), 1))))
    return groups
