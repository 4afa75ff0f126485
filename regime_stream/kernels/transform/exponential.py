"""expm(h·A(s)) for complex s, accurate in every entry however small.

Library routines are accurate only relative to the largest entry. Here scaling and squaring runs on logs at a real
s, the tilt, where every term is positive. Elsewhere each entry is carried as its ratio to that value, less one,
so nothing overflows and squaring does not magnify rounding.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled, inlined
from regime_stream.dynamics import Floats
from regime_stream.kernels import simd
from regime_stream.kernels.simd import WIDE, Pointer
from regime_stream.kernels.transform.elementary import falling_exp

Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]

LANES = len(WIDE)
"""Values of s go through together in blocks of so many. A number in a block is LANES real parts, then the rest."""

_NUMBER = 2 * LANES
_TAYLOR_ORDER = 14
_TAYLOR_NORM = 0.25
_LARGEST_NORM = 1e130
_UNDERFLOW = 1e-290
_IDLE = 1e-19


class Products(NamedTuple):
    """A matrix product as lists: entry e sums `left[k]` times `right[k]` for k from `starts[e]` to the next."""

    starts: Indices
    left: Indices
    right: Indices


class SparseMatrix(NamedTuple):
    """A(s), and the lists that multiply it over the entries of its exponential X that aren't zero."""

    terms: Floats
    """Rows of (a, b, c): a + bs + ½cs² for the first `size`, which are the diagonal, then a·exp(bs + ½cs²)."""
    size: int
    in_row: Floats
    """One where a term stands in the row of a diagonal one, as (term, diagonal term)."""
    identity: Floats
    times_terms: Products
    times_itself: Products

    def terms_at(self, s: Any, h: float) -> Any:
        """The terms of h·A, on a last axis that is added to those of s."""
        (a, b, c), s = self.terms.T, np.asarray(s)[..., None]
        values = s * (b + 0.5 * c * s)
        values[..., : self.size] += a[: self.size]
        moves = values[..., self.size :]
        np.clip(moves.real, -600, 600, out=moves.real)
        np.multiply(a[self.size :], np.exp(moves), out=moves)
        return h * values

    def squarings(self, sizes: Floats) -> Indices:
        """How many are needed by terms of these sizes, along the last axis; -1 on overflow."""
        norms = (sizes @ self.in_row).max(axis=-1)
        # The series spans few links, so the longest path needs enough pieces as well.
        needed = np.ceil(np.log2(np.maximum(norms / _TAYLOR_NORM, 2 * self.size)))
        return np.where(norms < _LARGEST_NORM, needed, -1).astype(np.int64)


def sparse_matrix(entry: Indices, rows: Indices, columns: Indices, terms: Floats, size: int) -> SparseMatrix:
    """`entry[i, j]` numbers the pairs where j can be reached from i, and is -1 elsewhere."""
    reach = entry >= 0
    term, j = np.nonzero(reach[columns])
    times_terms = _products(entry[rows[term], j], term, entry[columns[term], j])
    i, j, k = np.nonzero(reach[:, None, :] & reach.T[None, :, :])
    times_itself = _products(entry[i, j], entry[i, k], entry[k, j])
    in_row = (rows[:, None] == rows[:size]).astype(np.float64)
    return SparseMatrix(terms, size, in_row, np.eye(len(entry))[reach], times_terms, times_itself)


def _products(entries: Indices, left: Indices, right: Indices) -> Products:
    order = np.argsort(entries, kind="stable")
    return Products(np.r_[0, np.bincount(entries).cumsum()], left[order], right[order])


def log_exponential(matrix: SparseMatrix, tilt: float, h: float) -> Floats:
    """The log of each entry of expm(h·A(tilt)), or +inf where that overflows."""
    terms = matrix.terms_at(float(tilt), h)
    squarings = int(matrix.squarings(np.abs(terms)))
    return _logs(matrix, terms, squarings)[0][0] if squarings >= 0 else np.full(len(matrix.identity), np.inf)


def characteristic(
    matrix: SparseMatrix, tilt: float, h: float, offsets: Complexes, entries: Indices
) -> Complexes:
    """expm(h·A(tilt + offset)) / expm(h·A(tilt)) as (entry, offset), for a multiple of LANES of offsets."""
    at_tilt, terms = matrix.terms_at(float(tilt), h), matrix.terms_at(tilt + offsets.reshape(-1, LANES), h)
    sizes = np.maximum(np.abs(terms).max(axis=1), np.abs(at_tilt))
    squarings = matrix.squarings(sizes)
    if squarings.min() < 0:
        return np.full((len(entries), len(offsets)), np.nan, dtype=np.complex128)
    logs, shares = _logs(matrix, at_tilt, int(squarings.max()))
    influence = np.zeros((len(logs), len(matrix.identity)))
    influence[0, entries[entries >= 0]] = 1
    _drop_idle_products(*matrix.times_itself, shares, influence)

    blocks = np.stack([terms.real, terms.imag], axis=1).transpose(0, 3, 1, 2).copy()
    out, spare = np.empty((len(blocks) + 1, len(matrix.identity), 2, LANES)), len(blocks)
    for block, count in enumerate(squarings.tolist()):
        _series(*matrix.times_terms, matrix.identity, blocks[block], 0.5**count, out[block], out[spare])
        _square_ratios(
            *matrix.times_itself, matrix.identity, logs[count], shares[:count], out[block], out[spare]
        )
    ratios = out[:spare, entries].transpose(1, 0, 3, 2).copy().view(np.complex128).reshape(len(entries), -1)
    ratios += 1
    ratios[entries < 0] = 0
    return ratios


def _logs(matrix: SparseMatrix, terms: Floats, squarings: int) -> tuple[Floats, Floats]:
    """Row k has the logs of expm(h·A / 2^k), and each product's share of its entry in the squaring that gave them."""
    block, space = np.zeros((len(terms), 2, LANES)), np.empty((2, len(matrix.identity), 2, LANES))
    block[:, 0, 0] = terms
    _series(*matrix.times_terms, matrix.identity, block, 0.5**squarings, space[0], space[1])
    logs = np.empty((squarings + 1, len(matrix.identity)))
    shares = np.zeros((squarings, len(matrix.times_itself.left) + LANES))
    _square_logs(*matrix.times_itself, matrix.identity, space[0], logs, shares)
    return logs, shares


@inlined
def _load(numbers: Pointer, index: int) -> tuple[Any, Any]:
    return simd.load(numbers, _NUMBER * index, WIDE), simd.load(numbers, _NUMBER * index + LANES, WIDE)


@inlined
def _store(numbers: Pointer, index: int, real: Any, imaginary: Any) -> None:
    simd.store(numbers, _NUMBER * index, real)
    simd.store(numbers, _NUMBER * index + LANES, imaginary)


@compiled
def _series(
    starts: Indices,
    left: Indices,
    right: Indices,
    identity: Floats,
    terms: Floats,
    scale: float,
    out: Floats,
    spare: Floats,
) -> None:
    """expm(scale·h·A) − I for one block, by Horner's rule."""
    first, lefts, rights = simd.pointer(starts), simd.pointer(left), simd.pointer(right)
    factors, inner, result = simd.pointer(terms), simd.pointer(out), simd.pointer(spare)
    zero = simd.splat(0.0, WIDE)
    for entry in range(len(identity)):
        _store(inner, entry, zero + identity[entry], zero)
    # The order is even, so the last result lands in `out`.
    for order in range(_TAYLOR_ORDER, 0, -1):
        for entry in range(len(identity)):
            ac = ad = bc = bd = zero
            for k in range(first[entry], first[entry + 1]):
                (a, b), (c, d) = _load(factors, lefts[k]), _load(inner, rights[k])
                ac, ad = simd.multiply_add(a, c, ac), simd.multiply_add(a, d, ad)
                bc, bd = simd.multiply_add(b, c, bc), simd.multiply_add(b, d, bd)
            real = simd.multiply_add(ac - bd, scale / order, identity[entry] * (order > 1))
            _store(result, entry, real, (ad + bc) * (scale / order))
        inner, result = result, inner


@compiled
def _square_logs(
    starts: Indices,
    left: Indices,
    right: Indices,
    identity: Floats,
    series: Floats,
    logs: Floats,
    shares: Floats,
) -> None:
    first, lefts, rights = simd.pointer(starts), simd.pointer(left), simd.pointer(right)
    count = len(identity)
    for entry in range(count):
        value = series[entry, 0, 0]
        logs[len(shares), entry] = (
            math.log1p(value) if identity[entry] else math.log(value * (value > _UNDERFLOW))
        )
    for level in range(len(shares) - 1, -1, -1):
        squared = simd.shifted(simd.pointer(logs), level * count)
        known, share = (
            simd.shifted(squared, count),
            simd.shifted(simd.pointer(shares), level * shares.shape[1]),
        )
        for entry in range(count):
            top = -np.inf
            for k in range(first[entry], first[entry + 1]):
                share[k] = value = known[lefts[k]] + known[rights[k]]
                top = value if value > top else top
            for k in range(first[entry], first[entry + 1]):
                share[k] -= top
            squared[entry] = top
        for k in range(0, len(left), LANES):
            simd.store(share, k, falling_exp(simd.load(share, k, WIDE)))
        for entry in range(count):
            # The largest share is summed apart, so that the log keeps the digits of the others.
            rest, ones = 0.0, 0
            for k in range(first[entry], first[entry + 1]):
                rest += share[k] * (share[k] < 1)
                ones += share[k] >= 1
            rest += ones - 1 if ones else 0
            scale = 1 / (1 + rest)
            for k in range(first[entry], first[entry + 1]):
                share[k] *= scale
            squared[entry] += math.log1p(rest)


@compiled
def _drop_idle_products(
    starts: Indices, left: Indices, right: Indices, shares: Floats, influence: Floats
) -> None:
    """Zero the shares of products that can't move any entry that has `influence[0]`."""
    first, lefts, rights = simd.pointer(starts), simd.pointer(left), simd.pointer(right)
    count = len(starts) - 1
    for level in range(len(shares)):
        later = simd.shifted(simd.pointer(influence), level * count)
        share = simd.shifted(simd.pointer(shares), level * shares.shape[1])
        for entry in range(count):
            for k in range(first[entry], first[entry + 1]):
                passed = later[entry] * share[k]
                if passed < _IDLE:
                    share[k] = 0.0
                else:
                    later[count + lefts[k]] += passed
                    later[count + rights[k]] += passed


@compiled
def _square_ratios(
    starts: Indices,
    left: Indices,
    right: Indices,
    identity: Floats,
    logs: Floats,
    shares: Floats,
    out: Floats,
    spare: Floats,
) -> None:
    """From one block's series to its ratios less one. In a squaring, each product adds share·(a + c + a·c)."""
    first, lefts, rights = simd.pointer(starts), simd.pointer(left), simd.pointer(right)
    ratios, squared = simd.pointer(out), simd.pointer(spare)
    if len(shares) % 2:
        ratios, squared = squared, ratios
    for entry in range(len(identity)):
        a, b = _load(simd.pointer(out), entry)
        whole = math.exp(logs[entry])
        base, scale = (
            math.expm1(logs[entry]) if identity[entry] else whole,
            1 / whole if whole > _UNDERFLOW else 0.0,
        )
        _store(ratios, entry, (a - base) * scale, b * scale)
    for level in range(len(shares) - 1, -1, -1):
        share = simd.shifted(simd.pointer(shares), level * shares.shape[1])
        for entry in range(len(identity)):
            real = imaginary = simd.splat(0.0, WIDE)
            for k in range(first[entry], first[entry + 1]):
                if share[k] > 0:
                    (a, b), (c, d) = _load(ratios, lefts[k]), _load(ratios, rights[k])
                    real = simd.multiply_add(simd.multiply_add(a, c, a) + (c - b * d), share[k], real)
                    imaginary = simd.multiply_add(
                        simd.multiply_add(a, d, d) + simd.multiply_add(b, c, b), share[k], imaginary
                    )
            _store(squared, entry, real, imaginary)
        ratios, squared = squared, ratios
