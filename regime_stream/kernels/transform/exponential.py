"""expm(h·A(s)) along a line s = tilt + iω, accurate in every entry however small.

Library routines are accurate only relative to the largest entry. Here scaling and squaring runs on logs at
ω = 0, where every term is positive. Elsewhere each entry is carried as its ratio to that value, less one, so
nothing overflows and squaring does not magnify rounding.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.kernels import simd
from regime_stream.kernels.simd import WIDE

Indices = NDArray[np.int64]

LANES = 32
_TAYLOR_ORDER = 12
_TAYLOR_NORM = 0.25
_LARGEST_NORM = 1e18
_UNDERFLOW = 1e-290


class SparseMatrix(NamedTuple):
    """A(s), and the index lists that multiply it over the entries of its exponential that aren't zero."""

    terms: Floats
    """Rows of (a, b, c): a + bs + ½cs² for the first `size`, which are the diagonal, then a·exp(bs + ½cs²)."""
    size: int
    rows: Indices
    identity: Floats
    products: Indices
    """Rows of (entry, term, entry) that make up A·X."""
    squares: Indices
    """Rows of (entry, entry, entry) that make up X·X, in order of the first."""


def sparse_matrix(entry: Indices, rows: Indices, columns: Indices, terms: Floats, size: int) -> SparseMatrix:
    """`entry[i, j]` numbers the pairs where j can be reached from i, and is -1 elsewhere."""
    reach = entry >= 0
    term, j = np.nonzero(reach[columns])
    products = np.column_stack([entry[rows[term], j], term, entry[columns[term], j]])
    i, j, k = np.nonzero(reach[:, None, :] & reach.T[None, :, :])
    squares = np.column_stack([entry[i, j], entry[i, k], entry[k, j]])
    return SparseMatrix(np.ascontiguousarray(terms), size, rows, np.eye(len(entry))[reach], products, squares)


@compiled
def _terms_at(matrix: SparseMatrix, tilt: float, frequencies: Floats, h: float) -> tuple[Floats, int]:
    """The terms of h·A as (term, real or imaginary, frequency), and the squarings they need; -1 on overflow."""
    values = np.empty((len(matrix.terms), 2, len(frequencies)))
    norms = np.zeros(matrix.rows.max() + 1)
    for term in range(len(values)):
        a, b, c = matrix.terms[term, 0], matrix.terms[term, 1], matrix.terms[term, 2]
        largest = 0.0
        for lane in range(len(frequencies)):
            omega = frequencies[lane]
            real, imaginary = b * tilt + 0.5 * c * (tilt * tilt - omega * omega), (b + c * tilt) * omega
            if term < matrix.size or (b == 0 and c == 0):
                real += a
            else:
                length = a * math.exp(min(real, 600.0))
                real, imaginary = length * math.cos(imaginary), length * math.sin(imaginary)
            values[term, 0, lane], values[term, 1, lane] = h * real, h * imaginary
            largest = max(largest, h * (abs(real) + abs(imaginary)))
        norms[matrix.rows[term]] += largest
    if not norms.max() < _LARGEST_NORM:
        return values, -1
    # The series spans few links, so the longest path needs enough pieces as well.
    return values, math.ceil(math.log2(max(norms.max() / _TAYLOR_NORM, 2.0 * matrix.size)))


@compiled
def _series(matrix: SparseMatrix, terms: Floats, squarings: int) -> Floats:
    """expm(h·A / 2^squarings) − I, by Horner's rule."""
    lanes = terms.shape[2]
    result = np.zeros((len(matrix.identity), 2, lanes))
    inner = np.empty_like(result)
    for order in range(_TAYLOR_ORDER, 0, -1):
        scale = 0.5**squarings / order
        for entry in range(len(result)):
            for lane in range(lanes):
                inner[entry, 0, lane] = (result[entry, 0, lane] + matrix.identity[entry]) * scale
                inner[entry, 1, lane] = result[entry, 1, lane] * scale
                result[entry, 0, lane] = result[entry, 1, lane] = 0.0
        for row in range(len(matrix.products)):
            entry, term, other = matrix.products[row, 0], matrix.products[row, 1], matrix.products[row, 2]
            for lane in range(lanes):
                a, b = terms[term, 0, lane], terms[term, 1, lane]
                c, d = inner[other, 0, lane], inner[other, 1, lane]
                real, imaginary = result[entry, 0, lane], result[entry, 1, lane]
                result[entry, 0, lane] = simd.multiply_add(a, c, simd.multiply_add(-b, d, real))
                result[entry, 1, lane] = simd.multiply_add(a, d, simd.multiply_add(b, c, imaginary))
    return result


@compiled
def _square_logs(matrix: SparseMatrix, terms: Floats, squarings: int) -> tuple[Floats, Floats]:
    """The log of each entry at ω = 0, and each product's share of its entry at each squaring."""
    start = _series(matrix, terms, squarings)
    logs = np.empty(len(start))
    for entry in range(len(logs)):
        value = start[entry, 0, 0]
        logs[entry] = math.log1p(value) if matrix.identity[entry] else math.log(value * (value > _UNDERFLOW))
    squares = matrix.squares
    shares = np.zeros((squarings, len(squares)))
    for level in range(squarings - 1, -1, -1):
        squared = np.empty_like(logs)
        first = 0
        for entry in range(len(logs)):
            last, best, top = first, first, -np.inf
            while last < len(squares) and squares[last, 0] == entry:
                value = logs[squares[last, 1]] + logs[squares[last, 2]]
                if value > top:
                    best, top = last, value
                last += 1
            rest = 0.0
            for row in range(first, last):
                gap = logs[squares[row, 1]] + logs[squares[row, 2]] - top
                if gap > -45 - level:
                    shares[level, row] = math.exp(gap)
                    rest += shares[level, row] * (row != best)
            for row in range(first, last):
                shares[level, row] /= 1 + rest
            squared[entry] = top + math.log1p(rest)
            first = last
        logs = squared
    return logs, shares


@compiled
def _drop_idle_products(squares: Indices, shares: Floats, entries: Indices, count: int) -> None:
    """Zero the shares of products that can't move any wanted entry of the final square."""
    influence = np.zeros(count)
    for entry in entries:
        if entry >= 0:
            influence[entry] = 1.0
    for level in range(len(shares)):
        earlier = np.zeros(count)
        for row in range(len(squares)):
            passed = influence[squares[row, 0]] * shares[level, row]
            if passed < 1e-19:
                shares[level, row] = 0.0
            else:
                earlier[squares[row, 1]] += passed
                earlier[squares[row, 2]] += passed
        influence = earlier


@compiled
def _square_ratios(squares: Indices, shares: Floats, ratios: Floats, squared: Floats) -> None:
    """Each entry becomes the sum over its products of share·(a + c + a·c)."""
    source, target, width = simd.pointer(ratios), simd.pointer(squared), simd.lanes(WIDE)
    for lane in range(0, LANES, width):
        real = imaginary = zero = simd.splat(0.0, WIDE)
        for row in range(len(squares)):
            if shares[row] > 0:
                left, right = 2 * LANES * squares[row, 1] + lane, 2 * LANES * squares[row, 2] + lane
                share = simd.splat(shares[row], WIDE)
                a, b = share * simd.load(source, left, WIDE), share * simd.load(source, left + LANES, WIDE)
                c, d = simd.load(source, right, WIDE), simd.load(source, right + LANES, WIDE)
                real = real + simd.multiply_add(share + a, c, a - b * d)
                imaginary = imaginary + simd.multiply_add(share + a, d, simd.multiply_add(b, c, b))
            if row + 1 == len(squares) or squares[row + 1, 0] != squares[row, 0]:
                simd.store(target, 2 * LANES * squares[row, 0] + lane, real)
                simd.store(target, 2 * LANES * squares[row, 0] + LANES + lane, imaginary)
                real = imaginary = zero


@compiled
def log_exponential(matrix: SparseMatrix, tilt: float, h: float) -> Floats:
    """The log of each entry of expm(h·A(tilt))."""
    terms, squarings = _terms_at(matrix, tilt, np.zeros(1), h)
    if squarings < 0:
        return np.full(len(matrix.identity), np.inf)
    return _square_logs(matrix, terms, squarings)[0]


@compiled
def characteristic(
    matrix: SparseMatrix, tilt: float, h: float, frequencies: Floats, entries: Indices
) -> Floats:
    """expm(h·A(tilt + iω)) / expm(h·A(tilt)) as (entry, real or imaginary, ω), for a multiple of LANES of ω."""
    out = np.zeros((len(entries), 2, len(frequencies)))
    real_terms, least = _terms_at(matrix, tilt, np.zeros(1), h)
    shares = np.empty((0, 0))
    for first in range(len(frequencies) - LANES, -1, -LANES):
        terms, squarings = _terms_at(matrix, tilt, frequencies[first : first + LANES], h)
        squarings = max(squarings, least)
        if squarings > len(shares):
            shares = _square_logs(matrix, real_terms, squarings)[1]
            _drop_idle_products(matrix.squares, shares, entries, len(matrix.identity))
        ratios, base = _series(matrix, terms, squarings), _series(matrix, real_terms, squarings)
        for entry in range(len(ratios)):
            whole = base[entry, 0, 0] + matrix.identity[entry]
            scale = 1 / whole if whole > _UNDERFLOW else 0.0
            for lane in range(LANES):
                ratios[entry, 0, lane] = (ratios[entry, 0, lane] - base[entry, 0, 0]) * scale
                ratios[entry, 1, lane] *= scale
        spare = np.empty_like(ratios)
        for level in range(squarings - 1, -1, -1):
            _square_ratios(matrix.squares, shares[level], ratios, spare)
            ratios, spare = spare, ratios
        for k in range(len(entries)):
            for lane in range(LANES if entries[k] >= 0 else 0):
                out[k, 0, first + lane] = 1 + ratios[entries[k], 0, lane]
                out[k, 1, first + lane] = ratios[entries[k], 1, lane]
    return out
