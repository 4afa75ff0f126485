"""Fit one tile: Chebyshev interpolation on cells that are halved until each is accurate.

A tile depends on its own place alone, never on which returns asked for it or on what else is built.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels.kernel import Kernel
from regime_stream.kernels.table import lookup
from regime_stream.kernels.table.lookup import COEFFICIENTS, IMPOSSIBLE, TERMS, Words

_MAX_COLUMNS = 1024
_MAX_ROWS = 8
_MAX_CELLS = 400
_MAX_TILE_BYTES = 24 * 2**20
_DEVIATIONS_COVERED = 300
# In x. A hump one deviation wide can't hide between the nodes of such a cell.
_WIDEST_CELL_AMONG_HUMPS = 32

# Two nodes more than the terms that are kept: the two terms dropped measure the error.
_NODES = chebyshev.chebpts2(TERMS + 2)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS + 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(TERMS)[k]), (0, TERMS - 1 - k)) for k in range(TERMS)]
).T


class Tile(NamedTuple):
    """`grid` holds indices into `cells`, or DIRECT."""

    grid: Words
    cells: list[Floats]


class _Span(NamedTuple):
    """One of the equal pieces of the unit interval."""

    position: int
    pieces: int

    def nodes(self) -> Floats:
        return (self.position + (1 + _NODES) / 2) / self.pieces

    def halves(self) -> list["_Span"]:
        return [_Span(2 * self.position + half, 2 * self.pieces) for half in (0, 1)]

    def within(self, pieces: int) -> slice:
        return slice(self.position * pieces // self.pieces, (self.position + 1) * pieces // self.pieces)


def centre_drift(dynamics: Dynamics) -> float:
    return float(dynamics.drift.min() + dynamics.drift.max()) / 2


def fit_tile(kernel: Kernel, band: int, dt: float, whole_octave: bool) -> Tile:
    """The tile for one band, at `dt` alone or over the octave that starts there."""
    doublings, below = divmod(band - 1, 2)
    inner, width = 2.0 * (2**doublings - 1), 2.0 * 2**doublings
    humps, covered = np.max([_extent(kernel.dynamics, h) for h in (dt, dt * (1 + whole_octave))], axis=0)
    columns = max(1, int(width / _WIDEST_CELL_AMONG_HUMPS)) if inner < humps else 1
    cell_bytes = 8 * lookup.cell_size(len(kernel.dynamics.drift), TERMS if whole_octave else 1)
    budget = min(_MAX_CELLS, _MAX_TILE_BYTES // cell_bytes)
    pending = (
        [(_Span(k, columns), _Span(0, 1)) for k in range(columns)]
        if inner < covered and columns <= budget
        else []
    )

    accepted: dict[tuple[_Span, _Span], Floats] = {}
    while pending:
        by_height = defaultdict(list)
        for across, up in pending:
            by_height[up].append(across)
        pending = []
        for up, spans in by_height.items():
            x = (inner + width * np.array([across.nodes() for across in spans])) * (-1 if below else 1)
            steps = dt * 2 ** up.nodes() if whole_octave else np.array([dt])
            for across, powers, x_fails, h_fails in zip(spans, *_interpolate(kernel, x, steps), strict=True):
                if not (x_fails or h_fails):
                    accepted[across, up] = _cell(across, up, powers)
                # Narrower cells often mend log dt too, and share the kernel's work for each dt.
                elif x_fails and across.pieces < _MAX_COLUMNS:
                    pending += [(half, up) for half in across.halves()]
                elif not x_fails and up.pieces < _MAX_ROWS:
                    pending += [(across, half) for half in up.halves()]
        del pending[budget - len(accepted) :]

    shape = [max((place[axis].pieces for place in accepted), default=1) for axis in (1, 0)]
    grid = np.full(shape, lookup.DIRECT)
    for index, (across, up) in enumerate(accepted):
        grid[up.within(shape[0]), across.within(shape[1])] = index
    return Tile(grid, list(accepted.values()))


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


def _interpolate(kernel: Kernel, x: Floats, steps: Floats) -> tuple[Floats, Floats, Floats]:
    """Each cell's coefficients as (power of x, power of log dt, entry), and whether it fails in x and in log dt."""
    dynamics = kernel.dynamics
    values, errors = np.empty((2, *x.shape, len(steps), len(dynamics.drift) ** 2))
    for k, h in enumerate(steps.tolist()):
        z = centre_drift(dynamics) * h + dynamics.sigma.min() * math.sqrt(h) * x
        value, error = kernel.log_kernel_and_error(z.ravel(), h)
        values[:, :, k], errors[:, :, k] = value.reshape(*x.shape, -1), error.reshape(*x.shape, -1)

    nodes = (1, 2)
    impossible = np.isneginf(values).all(axis=nodes)
    finite = np.isfinite(values)
    broken = (~finite.all(axis=nodes) & ~impossible).any(axis=1)
    values[~finite] = 0
    # Noise at some of a cell's nodes must not excuse a poor fit at its clean ones.
    noise = np.minimum(errors.max(axis=nodes), 100 * errors.min(axis=nodes))
    allowed = kernel.tolerance + 2 * noise + 4e-15 * np.abs(values).max(axis=nodes)

    level = values[:, 0, 0].copy()
    series = np.einsum("pn,cnhe->cphe", _TO_CHEBYSHEV, values - level[:, None, None])
    x_fails = broken | (np.abs(series[:, TERMS:]).sum(axis=1).max(axis=1) > allowed).any(axis=1)
    series, h_fails = series[:, :TERMS], np.zeros_like(x_fails)
    if len(steps) > 1:
        series = np.einsum("qh,cphe->cpqe", _TO_CHEBYSHEV, series)
        h_fails = (np.abs(series[:, :, TERMS:]).sum(axis=2).max(axis=1) > allowed).any(axis=1)
        series = np.einsum("rq,cpqe->cpre", _TO_POWERS, series[:, :, :TERMS])
    powers = np.einsum("rp,cpqe->crqe", _TO_POWERS, series) / math.log(2)
    powers[:, 0, 0] = np.where(impossible, IMPOSSIBLE, powers[:, 0, 0] + level / math.log(2))
    return powers, x_fails, h_fails


def _cell(across: _Span, up: _Span, powers: Floats) -> Floats:
    _, layers, entries = powers.shape
    cell = np.zeros(lookup.cell_size(math.isqrt(entries), layers))
    cell[[lookup.X_SCALE, lookup.X_OFFSET]] = 2 * across.pieces, -1 - 2 * across.position
    cell[[lookup.H_SCALE, lookup.H_OFFSET]] = 2 * up.pieces, -1 - 2 * up.position
    cell.view(np.int64)[lookup.LAYERS] = layers
    coefficients = cell[COEFFICIENTS:].reshape(TERMS, layers, -1)
    coefficients[:, :, :entries] = powers
    coefficients[0, 0, entries:] = IMPOSSIBLE
    return cell
