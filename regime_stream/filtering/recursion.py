"""The compiled recursion, posterior ∝ prior · K, for every method.

Its state is a belief: d numbers in proportion to the probabilities. They are normalised only when they drift
far from one, which keeps a division out of the chain from step to step. A state that is too unlikely for a float
is held as its log probability, and known by its minus sign, so that later evidence can still bring it back.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from regime_stream.compiling import compiled, inlined
from regime_stream.dynamics import Floats
from regime_stream.kernels import simd
from regime_stream.kernels.table import lookup
from regime_stream.kernels.table.lookup import IMPOSSIBLE, MISSING, Pointer, Words

Belief = tuple[float, ...]
Place = tuple[int, float, float]
"""A return's cell, and where in the tile it lies across and up."""

ROW_OVERRUN = 8
"""Spare numbers that `advance` needs after its last row of probabilities, since it stores whole vectors."""

# Together these keep every product in the fast path a normal float, and make the floor under K harmless.
_LEAST_SHARE = 1e-60
_LEAST_LOG_PROBABILITY = math.log(_LEAST_SHARE)
_LARGEST_TOTAL = 1e30
_LEAST_POWER = -600.0

_ROUNDER = 1.5 * 2.0**52
# Good to 6e-11, which is within every table's own tolerance.
_POWER_OF_TWO = tuple(
    Chebyshev.interpolate(np.exp2, 7, domain=[-0.5, 0.5]).convert(kind=Polynomial).coef[::-1]
)
_ROOT_OF_HALF = int(np.sqrt(0.5).view(np.int64))
_NUMBERS_A_BLOCK = 768  # so that a block stays in the fastest cache
_MANY_STATES = 5
_MANY_STATES_BLOCK = 256


def belief_from(probabilities: Floats) -> Belief:
    return tuple(p if p >= _LEAST_SHARE else math.log(p) if p else IMPOSSIBLE for p in probabilities.tolist())


def probabilities_from(belief: Belief) -> Floats:
    weights = np.array([value if value > 0 else math.exp(value) for value in belief])
    return weights / weights.sum()


@inlined
def _power_of_two(logs: Any, shape: Belief) -> Any:
    """2^logs for one vector, floored."""
    rounder = simd.splat(_ROUNDER, shape)
    power = simd.maximum(logs, simd.splat(_LEAST_POWER, shape))
    whole = power + rounder
    fraction = power - (whole - rounder)
    value = simd.splat(_POWER_OF_TWO[0], shape)
    for k in range(1, len(_POWER_OF_TWO)):
        value = simd.multiply_add(value, fraction, simd.splat(_POWER_OF_TWO[k], shape))
    return simd.times_power_of_two(value, whole)


@inlined
def _exponentiate(logs: Pointer, count: int, shape: Belief) -> None:
    """In place, over a whole number of vectors."""
    wide, paired = simd.DOUBLE_WIDTH, count - count % len(simd.DOUBLE_WIDTH)
    for at in range(0, paired, len(wide)):
        simd.store(logs, at, _power_of_two(simd.load(logs, at, wide), wide))
    for at in range(paired, count, simd.lanes(shape)):
        simd.store(logs, at, _power_of_two(simd.load(logs, at, shape), shape))


@inlined
def _read_matrix(words: Pointer, place: Place, out: Pointer, shape: Belief) -> None:
    """Write K, divided by 2 to the power of the cell's ceiling."""
    (cell, across, up), size = place, simd.matrix_size(shape)
    if not lookup.has_one_step(words, cell):
        lookup.evaluate(words, cell, across, up, out, shape)
        _exponentiate(out, size, shape)
        return
    # The logs stay in registers, and reading one vector's coefficients overlaps the last one's arithmetic.
    wide, paired = simd.DOUBLE_WIDTH, size - size % len(simd.DOUBLE_WIDTH)
    x = lookup.abscissa(words, cell, across, wide)
    for at in range(0, paired, len(wide)):
        simd.store(out, at, _power_of_two(lookup.evaluate_chunk(words, cell, x, at, size, wide), wide))
    last_x = lookup.abscissa(words, cell, across, shape)
    for at in range(paired, size, simd.lanes(shape)):
        simd.store(out, at, _power_of_two(lookup.evaluate_chunk(words, cell, last_x, at, size, shape), shape))


@inlined
def _log(value: float) -> float:
    """The log of a positive normal float, in arithmetic that the compiler can vectorise."""
    word = simd.as_word(value)
    exponent = (word - _ROOT_OF_HALF) >> 52
    mantissa = simd.as_float(word - (exponent << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for power in range(19, 0, -2):
        series = simd.multiply_add(series, ratio * ratio, 2 / power)
    return exponent * math.log(2.0) + ratio * series


@inlined
def _chunks(shape: Belief) -> int:
    return (len(shape) + simd.lanes(shape) - 1) // simd.lanes(shape)


@inlined
def _total_and_least(belief: Pointer, shape: Belief) -> tuple[float, float]:
    zero = total = simd.splat(0.0, shape)
    lowest = negated = simd.splat(-np.inf, shape)
    for chunk in range(_chunks(shape)):
        at = chunk * simd.lanes(shape)
        values = simd.load(belief, at, shape)
        total = total + simd.first_lanes(values, len(shape) - at, zero)
        negated = simd.maximum(negated, simd.first_lanes(zero - values, len(shape) - at, lowest))
    return simd.sum_of_lanes(total), -simd.largest_lane(negated)


@inlined
def _usable_total(belief: Pointer, shape: Belief) -> float:
    """The belief's sum, or NaN if it holds a log, which the fast path can't take."""
    total, least = _total_and_least(belief, shape)
    return total if least > 0 else np.nan


@inlined
def _copy_scaled(source: Pointer, factor: float, target: Pointer, shape: Belief) -> None:
    for chunk in range(_chunks(shape)):
        at = chunk * simd.lanes(shape)
        simd.store(target, at, simd.load(source, at, shape) * simd.splat(factor, shape))


@inlined
def _step(
    belief: Pointer, total: float, matrix: Pointer, words: Pointer, place: Place, out: Pointer, shape: Belief
) -> tuple[float, float, float]:
    """Update the belief and write the probabilities. `matrix` is what `_read_matrix` gave for that place.

    Returns the new usable total, and the log density as a factor and a term, so that the log can wait.
    """
    count, top = len(shape), lookup.ceiling(words, place[0])
    product = simd.scratch(shape)
    for chunk in range(_chunks(shape)):
        at = chunk * simd.lanes(shape)
        value = simd.splat(belief[0], shape) * simd.load(matrix, at, shape)
        for i in range(1, count):
            value = simd.multiply_add(
                simd.splat(belief[i], shape), simd.load(matrix, i * count + at, shape), value
            )
        simd.store(product, at, simd.first_lanes(value, count - at, simd.splat(0.0, shape)))
    new_total, least = _total_and_least(product, shape)
    if least >= _LEAST_SHARE * total:
        _copy_scaled(product, 1 / new_total, out, shape)
        if 1 / _LARGEST_TOTAL < new_total < _LARGEST_TOTAL:
            _copy_scaled(product, 1.0, belief, shape)
            return new_total, new_total / total, top * math.log(2.0)
        _copy_scaled(out, 1.0, belief, shape)
        return _usable_total(belief, shape), new_total / total, top * math.log(2.0)
    # On a copy, so that the belief itself can stay in registers.
    spare = simd.scratch(shape)
    _copy_scaled(belief, 1.0, spare, shape)
    log_density = _step_in_table_logs(spare, words, place, out, shape)
    _copy_scaled(spare, 1.0, belief, shape)
    return _usable_total(belief, shape), 1.0, log_density + top * math.log(2.0)


@compiled
def _step_in_table_logs(belief: Pointer, words: Pointer, place: Place, out: Pointer, shape: Belief) -> float:
    simd.never_inline()
    logs, count = simd.scratch(shape), len(shape)
    lookup.evaluate(words, place[0], place[1], place[2], logs, shape)
    for entry in range(count * count):
        logs[entry] = lookup.natural_log(logs[entry])
    return step_in_logs(belief, logs, out, count)


@compiled
def step_in_logs(belief: Pointer, log_kernel: Pointer, out: Pointer, count: int) -> float:
    """The same step where a probability may underflow. Returns the log density."""
    total = 0.0
    for i in range(count):
        total += max(belief[i], 0.0)
    for i in range(count):
        belief[i] = (
            math.log(belief[i] / total) if belief[i] > 0 else belief[i] if belief[i] > IMPOSSIBLE else -np.inf
        )
    # Taking out K's level first keeps the prior's digits when the return is very unlikely.
    level = IMPOSSIBLE
    for entry in range(count * count):
        if belief[entry // count] > -np.inf:
            level = max(level, log_kernel[entry])
    top = -np.inf
    for j in range(count):
        largest, column = -np.inf, 0.0
        for i in range(count):
            largest = max(largest, belief[i] + (log_kernel[i * count + j] - level))
        if largest > -np.inf:
            for i in range(count):
                term = belief[i] + (log_kernel[i * count + j] - level)
                if term >= largest - 40:
                    column += math.exp(term - largest)
        out[j] = largest + math.log(column)
        top = max(top, out[j])
    total = 0.0
    for j in range(count):
        total += math.exp(out[j] - top)
    for j in range(count):
        log_probability = out[j] - top - math.log(total)
        out[j] = math.exp(log_probability)
        belief[j] = out[j] if log_probability > _LEAST_LOG_PROBABILITY else max(log_probability, IMPOSSIBLE)
    return level + top + math.log(total)


@inlined
def _copy_in(belief: Belief, space: Pointer) -> Pointer:
    for chunk in range(_chunks(belief)):
        simd.store(space, chunk * simd.lanes(belief), simd.splat(0.0, belief))
    for i in range(len(belief)):
        space[i] = belief[i]
    return space


@compiled
def advance_one(table: Words, belief: Belief, z: float, dt: float) -> Any:
    """The next belief, the probabilities and the log density; or None if the table needs attention first."""
    words = simd.pointer(table)
    link, up, centre, scale = lookup.place_step(words, dt, True)
    if link >= lookup.OCTAVE_ROWS and lookup.count_repeat(words, dt) == lookup.WORTH_A_SLICE:
        return None
    band, across = lookup.place_return(z, centre, scale)
    cell = lookup.find_cell(words, lookup.row_of(words, link, dt), band, across, up)
    if cell <= MISSING:
        return None
    state, matrix, out = _copy_in(belief, simd.scratch(belief)), simd.scratch(belief), simd.scratch(belief)
    place = cell, across, up
    _read_matrix(words, place, matrix, belief)
    _, factor, term = _step(state, _usable_total(state, belief), matrix, words, place, out, belief)
    return simd.load_tuple(state, belief), simd.load_tuple(out, belief), term + _log(factor)


@compiled
def advance(
    table: Words,
    belief: Belief,
    z: Floats,
    dt: Floats,
    start: int,
    probabilities: Floats,
    log_density: Floats,
) -> tuple[int, Belief]:
    """Filter from `start` up to the first return that the table can't serve; give its index and the belief.

    With few states each stage runs over a whole block, so that its constants stay in registers. With many, two
    matrices take turns: the next return's is read while this one's is used.
    """
    words, state, size = simd.pointer(table), _copy_in(belief, simd.scratch(belief)), simd.matrix_size(belief)
    returns, steps, out = simd.pointer(z), simd.pointer(dt), simd.pointer(probabilities)
    in_turns = len(belief) >= _MANY_STATES
    block = _MANY_STATES_BLOCK if in_turns else _NUMBERS_A_BLOCK // size // 4 * 4
    slots = 2 if in_turns else block
    cells, matrices = simd.zeros(block, 0), simd.zeros(slots * size + 4 * block, 0.0)
    across = simd.shifted(matrices, size * slots)
    ups, terms = simd.shifted(across, block), simd.shifted(across, 2 * block)
    factors, total = simd.shifted(across, 3 * block), _usable_total(state, belief)
    count, uneven = block, len(dt) > 1
    while count == block:
        count = min(block, len(z) - start)
        its_returns, its_steps = simd.shifted(returns, start), simd.shifted(steps, start * uneven)
        count = lookup.find_cells(words, its_returns, its_steps, uneven, count, cells, across, ups)
        if not in_turns:
            for k in range(count):
                lookup.evaluate(words, cells[k], across[k], ups[k], simd.shifted(matrices, k * size), belief)
            _exponentiate(matrices, count * size, belief)
        for k in range(-1 if in_turns else 0, count):
            n = k + 1
            if in_turns and n < count:
                _read_matrix(
                    words, (cells[n], across[n], ups[n]), simd.shifted(matrices, n % 2 * size), belief
                )
            if k >= 0:
                matrix = simd.shifted(matrices, (k % 2 if in_turns else k) * size)
                place, row = (cells[k], across[k], ups[k]), simd.shifted(out, (start + k) * len(belief))
                total, factors[k], terms[k] = _step(state, total, matrix, words, place, row, belief)
        densities = simd.shifted(simd.pointer(log_density), start)
        for k in range(count):
            densities[k] = terms[k] + _log(factors[k])
        start += count
    return start, simd.load_tuple(state, belief)
