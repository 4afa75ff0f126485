"""The compiled parts of the search's likelihood. Every last axis is padded to whole vectors."""

import math

import numpy as np

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.fitting.auto.rounded import Indices
from regime_stream.kernels.simd import (
    WIDE,
    largest_lane,
    load,
    maximum,
    multiply_add,
    pointer,
    splat,
    store,
    sum_of_lanes,
    zeros,
)
from regime_stream.kernels.transform.elementary import falling_exp
from regime_stream.stepwise.law import LANES, LEAST_CHANCE, PARTS


@compiled
def exchange(terms: Floats, z: Floats, tops: Floats, kernels: Floats, slopes: Floats) -> None:
    """Add K at each z, over exp(`tops`) and up to a constant, to `kernels`.

    Or, if `slopes` isn't empty, take `kernels` as slopes in K, and add the slopes in `terms` to it.
    """
    size = terms[0].size
    law, table, back = pointer(terms), pointer(kernels), pointer(slopes)
    pairs, half = size // PARTS, splat(-0.5, WIDE)
    for n in range(len(z)):
        point = splat(z[n], WIDE)
        if not slopes.size:
            highest = splat(-np.inf, WIDE)
            for at in range(0, size, LANES):
                score = (point - load(law, size + at, WIDE)) * load(law, 2 * size + at, WIDE)
                highest = maximum(highest, score * score * half)
            tops[n] = largest_lane(highest)
        for part in range(PARTS):
            for pair in range(0, pairs, LANES):
                at, entry = part * pairs + pair, n * pairs + pair
                weight, sharpness = load(law, at, WIDE), load(law, 2 * size + at, WIDE)
                score = (point - load(law, size + at, WIDE)) * sharpness
                bell, held = (
                    falling_exp(score * score * half - splat(tops[n], WIDE)),
                    load(table, entry, WIDE),
                )
                if not slopes.size:
                    store(table, entry, multiply_add(weight * sharpness, bell, held))
                    continue
                pull = held * bell
                store(back, at, multiply_add(pull, sharpness, load(back, at, WIDE)))
                pull = pull * weight
                store(
                    back,
                    size + at,
                    multiply_add(pull * score, sharpness * sharpness, load(back, size + at, WIDE)),
                )
                store(back, 2 * size + at, load(back, 2 * size + at, WIDE) + pull - pull * score * score)


@compiled
def forward(
    kernels: Floats, evidence: Floats, slow: Floats, rows: Indices, history: Floats, totals: Floats
) -> tuple[float, float]:
    """The log-likelihoods of the returns, and of the returns with the ranges.

    `history[n]` has the belief before return n, the same after the slow move, and the masses after the return.
    `totals[n]` has the sums of those masses, and of the same after the range.
    """
    rungs, fast, width = kernels.shape[1:]
    size, zero = rungs * width, splat(0.0, WIDE)
    table, weighing, past = pointer(kernels), pointer(evidence), pointer(history)
    returns = both = 0.0
    return_product = both_product = 1.0
    for n in range(len(rows)):
        belief, prior, masses = 3 * n * size, (3 * n + 1) * size, (3 * n + 2) * size
        plain = weighed = zero
        for s in range(rungs):
            for lane in range(0, width, LANES):
                value = splat(LEAST_CHANCE, WIDE)
                for before in range(rungs):
                    chance = splat(slow[rows[n, 0], before, s], WIDE)
                    value = multiply_add(load(past, belief + before * width + lane, WIDE), chance, value)
                store(past, prior + s * width + lane, value)
        for s in range(rungs):
            for lane in range(0, width, LANES):
                value, at, first = zero, s * width + lane, (rows[n, 1] * rungs + s) * fast * width + lane
                for i in range(fast):
                    chance = splat(past[prior + s * width + i], WIDE)
                    value = multiply_add(load(table, first + i * width, WIDE), chance, value)
                store(past, masses + at, value)
                plain, value = plain + value, value * load(weighing, rows[n, 2] * size + at, WIDE)
                store(past, masses + size + at, value)
                weighed = weighed + value
        totals[n, 0], totals[n, 1] = sum_of_lanes(plain), sum_of_lanes(weighed)
        inverse = splat(1 / totals[n, 1], WIDE)
        for at in range(masses + size, masses + 2 * size, LANES):
            store(past, at, load(past, at, WIDE) * inverse)
        return_product, both_product = return_product * totals[n, 0], both_product * totals[n, 1]
        if n % 16 == 15 or n == len(rows) - 1 or min(return_product, both_product) < 1e-100:
            returns, both = returns + math.log(return_product), both + math.log(both_product)
            return_product = both_product = 1.0
    return returns, both


@compiled
def backward(
    transposed: Floats,
    evidence: Floats,
    slow: Floats,
    rows: Indices,
    history: Floats,
    totals: Floats,
    share: float,
    slopes: tuple[Floats, Floats, Floats],
) -> None:
    """Add the slopes of (1 − share)·returns + share·both in K, in the evidence, and in `slow` by lane."""
    rungs, fast, width = transposed.shape[1:]
    size, zero = rungs * width, splat(0.0, WIDE)
    table, weighing, past = pointer(transposed), pointer(evidence), pointer(history)
    in_table, in_weighing, in_slow = pointer(slopes[0]), pointer(slopes[1]), pointer(slopes[2])
    # The slopes in the next belief, in the prior and in the masses, one after another.
    work = zeros(3 * size, 0.0)
    for n in range(len(rows) - 1, -1, -1):
        belief, prior, masses = 3 * n * size, (3 * n + 1) * size, (3 * n + 2) * size
        mean = zero
        for at in range(0, size, LANES):
            mean = multiply_add(load(work, at, WIDE), load(past, masses + size + at, WIDE), mean)
        shift, inverse = splat(share - sum_of_lanes(mean), WIDE), splat(1 / totals[n, 1], WIDE)
        direct = splat((1 - share) / totals[n, 0], WIDE)
        for at in range(0, size, LANES):
            pull, entry = (load(work, at, WIDE) + shift) * inverse, rows[n, 2] * size + at
            held = load(in_weighing, entry, WIDE)
            store(in_weighing, entry, multiply_add(pull, load(past, masses + at, WIDE), held))
            store(work, 2 * size + at, multiply_add(pull, load(weighing, entry, WIDE), direct))
        for s in range(rungs):
            for lane in range(0, width, LANES):
                value, first = zero, (rows[n, 1] * rungs + s) * fast * width + lane
                pull = load(work, 2 * size + s * width + lane, WIDE)
                for k in range(fast):
                    entry, chance = first + k * width, splat(past[prior + s * width + k], WIDE)
                    store(in_table, entry, multiply_add(pull, chance, load(in_table, entry, WIDE)))
                    onward = splat(work[2 * size + s * width + k], WIDE)
                    value = multiply_add(load(table, entry, WIDE), onward, value)
                store(work, size + s * width + lane, value)
        for before in range(rungs):
            for lane in range(0, width, LANES):
                value, held = zero, load(past, belief + before * width + lane, WIDE)
                for s in range(rungs):
                    pull = load(work, size + s * width + lane, WIDE)
                    entry = ((rows[n, 0] * rungs + before) * rungs + s) * LANES
                    store(in_slow, entry, multiply_add(pull, held, load(in_slow, entry, WIDE)))
                    value = multiply_add(pull, splat(slow[rows[n, 0], before, s], WIDE), value)
                store(work, before * width + lane, value)
