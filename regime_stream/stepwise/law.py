"""The law of one step. docs/fitting.md states it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from regime_stream.compiling import compiled, inlined
from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels import simd

LANES = len(simd.WIDE)
PARTS = 3
"""No jump, ordinary jumps alone, and at least one large jump."""

LEAST_CHANCE = 1e-65
"""The floor under every weight and probability, which keeps their products normal floats."""

# Past the distance between two states, so that even the smallest entry has all its digits.
_SPARE_TERMS = 16


class Ladders(NamedTuple):
    """A stepwise model by [slow rung, fast rung]. `moves` is by [slow rung, fast rung before, fast rung after]."""

    slow_generator: Floats
    fast_generator: Floats
    growth: Floats
    variance: Floats
    jump_mean: Floats
    jump_variance: Floats
    moves: Floats
    jump_rate: float
    large_share: float
    large_ratio: float

    @classmethod
    def of(cls, dynamics: Dynamics, slow_rungs: int, large_share: float, large_ratio: float) -> "Ladders":
        shape = slow_rungs, len(dynamics.drift) // slow_rungs
        rates, slow = dynamics.switch_rates.reshape(shape * 2), np.arange(slow_rungs)
        generators = (part - np.diag(part.sum(axis=1)) for part in (rates[:, 0, :, 0], rates[0, :, 0, :]))
        by_state = dynamics.growth_rates, dynamics.sigma**2, dynamics.jump_mean, dynamics.jump_sigma**2
        moves = dynamics.switch_move.reshape(shape * 2)[slow, :, slow]
        arrays = (*generators, *(values.reshape(shape) for values in by_state), moves)
        numbers = float(dynamics.jump_rate[0]), large_share, large_ratio
        return cls._make((*(np.array(array, order="C") for array in arrays), *numbers))

    def law(self, h: float) -> "StepLaw":
        slow, fast = self.growth.shape
        terms = np.empty((3, PARTS, slow, fast, padded(fast)))
        _fill_terms(terms, _chances(self.fast_generator.tobytes(), h), *self[2:7], _jump_parts(self, h), h)
        return StepLaw(terms, _chances(self.slow_generator.tobytes(), h))


class StepLaw(NamedTuple):
    """`terms` holds each normal law's weight, mean and 1/deviation by [part, slow rung, fast before, fast after].

    The last axis is padded to whole vectors, with weights of zero. `slow` is the slow ladder's transition matrix.
    """

    terms: Floats
    slow: Floats

    @property
    def normals(self) -> Floats:
        """`terms` without the padding."""
        return self.terms[..., : self.terms.shape[-2]]

    def by_state(self, values: Floats) -> Floats:
        """A matrix over all states at [..., from, to], from values at [..., slow rung, fast before, fast after]."""
        count = values.shape[-3] * values.shape[-1]
        whole = self.slow[:, None, :, None] * values.swapaxes(-3, -2)[..., None, :, :, :]
        return whole.reshape(*values.shape[:-3], count, count)

    def log_kernel(self, z: Floats) -> Floats:
        """log K with shape (len(z), d, d). A missing return only lets time pass."""
        weights, means, sharpness = self.normals
        scores = (z[:, None, None, None, None] - means) * sharpness
        logs = np.log(weights) + np.nan_to_num(np.log(sharpness / math.sqrt(2 * math.pi)) - scores**2 / 2)
        top = logs.max(axis=1)
        fast = top + np.log(np.exp(logs - top[:, None]).sum(axis=1))
        whole = np.log(self.slow)[:, None, :, None] + fast.swapaxes(1, 2)[:, None]
        return whole.reshape(len(z), *[len(self.slow) * weights.shape[-1]] * 2)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


@lru_cache(maxsize=256)
def _chances(generator: bytes, h: float) -> Floats:
    """The transition matrix. It is most of a law's cost, and a fit or a week of steps asks for the same few."""
    rates = np.frombuffer(generator)
    out = np.empty((math.isqrt(len(rates)),) * 2)
    _transition(rates.reshape(out.shape), h, out)
    return out


def _jump_parts(ladders: Ladders, h: float) -> Floats:
    """For each part: its chance, its jumps less the expected number, and their variance in mean jumps' worth."""
    expected, share = ladders.jump_rate * h, ladders.large_share
    ordinary, large = expected * (1 - share), expected * share
    any_ordinary, any_large = -math.expm1(-ordinary), -math.expm1(-large)
    # How many there are on average, given that there is one.
    ordinaries = ordinary / any_ordinary if ordinary else 1.0
    larges = large / any_large if large else 1.0
    unit = 1 / (1 - share + share * ladders.large_ratio**2)
    return np.array(
        [
            (math.exp(-expected), -expected, 0.0),
            (math.exp(-large) * any_ordinary, ordinaries - expected, unit * ordinaries),
            (any_large, larges - large, unit * (ordinary + larges * ladders.large_ratio**2)),
        ]
    )


@compiled
def _fill_terms(
    terms: Floats,
    chances: Floats,
    growth: Floats,
    variance: Floats,
    jump_mean: Floats,
    jump_variance: Floats,
    moves: Floats,
    parts: Floats,
    h: float,
) -> None:
    slow, fast, width = terms.shape[2:]
    for s in range(slow):
        for i in range(fast):
            expected_move = 0.0
            for j in range(fast):
                expected_move += chances[i, j] * moves[s, i, j]
            for lane in range(width):
                j = min(lane, fast - 1)
                mean = (growth[s, i] + growth[s, j]) * h / 2 + moves[s, i, j] - expected_move
                noise = (variance[s, i] + variance[s, j]) * h / 2
                for part in range(PARTS):
                    jumps = parts[part, 2] * (jump_variance[s, i] + jump_variance[s, j]) / 2
                    weight = chances[i, j] * parts[part, 0] + LEAST_CHANCE
                    terms[0, part, s, i, lane] = weight if lane < fast else 0.0
                    terms[1, part, s, i, lane] = (
                        mean + parts[part, 1] * (jump_mean[s, i] + jump_mean[s, j]) / 2
                    )
                    terms[2, part, s, i, lane] = 1 / math.sqrt(noise + jumps)


@compiled
def _transition(generator: Floats, h: float, out: Floats) -> None:
    """expm(generator·h) by uniformisation and squaring. Nothing is subtracted, so small entries are accurate."""
    count, fastest, squarings = len(generator), 0.0, 0
    for i in range(count):
        fastest = max(fastest, -generator[i, i])
    while fastest * h > 0.5:
        h, squarings = h / 2, squarings + 1
    width = (count + LANES - 1) // LANES * LANES
    result, product = simd.zeros(count * width, 0.0), simd.zeros(count * width, 0.0)
    first = count + _SPARE_TERMS
    # Horner's rule while `turn` is above zero, and squaring from there on.
    for turn in range(first, -squarings, -1):
        for i in range(count):
            row = simd.shifted(product, i * width)
            for j in range(width):
                row[j] = 1.0 if j == i and turn > 0 else 0.0
            for k in range(count):
                rate = generator[i, k] + (fastest if i == k else 0.0)
                if factor := rate * h / turn if turn > 0 else result[i * width + k]:
                    add_multiple(row, factor, simd.shifted(result, k * width), width)
            if turn <= 1:
                total = 0.0
                for j in range(count):
                    total += row[j]
                for j in range(count):
                    row[j] = row[j] / total + LEAST_CHANCE
        result, product = product, result
    for i in range(count):
        for j in range(count):
            out[i, j] = result[i * width + j]


@inlined
def add_multiple(target: Any, factor: float, source: Any, width: int) -> None:
    for at in range(0, width, LANES):
        term, held = simd.load(source, at, simd.WIDE), simd.load(target, at, simd.WIDE)
        simd.store(target, at, simd.multiply_add(term, simd.splat(factor, simd.WIDE), held))
