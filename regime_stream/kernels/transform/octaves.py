"""A quick estimate of K for any step, with a bound on its error.

A few contours serve every return, and every step in an octave, over which the transform is a polynomial in log h.
That isn't enough far in an entry's tails. Whether those matter depends on the prior, so the filter decides, and
asks for more contours, and then for the full formula, where they do.
"""

import math
from itertools import product
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from numpy.polynomial import chebyshev

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.kernels import simd
from regime_stream.kernels.transform.contour import DEPTH, contour_for
from regime_stream.kernels.transform.exponential import Indices
from regime_stream.kernels.transform.inversion import Line, dot, fill_waves, line_from, margin_at, sample
from regime_stream.kernels.transform.paths import PathSet

MAX_BYTES = 384 * 2**20
"""For all models together. An octave that is dropped is built again, to the same bits."""

_FEWEST_LAYERS, _MOST_LAYERS = 7, 16
_MOST_WEIGHTS = MAX_BYTES // 128
_UNDERFLOW = 1e-300
_GOOD_ENOUGH = 1e-9
# A value says which other entries are negligible, so rounding must never pass for one.
_SURE = 1000.0
# In deviations of the widest state. A ladder's moves at a switch put ordinary returns far into some entries' tails.
_TILTS = (0.0, 10.0)


class Octave(NamedTuple):
    """One contour for one set of paths, over steps from a power of two to the next."""

    line: Line
    """Its layers are Chebyshev terms in log h."""
    log_scales: Floats
    """What the transform was divided by, as (entry, layer)."""
    log_peaks: Floats
    """Over that scale, an entry's tilted density at z is at most exp(log_peak − decay·|z|)."""
    decay: float
    tilt: float


def estimate(paths: PathSet, shifts: Floats, z: Floats, h: Floats, tails: bool) -> tuple[Floats, Floats]:
    """The density over these paths, and how far it may be off, as (return, entry)."""
    value = np.zeros((len(z), len(shifts)))
    error = value + np.where(paths.entries >= 0, np.inf, 0.0)
    mantissas, exponents = np.frexp(h)
    heights, centred, stretches = 2 * np.log2(mantissas) + 1, z - paths.drift * h, _stretch(paths, mantissas)
    for exponent in set(exponents.tolist()):
        rows = np.flatnonzero(exponents == exponent)
        for tilt, side in product(_TILTS if tails and paths.diffuses else _TILTS[:1], (1, -1)):
            if octave := _octave(paths, exponent, tilt, side):
                space, places = np.empty((3, octave.line.nodes.shape[1])), (centred, heights, stretches)
                _improve(*octave.line, *octave[1:], side < 0, shifts, rows, *places, value, error, space)
    return value, error


def _stretch(paths: PathSet, shares: Floats) -> Floats:
    """Without moves the law's width goes as √h, so over a share of the longest step the contour is stretched."""
    return 1 / np.sqrt(shares) if paths.diffuses else np.ones_like(shares)


def _layers(events: float) -> tuple[Floats, Floats, Floats]:
    """Chebyshev nodes in log h, and the maps from terms to values and back. More events a step need more terms."""
    count = round(min(max(14 + math.log2(events), _FEWEST_LAYERS), _MOST_LAYERS))
    heights = chebyshev.chebpts1(count)
    basis = chebyshev.chebvander(heights, count - 1).astype(np.float64)
    return heights, basis, basis.T * np.r_[1, [2] * (count - 1)][:, None] / count


def _size(octave: Octave | None) -> int:
    return 2000 + (octave.line.weights.nbytes + octave.line.noise.nbytes if octave else 0)


@cached(LRUCache(MAX_BYTES, getsizeof=_size), lock=Lock())
def _octave(paths: PathSet, exponent: int, deviations: float, side: int) -> Octave | None:
    """For steps up to 2^exponent, and returns on one side of zero. None if that would take too many nodes."""
    longest = 2.0**exponent
    heights, basis, to_series = _layers(paths.fastest_rate * longest + _UNDERFLOW)
    shares = 2 ** ((heights - 1) / 2)
    tilt = side * deviations / math.sqrt(paths.widest_variance(longest))
    layers = list(zip((longest * shares).tolist(), _stretch(paths, shares).tolist(), strict=True))
    least_variance = paths.least_variance(longest if paths.diffuses else longest / 2)

    def logs(at: float, some: list[tuple[float, float]]) -> Floats:
        return np.array([np.where(paths.entries >= 0, paths.log_transform(at * r, h), 0) for h, r in some]).T

    try:
        margin, rounding = margin_at(paths, tilt, longest)
        # At half the margin, the rule's next copy of the law is as far from DEPTH/margin as the law itself.
        contour = contour_for(paths.matrix, tilt, side, margin / 2, longest, least_variance)
        samples = []
        for h, r in layers:
            samples.append(sample(paths, tilt * r, h, contour._replace(radius=contour.radius * r)))
            if samples[-1].size * len(layers) > _MOST_WEIGHTS:
                return None
    except DataError:
        return None
    masses, ends = logs(tilt, layers), [0, -1]
    sides = np.maximum(*(logs(tilt + way * margin, [layers[end] for end in ends]) for way in (-1, 1)))
    if not np.isfinite(masses).all() or not np.isfinite(sides).all():
        return None
    log_scales = masses @ to_series.T
    if tilt:
        # The mass has a kink where a wider hump takes over, which the transform itself has not.
        log_scales[:, 2:] = 0
    excess = masses - log_scales @ basis.T
    if excess.max() > DEPTH:
        return None
    values = np.zeros((*masses.shape, max(each.shape[1] for each in samples)), dtype=np.complex128)
    for layer, each in enumerate(samples):
        values[:, layer, : each.shape[1]] = each * np.exp(excess[:, layer, None])
    line = line_from(contour, (to_series @ values.view(np.float64)).view(np.complex128), rounding)
    log_peaks = (sides - masses[:, ends]).max(axis=1) + excess.max(axis=1) - 0.5 * math.log(least_variance)
    return Octave(line, log_scales, log_peaks, margin, tilt)


@compiled
def _improve(
    nodes: Floats,
    weights: Floats,
    noise: Floats,
    lengths: Indices,
    log_scales: Floats,
    log_peaks: Floats,
    decay: float,
    tilt: float,
    below: bool,
    shifts: Floats,
    rows: Indices,
    z: Floats,
    heights: Floats,
    stretches: Floats,
    value: Floats,
    error: Floats,
    space: Floats,
) -> None:
    """Replace `value` and `error` where this contour does better, for returns on its side of an entry's shift."""
    count, layers, cosines = nodes.shape[1], weights.shape[1], simd.pointer(space)
    sines, decays = simd.shifted(cosines, count), simd.shifted(cosines, 2 * count)
    for entry in range(len(lengths)):
        for n in rows:
            u = (z[n] - shifts[entry]) * stretches[n]
            if (u < 0) != below or error[n, entry] <= _GOOD_ENOUGH * value[n, entry] + _UNDERFLOW:
                continue
            room = DEPTH - decay * abs(u)
            length = fill_waves(nodes, u, cosines, decays) if room > 0 else 0
            length = length if length < lengths[entry] else lengths[entry]
            total = log_scale = term = earlier_term = 0.0
            basis, earlier = 1.0, heights[n]
            for layer in range(layers):
                real = simd.shifted(simd.pointer(weights), 2 * count * (entry * layers + layer))
                earlier_term = term
                term = dot(real, cosines, length) + dot(simd.shifted(real, count), sines, length)
                total += basis * term
                log_scale += basis * log_scales[entry, layer]
                basis, earlier = 2 * heights[n] * basis - earlier, basis
            doubt = dot(simd.shifted(simd.pointer(noise), count * entry), decays, length)
            doubt += abs(term) + abs(earlier_term) / 8 + math.exp(log_peaks[entry] - DEPTH - abs(room))
            scale = stretches[n] * math.exp(log_scale - tilt * u)
            if total < _SURE * doubt:
                total, doubt = 0.0, doubt + abs(total)
            if scale * doubt + _UNDERFLOW < error[n, entry]:
                value[n, entry], error[n, entry] = scale * total, scale * doubt + _UNDERFLOW
