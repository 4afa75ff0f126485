"""The layout of a table, and the compiled code that reads it.

A table is one array of 64-bit words, so that a call into compiled code passes a single argument:

    header ─► row (one dt, or an octave of them) ─► tile (a band of x) ─► cell ─► coefficients

Here x = (z − centre·dt) / (σ·√dt) for the smallest σ. Bands double in width away from zero. A tile is a grid of
links to cells, each as small as its accuracy needs. A cell holds log₂ K as a polynomial in x and, in an octave's
row, in log dt. A link is an index into the array, or MISSING or DIRECT.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled, inlined
from regime_stream.dynamics import Floats
from regime_stream.kernels import simd
from regime_stream.kernels.limits import LONGEST_STEP, SHORTEST_STEP
from regime_stream.kernels.simd import as_float, as_word, multiply_add

Words = NDArray[np.int64]
Pointer = Any
Shape = tuple[float, ...]

MISSING = 0
"""Not built yet."""
DIRECT = -1
"""Left to the kernel's own formula."""

WORTH_A_SLICE = 2000
"""Steps of one dt that repay a slice: a row with the octave's polynomials in log dt already evaluated."""

TERMS = 8
IMPOSSIBLE = -1e300
OWN_STEPS, SLICES, OCTAVES, BANDS = 40, 4, 200, 20

SAME_STEP = 1e-13
"""Steps this close, relative to their length, are one."""

# The header. Some steps have rows of their own, and the others share an octave's unless the kernel is costly.
CENTRE, SCALE, COSTLY, LAST_STEP, REPEATS, STEP_COUNT, STEPS = range(7)
STEP_ROWS = STEPS + OWN_STEPS
SLICE_ROWS = STEP_ROWS + OWN_STEPS
OCTAVE_ROWS = SLICE_ROWS + SLICES
HEADER_SIZE = OCTAVE_ROWS + OCTAVES
# A row: its dt, then the bands above zero and below it in turn.
ROW_SIZE = 1 + 2 * BANDS
# A tile: the grid's columns and rows, then the grid.
TILE_GRID = 2
# A cell: the maps from the tile's unit square to (−1, 1); about the largest log₂ K in it, which is taken out so
# that K can't overflow; then coefficients as (power of x, power of log dt, entry).
X_SCALE, X_OFFSET, H_SCALE, H_OFFSET, LAYERS, CEILING = range(6)
COEFFICIENTS = 8

_MANTISSA = (1 << 52) - 1
_ONE = 1023 << 52


def cell_size(states: int, layers: int) -> int:
    return COEFFICIENTS + TERMS * layers * simd.padded_size(states)


@inlined
def _exponent_and_mantissa(value: float) -> tuple[int, float]:
    word = as_word(value)
    return (word >> 52) - 1023, as_float(word & _MANTISSA | _ONE)


@inlined
def place_step(table: Pointer, dt: float, use_slices: bool) -> tuple[int, float, float, float]:
    """The header's link to this dt's row (-1 for none), dt's place in its octave, and the map from z to x/2."""
    if not SHORTEST_STEP <= dt <= LONGEST_STEP:
        return -1, 0.0, 0.0, 0.0
    centre, scale = as_float(table[CENTRE]) * dt, as_float(table[SCALE]) / math.sqrt(dt)
    for k in range(table[STEP_COUNT]):
        if abs(dt - as_float(table[STEPS + k])) <= SAME_STEP * dt:
            return STEP_ROWS + k, 0.0, centre, scale
    if table[COSTLY]:
        return -1, 0.0, 0.0, 0.0
    if use_slices:
        for link in range(SLICE_ROWS, OCTAVE_ROWS):
            if table[link] != MISSING and as_float(table[table[link]]) == dt:
                return link, 0.0, centre, scale
    octave, mantissa = _exponent_and_mantissa(dt)
    return OCTAVE_ROWS + OCTAVES // 2 + octave, min(math.log2(mantissa), 1 - 2.0**-53), centre, scale


@inlined
def count_repeat(table: Pointer, dt: float) -> int:
    table[REPEATS] = table[REPEATS] + 1 if table[LAST_STEP] == as_word(dt) else 1
    table[LAST_STEP] = as_word(dt)
    return table[REPEATS]


@inlined
def row_of(table: Pointer, link: int, dt: float) -> int:
    row = table[link] if link >= 0 else MISSING
    # These links pass from one dt to another, perhaps in another thread a moment ago.
    return MISSING if SLICE_ROWS <= link < OCTAVE_ROWS and as_float(table[row]) != dt else row


@inlined
def place_return(z: float, centre: float, scale: float) -> tuple[int, float]:
    """The band's index in a row, ROW_SIZE or more if there is none, and the place within it from 0 to 1."""
    half_x = (z - centre) * scale
    band, mantissa = _exponent_and_mantissa(abs(abs(half_x) + 1))
    return 1 + 2 * band + (half_x < 0), mantissa - 1


@inlined
def find_cell(table: Pointer, row: int, band: int, across: float, up: float) -> int:
    if row == MISSING or band >= ROW_SIZE:
        return MISSING
    tile = table[row + band]
    if tile <= MISSING:
        return tile
    columns = table[tile]
    return table[tile + TILE_GRID + int(up * table[tile + 1]) * columns + int(across * columns)]


@compiled
def find_cells(
    table: Pointer,
    z: Pointer,
    dt: Pointer,
    uneven: bool,
    count: int,
    cells: Pointer,
    across: Pointer,
    ups: Pointer,
) -> int:
    """Each return's cell and its place there. Gives how many were found before the first that has none."""
    simd.never_inline()
    first = 0
    while first < count:
        step, end = dt[first], first + 1 if uneven else count
        while end < count and dt[end] == step:
            end += 1
        link, up, centre, scale = place_step(table, step, True)
        row = row_of(table, link, step)
        for k in range(first, end):
            band, place = place_return(z[k], centre, scale)
            cell = find_cell(table, row, band, place, up)
            if cell <= MISSING:
                return k
            cells[k], across[k], ups[k] = cell, place, up
        first = end
    return count


@inlined
def ceiling(table: Pointer, cell: int) -> float:
    return as_float(table[cell + CEILING])


@inlined
def has_one_step(table: Pointer, cell: int) -> bool:
    return table[cell + LAYERS] == 1


@inlined
def evaluate(table: Pointer, cell: int, across: float, up: float, out: Pointer, shape: Shape) -> None:
    """Write log₂ K, less the cell's ceiling, to `out`."""
    size, x = simd.matrix_size(shape), abscissa(table, cell, across, shape)
    if has_one_step(table, cell):
        for chunk in range(size // simd.lanes(shape)):
            at = chunk * simd.lanes(shape)
            simd.store(out, at, evaluate_chunk(table, cell, x, at, size, shape))
        return
    h = simd.splat(_height(table, cell, up), shape)
    for power in range(TERMS):
        layers = simd.shifted(table, cell + COEFFICIENTS + (TERMS - 1 - power) * TERMS * size)
        for chunk in range(size // simd.lanes(shape)):
            at = chunk * simd.lanes(shape)
            value = _horner(simd.shifted(layers, at), size, h, shape)
            if power:
                value = multiply_add(simd.load(out, at, shape), x, value)
            simd.store(out, at, value)


@inlined
def evaluate_chunk(table: Pointer, cell: int, x: Any, at: int, size: int, shape: Shape) -> Any:
    """One vector of that, for a cell that has one step."""
    return _horner(simd.shifted(table, cell + COEFFICIENTS + at), size, x, shape)


@inlined
def abscissa(table: Pointer, cell: int, across: float, shape: Shape) -> Any:
    x = multiply_add(across, as_float(table[cell + X_SCALE]), as_float(table[cell + X_OFFSET]))
    return simd.splat(x, shape)


@inlined
def _height(table: Pointer, cell: int, up: float) -> float:
    return multiply_add(up, as_float(table[cell + H_SCALE]), as_float(table[cell + H_OFFSET]))


@inlined
def _horner(coefficients: Pointer, stride: int, x: Any, shape: Shape) -> Any:
    value = simd.load(coefficients, (TERMS - 1) * stride, shape)
    for power in range(2, TERMS + 1):
        value = multiply_add(value, x, simd.load(coefficients, (TERMS - power) * stride, shape))
    return value


@compiled
def locate(table: Words, z: float, dt: float, use_slices: bool) -> tuple[int, int, float, int]:
    """The header's link, the band, dt's place in its octave, and the cell."""
    words = simd.pointer(table)
    link, up, centre, scale = place_step(words, dt, use_slices)
    band, across = place_return(z, centre, scale)
    return link, band, up, find_cell(words, row_of(words, link, dt), band, across, up)


@compiled
def fix_step(cell: Floats, up: float) -> Floats:
    """An octave's cell at one dt. These are `evaluate`'s own operations, so the results agree to the last bit."""
    size = (len(cell) - COEFFICIENTS) // TERMS**2
    h = multiply_add(up, cell[H_SCALE], cell[H_OFFSET])
    fixed = cell[: COEFFICIENTS + TERMS * size].copy()
    fixed[LAYERS] = as_float(1)
    for power in range(TERMS):
        for entry in range(size):
            first = COEFFICIENTS + power * TERMS * size + entry
            value = cell[first + (TERMS - 1) * size]
            for layer in range(TERMS - 2, -1, -1):
                value = multiply_add(value, h, cell[first + layer * size])
            fixed[COEFFICIENTS + power * size + entry] = value
    return fixed


@compiled
def read_log_kernels(table: Words, z: Floats, dt: Floats, start: int, out: Floats, shape: Shape) -> int:
    """Fill `out[n]` with log K from `start` on, and return the first n that the table can't serve."""
    words, values, count = simd.pointer(table), simd.scratch(shape), len(shape)
    for n in range(start, len(z)):
        step = dt[min(n, len(dt) - 1)]
        link, up, centre, scale = place_step(words, step, True)
        band, across = place_return(z[n], centre, scale)
        cell = find_cell(words, row_of(words, link, step), band, across, up)
        if cell <= MISSING:
            return n
        evaluate(words, cell, across, up, values, shape)
        for entry in range(count * count):
            out[n, entry // count, entry % count] = natural_log(values[entry] + ceiling(words, cell))
    return len(z)


@inlined
def natural_log(stored: float) -> float:
    return stored * math.log(2.0) if stored > IMPOSSIBLE else -np.inf
