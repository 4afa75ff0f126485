"""Exponentials of many small complex matrices, and their derivatives, eight at a time in vector registers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled
from regime_stream.kernels.simd import WIDE, load, multiply_add, pointer, splat, store

Complexes = NDArray[np.complex128]

_LANES = len(WIDE)
_ENTRY = 2 * _LANES
_NO_DIRECTION = np.empty((0, 1, 1), dtype=np.complex128)
_NEGLIGIBLE = 1e-20
_DEAD = -np.log(_NEGLIGIBLE)


def exponentials(matrices: Complexes) -> Complexes:
    """expm of each matrix in a stack of shape (n, d, d). None may have an eigenvalue far above zero."""
    return _run(matrices, _NO_DIRECTION)


def slopes_before_exponential(matrices: Complexes, slopes: Complexes) -> Complexes:
    """The slope of Σ slopes·expm(matrices) in each entry of the matrices; of a ladder's, in its band alone."""
    return _run(matrices, slopes)


def _run(matrices: Complexes, slopes: Complexes) -> Complexes:
    out = np.zeros_like(matrices)
    space = np.empty(6 * matrices[0].size * _ENTRY + _LANES)
    aligned = space[-space.ctypes.data // 8 % _LANES :]
    _exponentiate(matrices, np.ascontiguousarray(slopes), out, aligned)
    return out


@compiled
def _combine(
    space: Any, d: int, band: int, out: int, left: int, right: int, base: int, times: float, scale: float
) -> None:
    """out = scale·(times·base + left·right), for the matrices at those places in `space`. `band` is left's."""
    data = pointer(space)
    weight, factor, zero = splat(times, WIDE), splat(scale, WIDE), splat(0.0, WIDE)
    for i in range(d):
        for j in range(d):
            entry = (i * d + j) * _ENTRY
            real = weight * load(data, base + entry, WIDE)
            imaginary = weight * load(data, base + entry + _LANES, WIDE)
            minus, plus = zero, zero
            for k in range(max(i - band, 0), min(i + band + 1, d)):
                a, b = left + (i * d + k) * _ENTRY, right + (k * d + j) * _ENTRY
                a_real, a_imaginary = load(data, a, WIDE), load(data, a + _LANES, WIDE)
                b_real, b_imaginary = load(data, b, WIDE), load(data, b + _LANES, WIDE)
                real = multiply_add(a_real, b_real, real)
                minus = multiply_add(a_imaginary, b_imaginary, minus)
                imaginary = multiply_add(a_real, b_imaginary, imaginary)
                plus = multiply_add(a_imaginary, b_real, plus)
            store(data, out + entry, factor * (real - minus))
            store(data, out + entry + _LANES, factor * (imaginary + plus))


@compiled
def _extent(matrices: Any, first: int, stop: int) -> tuple[int, int]:
    """How many of the first states matter, and how far from the diagonal the entries reach.

    At most frequencies a ladder's upper rungs die at once, and a path from one must hurry down past all the others.
    """
    d, band = matrices.shape[1], 1
    for n in range(first, stop):
        for i in range(d):
            for j in range(d):
                if abs(i - j) > band and matrices[n, i, j] != 0:
                    return d, d
    kept = 1
    for n in range(first, stop):
        chance = 1.0
        for i in range(d):
            moving = 0.0
            for j in range(max(i - 1, 0), min(i + 2, d)):
                if j != i:
                    moving += abs(matrices[n, i, j]) + abs(matrices[n, j, i])
            dying = -matrices[n, i, i].real - moving
            # A rate of zero still has a slope, so no step down counts as impossible.
            chance = chance * min(1.0, 1e-3 + moving / dying) if dying > _DEAD else 1.0
            if chance > _NEGLIGIBLE:
                kept = max(kept, i + 1)
    return kept, band


@compiled
def _effort(matrices: Any, first: int, stop: int, d: int) -> tuple[int, int]:
    """How often to square, and the degree of the Taylor polynomial."""
    norm, lasting = 0.0, 0.0
    for n in range(first, stop):
        for i in range(d):
            row = 0.0
            for j in range(d):
                row += abs(matrices[n, i, j].real) + abs(matrices[n, i, j].imag)
            norm = max(norm, row)
            # A mode that dies at once must be stable, but needn't be accurate.
            lasting = max(lasting, row - max(-matrices[n, i, i].real - 6.0, 0.0))
    squarings = 0
    while squarings < 2 or (squarings < 200 and (norm > 1.0 or lasting > 0.0625)):
        norm, lasting, squarings = norm / 2, lasting / 2, squarings + 1
    degree, error = 2, lasting * lasting / 6
    while error > 2e-16 and degree < 12:
        degree += 1
        error *= lasting / (degree + 1)
    return squarings, degree


@compiled
def _exponentiate(matrices: Any, slopes: Any, out: Any, space: Any) -> None:
    """Scaling and squaring of e = expm - I, which keeps slow modes exact, with its derivative f alongside."""
    count, differentiate = len(matrices), len(slopes) > 0
    for first in range(0, count, _LANES):
        stop = min(first + _LANES, count)
        d, band = _extent(matrices, first, stop)
        size = d * d * _ENTRY
        x, y, e, f, next_e, next_f = 0 * size, size, 2 * size, 3 * size, 4 * size, 5 * size
        squarings, degree = _effort(matrices, first, stop, d)
        shrink = 0.5**squarings
        for lane in range(_LANES):
            n = min(first + lane, count - 1)
            for i in range(d):
                for j in range(d):
                    at = (i * d + j) * _ENTRY + lane
                    space[x + at] = shrink * matrices[n, i, j].real
                    space[x + at + _LANES] = shrink * matrices[n, i, j].imag
                    # The adjoint of the derivative is the derivative along the transpose, transposed.
                    space[y + at] = shrink * slopes[n, j, i].real if differentiate else 0.0
                    space[y + at + _LANES] = shrink * slopes[n, j, i].imag if differentiate else 0.0
        for at in range(size):
            space[e + at], space[f + at] = space[x + at] / degree, space[y + at] / degree
        for turn in range(1 - degree, squarings):
            # Horner's rule is e ← (x + x·e)/k, and squaring is e ← 2e + e·e.
            left, left_slope, times, scale = (x, y, 1.0, -1.0 / turn) if turn < 0 else (e, f, 2.0, 1.0)
            reach = band if turn < 0 else d
            if differentiate:
                _combine(space, d, d, next_f, left_slope, e, left_slope, times, 1.0)
                _combine(space, d, reach, next_f, left, f, next_f, 1.0, scale)
            _combine(space, d, reach, next_e, left, e, left, times, scale)
            e, f, next_e, next_f = next_e, next_f, e, f
        for n in range(first, stop):
            for i in range(d):
                for j in range(d):
                    at = n - first + (f + (j * d + i) * _ENTRY if differentiate else e + (i * d + j) * _ENTRY)
                    identity = 1.0 if i == j and not differentiate else 0.0
                    out[n, i, j] = complex(space[at] + identity, space[at + _LANES])
