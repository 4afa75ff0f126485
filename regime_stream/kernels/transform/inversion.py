"""From the transform of a set of paths back to its density, by the trapezoid rule along a vertical line."""

import math
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from numpy.typing import NDArray

from regime_stream.compiling import compiled, vectorised
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.kernels.transform.exponential import LANES
from regime_stream.kernels.transform.paths import PathSet
from regime_stream.kernels.transform.sampling import sample
from regime_stream.kernels.transform.tilts import choose_tilts

_LOG_CUTOFF = 38.0
_EPSILON = 2e-16
_MAX_LINE_BYTES = 96 * 2**20


class Line(NamedTuple):
    """Each entry's tilted law: its characteristic function on a grid, where it lives, and its rounding."""

    spacing: float
    values: Floats
    lengths: NDArray[np.int64]
    lowest: Floats
    highest: Floats
    noise: Floats
    noise_per_z: Floats


def invert(paths: PathSet, z: Floats, h: float, floor: Floats) -> tuple[Floats, Floats]:
    """Logs of the density and of its error, as (return, entry). Densities surely below `floor` count as zero."""
    log_peak = -0.5 * math.log(_least_variance(paths, h))
    z = np.array(z)
    tilts, choice, bound = choose_tilts(
        lambda tilt: _log_transform(paths, tilt, h), _unit(paths, h), z, floor - log_peak
    )
    if np.isposinf(bound).any():
        raise _out_of_reach(h)
    value, error = np.full_like(bound, -np.inf), bound + log_peak
    for index in np.flatnonzero(np.bincount(choice.ravel() + 1)[1:]).tolist():
        _sum_line(_line(paths, tilts[index], h), z, choice == index, bound, value, error)
    return value, error


def _least_variance(paths: PathSet, h: float) -> float:
    return paths.variances.min() * h + paths.least_jump_variance


def _unit(paths: PathSet, h: float) -> float:
    """A tilt that moves the widest state's law by four deviations."""
    return 4 / math.sqrt(paths.variances.max() * h + paths.least_jump_variance)


def _out_of_reach(h: float) -> DataError:
    return DataError(
        f"dt: over a step of {h:g} this model's drifts, rates or jumps are too large beside its smallest σ for "
        "the exact density to be computed; check that dt and the model share a unit of time"
    )


@cached(LRUCache(16 * 2**20, getsizeof=lambda values: values.nbytes + 400), lock=Lock())
def _log_transform(paths: PathSet, tilt: float, h: float) -> Floats:
    return paths.log_transform(tilt, h)


@cached(LRUCache(2 * _MAX_LINE_BYTES, getsizeof=lambda line: line.values.nbytes + 2000), lock=Lock())
def _line(paths: PathSet, tilt: float, h: float) -> Line:
    present = paths.entries >= 0
    lowest, highest = _edge(paths, tilt, h, -1), _edge(paths, tilt, h, 1)
    # With this period, the copies that the trapezoid rule adds lie where the law has no mass.
    period = (highest - lowest)[present].max()
    count = period / (2 * math.pi) * math.sqrt(2 * _LOG_CUTOFF / _least_variance(paths, h))
    if not 0 < 16 * len(present) * count < _MAX_LINE_BYTES:
        raise _out_of_reach(h)
    spacing = 2 * math.pi / period
    exponents = np.where(present, np.abs(_log_transform(paths, tilt, h) - tilt * paths.shift), 0)
    rounding = _EPSILON * (8 + exponents + paths.fastest_rate * h)
    values, error = sample(paths, tilt, h, spacing, math.ceil(count / LANES), rounding)
    lengths, size, moment = _to_weights(values, spacing, paths.shift)
    noise = rounding * size + spacing / math.pi * (error + 2 * _EPSILON * math.sqrt(count))
    return Line(spacing, values, lengths, lowest, highest, noise, _EPSILON * moment)


@vectorised
def _to_weights(values: Floats, spacing: float, shift: Floats) -> tuple[NDArray[np.int64], Floats, Floats]:
    """Make the values the trapezoid rule's weights, shift included.

    Returns for each entry how many aren't mere rounding, the sum of their sizes, and that sum weighted by ω.
    """
    entries, _, count = values.shape
    lengths, size, moment = np.full(entries, count), np.zeros(entries), np.zeros(entries)
    cosine, sine = np.empty(count), np.empty(count)
    for entry in range(entries):
        real, imaginary = values[entry, 0], values[entry, 1]
        length = count
        while length > 1 and abs(real[length - 1]) + abs(imaginary[length - 1]) < 2 * _EPSILON:
            length -= 1
        real[0] /= 2
        _fill_waves(spacing * shift[entry], cosine[:length], sine[:length])
        total = weighted = 0.0
        for k in range(length):
            a, b = real[k] * (spacing / math.pi), imaginary[k] * (spacing / math.pi)
            real[k], imaginary[k] = a * cosine[k] - b * sine[k], b * cosine[k] + a * sine[k]
            total += abs(a) + abs(b)
            weighted += (abs(a) + abs(b)) * k * spacing
        lengths[entry], size[entry], moment[entry] = length, total, weighted
    return lengths, size, moment


def _edge(paths: PathSet, tilt: float, h: float, side: int) -> Floats:
    """For each entry, a Chernoff bound on how far its tilted law reaches on one side."""
    present = paths.entries >= 0
    centre = _log_transform(paths, tilt, h)[present]
    reach = np.full(len(centre), np.inf)
    step = 2 * _unit(paths, h)
    for _ in range(80):
        rise = _log_transform(paths, tilt + side * step, h)[present] - centre
        trial = (rise + _LOG_CUTOFF + 1e-14 * np.abs(centre)) / step
        if np.isfinite(reach).all() and (trial >= reach).all():
            break
        reach = np.minimum(reach, trial)
        step /= 2
    edges = np.zeros(len(present))
    edges[present] = side * reach
    return edges


@vectorised
def _sum_line(
    line: Line, z: Floats, chosen: NDArray[np.bool_], bound: Floats, value: Floats, error: Floats
) -> None:
    """Fill in `value` and `error` for the chosen pairs of return and entry."""
    count = line.values.shape[2]
    cosine, sine = np.empty(count), np.empty(count)
    for n in range(len(z)):
        if not chosen[n].any():
            continue
        _fill_waves(line.spacing * z[n], cosine, sine)
        for entry in range(chosen.shape[1]):
            if chosen[n, entry]:
                total = 0.0
                if line.lowest[entry] <= z[n] <= line.highest[entry]:
                    for k in range(line.lengths[entry]):
                        total += line.values[entry, 0, k] * cosine[k] + line.values[entry, 1, k] * sine[k]
                noise = line.noise[entry] + line.noise_per_z[entry] * abs(z[n])
                error[n, entry] = bound[n, entry] + math.log(noise)
                if total > noise:
                    value[n, entry] = bound[n, entry] + math.log(total)


@compiled
def _fill_waves(angle: float, cosine: Floats, sine: Floats) -> None:
    """cos and sin of each multiple of the angle, doubling the filled part with one rotation at a time."""
    cosine[0], sine[0] = 1.0, 0.0
    filled = 1
    while filled < len(cosine):
        c, s = math.cos(angle * filled), math.sin(angle * filled)
        next_cosine, next_sine = cosine[filled:], sine[filled:]
        for k in range(min(filled, len(next_cosine))):
            next_cosine[k], next_sine[k] = cosine[k] * c - sine[k] * s, sine[k] * c + cosine[k] * s
        filled *= 2
