"""Fit one tile: Chebyshev interpolation on cells that are halved until each is accurate.

A tile depends on its own place alone, never on which returns asked for it or on what else is built. A kernel's
cost is mostly for each new dt, so a tile asks for few of them, and for all its cells at once.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels.kernel import Kernel
from regime_stream.kernels.table import lookup
from regime_stream.kernels.table.lookup import COEFFICIENTS, IMPOSSIBLE, TERMS, Words
from regime_stream.kernels.table.patches import NODES, Patch, nodes

_MAX_COLUMNS = 1024
_MAX_ROWS = 8
_MAX_CELLS = 400
_MAX_TILE_BYTES = 24 * 2**20
_DEVIATIONS_COVERED = 300
# In x. A hump one deviation wide can't hide between the nodes of such a cell.
_WIDEST_CELL_AMONG_HUMPS = 32


class Tile(NamedTuple):
    """`grid` holds indices into `cells`, or DIRECT."""

    grid: Words
    cells: list[Floats]


class _Interval(NamedTuple):
    """One of the equal pieces of the unit interval."""

    position: int
    pieces: int

    def nodes(self) -> Floats:
        return (self.position + nodes()) / self.pieces

    def halves(self) -> list["_Interval"]:
        return [_Interval(2 * self.position + half, 2 * self.pieces) for half in (0, 1)]

    def within(self, pieces: int) -> slice:
        return slice(self.position * pieces // self.pieces, (self.position + 1) * pieces // self.pieces)


_Columns = dict[_Interval, Patch]
# From spans of the band, and heights in the octave from 0 to 1.
_Sampler = Callable[[list[_Interval], Floats], _Columns]
_WHOLE = _Interval(0, 1)


def centre_drift(dynamics: Dynamics) -> float:
    return float(dynamics.drift.min() + dynamics.drift.max()) / 2


def fit_tile(kernel: Kernel, band: int, dt: float, whole_octave: bool) -> Tile:
    """The tile for one band, at `dt` alone or over the octave that starts there."""
    doublings, below = divmod(band - 1, 2)
    inner, width = 2.0 * (2**doublings - 1), 2.0 * 2**doublings
    humps, covered = np.max([_extent(kernel.dynamics, h) for h in (dt, dt * (1 + whole_octave))], axis=0)
    count = max(1, int(width / _WIDEST_CELL_AMONG_HUMPS)) if inner < humps else 1
    cell_bytes = 8 * lookup.cell_size(len(kernel.dynamics.drift), TERMS if whole_octave else 1)
    budget = min(_MAX_CELLS, _MAX_TILE_BYTES // cell_bytes)
    spans = [_Interval(k, count) for k in range(count)] if inner < covered and count <= budget else []

    side = -1 if below else 1
    sample = partial(_sample, kernel, side * inner, side * width, dt)
    columns = _fit_columns(sample, spans, np.arange(1.0 + whole_octave), budget)
    if whole_octave:
        columns = _settle(sample, _fit_columns(sample, list(columns), nodes(), budget))
    fitted = [(across, *row) for across, patch in columns.items() for row in _fit_rows(patch, _WHOLE)][
        :budget
    ]

    shape = np.max([(1, 1), *((up.pieces, across.pieces) for across, up, _ in fitted)], axis=0)
    grid = np.full(shape, lookup.DIRECT)
    for index, (across, up, _) in enumerate(fitted):
        grid[up.within(grid.shape[0]), across.within(grid.shape[1])] = index
    return Tile(grid, [_cell(*cell, columns[cell[0]].ceiling) for cell in fitted])


def _fit_columns(sample: _Sampler, spans: list[_Interval], heights: Floats, budget: int) -> _Columns:
    """Halve the spans until each fits in x at every one of these heights."""
    fitted: _Columns = {}
    while spans:
        tried = sample(spans, heights)
        fitted |= {span: patch for span, patch in tried.items() if patch.fits_in_x}
        rough = [span for span in tried if span not in fitted and span.pieces < _MAX_COLUMNS]
        spans = [half for span in rough for half in span.halves()][: budget - len(fitted)]
    return fitted


def _settle(sample: _Sampler, columns: _Columns) -> _Columns:
    """Add heights to each column until they give all the values between, and leave out one that never does."""
    for count in (2 * NODES - 1, 4 * NODES - 3):
        if rough := [span for span, patch in columns.items() if not patch.settled_in_dt]:
            between = sample(rough, nodes(count)[1::2])
            columns = columns | {span: columns[span].with_nodes_between(between[span]) for span in rough}
    return {span: patch for span, patch in columns.items() if patch.settled_in_dt and patch.fits_in_x}


def _fit_rows(patch: Patch, up: _Interval) -> Iterator[tuple[_Interval, Floats]]:
    if (powers := patch.powers(up.nodes())) is not None:
        yield up, powers
    elif up.pieces < _MAX_ROWS:
        for half in up.halves():
            yield from _fit_rows(patch, half)


def _sample(
    kernel: Kernel, inner: float, width: float, dt: float, spans: list[_Interval], heights: Floats
) -> _Columns:
    dynamics, x = kernel.dynamics, inner + width * np.array([span.nodes() for span in spans])
    values, errors = np.empty((2, *x.shape, len(heights), len(dynamics.drift) ** 2))
    for k, h in enumerate((dt * 2**heights).tolist()):
        z = centre_drift(dynamics) * h + dynamics.sigma.min() * math.sqrt(h) * x
        value, error = kernel.log_kernel_and_error(z.ravel(), h)
        values[:, :, k], errors[:, :, k] = value.reshape(*x.shape, -1), error.reshape(*x.shape, -1)
    return {span: Patch(values[k], errors[k], kernel.tolerance) for k, span in enumerate(spans)}


def _extent(dynamics: Dynamics, h: float) -> tuple[float, float]:
    """In x: how far out K may have narrow humps, and how far out a table is worth building."""
    jumps = dynamics.jump_rate > 0
    sharp = jumps & (dynamics.jump_sigma < np.abs(dynamics.jump_mean))
    moves = np.abs(dynamics.switch_move[dynamics.switch_rates > 0]).max(initial=0) * len(dynamics.drift)
    humps = np.ptp(dynamics.drift) / 2 * h + moves + 10 * np.abs(dynamics.jump_mean[sharp]).max(initial=0)
    jump_size = np.hypot(dynamics.jump_mean, dynamics.jump_sigma)[jumps].max(initial=0)
    covered = humps + _DEVIATIONS_COVERED * dynamics.sigma.max() * math.sqrt(h) + 30 * jump_size
    unit = dynamics.sigma.min() * math.sqrt(h)
    return humps / unit, covered / unit


def _cell(across: _Interval, up: _Interval, powers: Floats, ceiling: float) -> Floats:
    _, layers, entries = powers.shape
    cell = np.zeros(lookup.cell_size(math.isqrt(entries), layers))
    cell[[lookup.X_SCALE, lookup.X_OFFSET]] = 2 * across.pieces, -1 - 2 * across.position
    cell[[lookup.H_SCALE, lookup.H_OFFSET]] = 2 * up.pieces, -1 - 2 * up.position
    cell[lookup.CEILING] = ceiling
    cell.view(np.int64)[lookup.LAYERS] = layers
    coefficients = cell[COEFFICIENTS:].reshape(TERMS, layers, -1)
    coefficients[:, :, :entries] = powers
    coefficients[0, 0, entries:] = IMPOSSIBLE
    return cell
