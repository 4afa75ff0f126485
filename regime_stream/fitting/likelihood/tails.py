"""Which inversions a group of returns needs.

An FFT resolves a density only down to about 1e-15 of its peak. Returns beyond the reach of every state are
therefore inverted apart, with the law tilted so that they lie at its centre.
"""

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.fitting.errors import OutOfReach
from regime_stream.fitting.likelihood.sheet import Sheet
from regime_stream.fitting.likelihood.spacing import NO_INTERPOLATION, Rows, group_by_step
from regime_stream.fitting.process import Process

# Chances, as exp(-x): of a return that needs a tilt, and of one that the period may ignore.
_RARE, _NEGLIGIBLE = 12.0, 18.0
_DEVIATIONS_PER_TILT = 6.0
_MOST_TILTS = 200
_PROBES = np.linspace(0, 1, 12)[:, None, None]
_SIDES = np.array([-1.0, 1.0])[:, None, None, None]
_DEPTHS = np.array([_RARE, _NEGLIGIBLE])[:, None, None, None, None]


def sheets_for(rows: Rows, process: Process, nodes: int) -> list[Sheet]:
    usual, reach = _reach(rows, process, 0.0)
    below, above = rows.shocks < usual[0], rows.shocks > usual[1]
    far = below | above
    if not far.any():
        return [Sheet(rows, process, _period(rows, reach))]
    near = rows.where(~far)
    sheets = [Sheet(near, process, _period(near, reach))] if len(near.places) else []
    # Tilted jumps change too quickly with the step to be interpolated.
    nodes = NO_INTERPOLATION if process.jump_rate.any() else nodes
    for left in (below, above):
        while left.any():
            chosen = left & (
                rows.shocks <= rows.shocks[left].min() + _DEVIATIONS_PER_TILT * process.sigma.min()
            )
            left = left & ~chosen
            for group in group_by_step(rows.places[chosen], rows.shocks[chosen], rows.dt[chosen], nodes):
                if len(sheets) == _MOST_TILTS:
                    raise OutOfReach
                tilt = _saddle_point(group, process)
                sheets.append(Sheet(group, process, _period(group, _reach(group, process, tilt)[1]), tilt))
    return sheets


def _reach(rows: Rows, process: Process, tilt: float) -> Floats:
    """Chernoff's bounds (low, high) on the tilted shock in every state, at each of the two depths."""
    steps = rows.nodes[[0, -1], None]
    roots = np.sqrt(steps)
    widest = process.sigma.max()
    largest_jump = (process.jump_sigma + np.abs(process.jump_mean)).max() / roots[0, 0]
    probes = 6 / widest * (widest / (1.3 * widest + 12 * largest_jump)) ** _PROBES
    rise = steps * process.cumulants((tilt + _SIDES * probes) / roots)
    if tilt:
        rise -= steps * process.cumulants(tilt / roots)
    bounds = np.fmin.reduce((rise + _DEPTHS) / probes, axis=2).max(axis=(2, 3))
    return (bounds + (process.level.max() - process.level.min()) / roots[0, 0]) * _SIDES.ravel()


def _period(rows: Rows, reach: Floats) -> float:
    """Long enough that the next copy of the law adds nothing to any return's density."""
    low, high = rows.shocks.min(), rows.shocks.max()
    beyond_centre = min(max(high - reach.mean(), reach.mean() - low), (reach[1] - reach[0]) / 2)
    return float(max(reach[1] - low, high - reach[0]) + beyond_centre)


def _saddle_point(rows: Rows, process: Process) -> float:
    step, shock = rows.nodes[len(rows.nodes) // 2], (rows.shocks.min() + rows.shocks.max()) / 2
    high = (abs(shock) + np.abs(process.drift).max() * np.sqrt(step)) / process.sigma.max() ** 2
    low = -high
    for _ in range(4):
        tilts = np.linspace(low, high, 33)
        bound = step * process.cumulants(tilts[:, None] / np.sqrt(step)).max(axis=1) - tilts * shock
        best = int(np.argmin(np.nan_to_num(bound, nan=np.inf)))
        low, high = tilts[max(best - 1, 0)], tilts[min(best + 1, 32)]
    return float(tilts[best])
