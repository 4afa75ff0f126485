"""From the transform of a set of paths back to its density, by the trapezoid rule along a contour."""

import math
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from regime_stream.compiling import compiled, inlined
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.kernels import simd
from regime_stream.kernels.simd import WIDE, Pointer
from regime_stream.kernels.transform.contour import DEPTH, Contour, contour_for
from regime_stream.kernels.transform.elementary import cosine_and_sine, falling_exp
from regime_stream.kernels.transform.exponential import LANES, Complexes, Indices, characteristic
from regime_stream.kernels.transform.paths import PathSet
from regime_stream.kernels.transform.tilts import choose_tilts

_EPSILON = 2e-16
_FIRST_NODES = 16 * LANES
_MOST_CURVATURE = 6.0
_MAX_LINE_BYTES = 96 * 2**20
# Past this size of a log, the Chernoff bound is the density to within the log's own rounding.
_LARGEST_LOG = 1e12


class Line(NamedTuple):
    """Each entry's tilted law, as the terms of a sum over a contour."""

    nodes: Floats
    """The real and the imaginary parts of s − tilt."""
    weights: Floats
    """As (entry, layer, real or imaginary, node). One step has one layer."""
    noise: Floats
    """How far each weight may be off, as (entry, node)."""
    lengths: Indices
    """How many of each entry's weights aren't mere rounding."""


def invert(paths: PathSet, entries: Indices, z: Floats, h: float, floor: Floats) -> tuple[Floats, Floats]:
    """Logs of the density and of its error, for each pair of entry and return. One surely below `floor` is zero."""
    log_peak, z = -0.5 * math.log(paths.least_variance(h)), z - paths.drift * h
    tilts, bound = choose_tilts(
        lambda tilt: log_transform(paths, tilt, h), _unit(paths, h), entries, z, floor - log_peak
    )
    if np.isposinf(bound).any():
        raise out_of_reach(h)
    value, error = np.full_like(bound, -np.inf), bound + log_peak
    vast = (np.abs(tilts * z) > _LARGEST_LOG) & (bound < -_LARGEST_LOG)
    value[vast], tilts[vast] = error[vast], np.nan
    pairs = np.flatnonzero(tilts == tilts)
    for side, its_pairs in ((1, pairs[z[pairs] >= 0]), (-1, pairs[z[pairs] < 0])):
        its_tilts = tilts[its_pairs]
        for tilt in np.unique(its_tilts).tolist():
            line = _line(paths, tilt, side, h)
            space = np.empty((3, line.nodes.shape[1]))
            _sum_line(*line, its_pairs[its_tilts == tilt], entries, z, bound, value, error, space)
    return value, error


def out_of_reach(h: float) -> DataError:
    return DataError(
        f"dt: over a step of {h:g} this model's drifts, rates or jumps are too large beside its smallest σ for "
        "the exact density to be computed; check that dt and the model share a unit of time"
    )


def _unit(paths: PathSet, h: float) -> float:
    """A tilt that moves the widest law by three to six deviations."""
    return 3 / math.sqrt(paths.widest_variance(h))


@cached(LRUCache(16 * 2**20, getsizeof=lambda values: values.nbytes + 400), lock=Lock())
def log_transform(paths: PathSet, tilt: float, h: float) -> Floats:
    return paths.log_transform(tilt, h)


@cached(LRUCache(_MAX_LINE_BYTES, getsizeof=lambda line: 1.5 * line.weights.nbytes + 2000), lock=Lock())
def _line(paths: PathSet, tilt: float, side: int, h: float) -> Line:
    margin, rounding = margin_at(paths, tilt, h)
    contour = contour_for(paths.matrix, tilt, side, margin, h, paths.least_variance(h))
    return line_from(contour, sample(paths, tilt, h, contour)[:, None], rounding)


def margin_at(paths: PathSet, tilt: float, h: float) -> tuple[float, Floats]:
    """How far the tilt can move before the log transform curves much, and each entry's relative rounding."""
    present = paths.entries >= 0
    centre, margin = np.where(present, log_transform(paths, tilt, h), 0), _unit(paths, h)
    for _ in range(200):
        below, above = (np.where(present, log_transform(paths, tilt + way * margin, h), 0) for way in (-1, 1))
        curvature = (below + above - 2 * centre - 1e-14 * np.abs(centre)).max()
        if curvature <= _MOST_CURVATURE:
            return margin, _EPSILON * (4 + np.abs(centre) + np.abs(above - below) + paths.fastest_rate * h)
        margin /= 2
    raise out_of_reach(h)


def sample(paths: PathSet, tilt: float, h: float, contour: Contour) -> Complexes:
    """The tilted laws' characteristic functions as (entry, node), up to where they have died out."""
    _, means, variances = paths.matrix.terms[paths.matrix.size :].T
    # Jumps of nearly one size make the function come back.
    may_revive = (means**2 > 4 * variances).any()
    pieces: list[Complexes] = []
    first = 0
    while first < contour.length:
        stop = min(contour.length, first + _FIRST_NODES * min(1 + len(pieces), 16))
        if 24 * len(paths.entries) * (contour.length if may_revive else stop) > _MAX_LINE_BYTES // 2:
            raise out_of_reach(h)
        pieces.append(characteristic(paths.matrix, tilt, h, contour.nodes(first, stop)[0], paths.entries))
        if not np.isfinite(pieces[-1]).all():
            raise out_of_reach(h)
        if not may_revive and np.abs(pieces[-1][:, -LANES:]).max() < 8 * _EPSILON:
            break
        first = stop
    return np.concatenate(pieces, axis=1)


def line_from(contour: Contour, values: Complexes, rounding: Floats) -> Line:
    """From characteristic functions as (entry, layer, node)."""
    sizes = np.abs(values).max(axis=1)
    lengths = ((sizes > 4 * _EPSILON) * np.arange(1, 1 + sizes.shape[1])).max(axis=1)
    lengths += -lengths % LANES
    offsets, rule = contour.nodes(0, lengths.max())
    weights = values[..., : len(rule)] * rule
    noise = (rounding[:, None] * sizes[:, : len(rule)] + 2 * _EPSILON) * np.abs(rule)
    return Line(
        np.array([offsets.real, offsets.imag]), np.stack([weights.real, weights.imag], 2), noise, lengths
    )


@inlined
def fill_waves(nodes: Floats, z: float, waves: Pointer, noise: Pointer) -> int:
    """exp(−(s − tilt)·z), conjugated, laid out like `nodes`. Gives how many aren't negligible."""
    count, s = nodes.shape[1], simd.pointer(nodes)
    k = 0
    while k < count and s[k] * z < DEPTH:
        decay = falling_exp(simd.load(s, k, WIDE) * -z)
        cosine, sine = cosine_and_sine(simd.load(s, count + k, WIDE) * z)
        simd.store(waves, k, decay * cosine)
        simd.store(waves, count + k, decay * sine)
        simd.store(noise, k, decay)
        k += LANES
    return k


@inlined
def dot(weights: Pointer, waves: Pointer, length: int) -> float:
    total = simd.splat(0.0, WIDE)
    for k in range(0, length, LANES):
        total = simd.multiply_add(simd.load(weights, k, WIDE), simd.load(waves, k, WIDE), total)
    return simd.sum_of_lanes(total)


@compiled
def _sum_line(
    nodes: Floats,
    weights: Floats,
    noise: Floats,
    lengths: Indices,
    pairs: Indices,
    entries: Indices,
    z: Floats,
    bound: Floats,
    value: Floats,
    error: Floats,
    space: Floats,
) -> None:
    """Fill in `value` and `error` for these pairs of return and entry."""
    count, alive, last = nodes.shape[1], 0, np.nan
    cosines = simd.pointer(space)
    sines, decays = simd.shifted(cosines, count), simd.shifted(cosines, 2 * count)
    for n in pairs:
        if z[n] != last:
            alive, last = fill_waves(nodes, z[n], cosines, decays), z[n]
        entry = entries[n]
        length, real = (
            alive if alive < lengths[entry] else lengths[entry],
            simd.shifted(simd.pointer(weights), 2 * count * entry),
        )
        total = dot(real, cosines, length) + dot(simd.shifted(real, count), sines, length)
        rounding = dot(simd.shifted(simd.pointer(noise), count * entry), decays, length)
        error[n] = bound[n] + math.log(rounding)
        if total > rounding:
            value[n] = bound[n] + math.log(total)
