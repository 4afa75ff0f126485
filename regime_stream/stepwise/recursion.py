"""The compiled filter: the slow ladder moves, the return is scored, and only then is the range weighed."""

import math

import numpy as np

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.kernels import simd
from regime_stream.kernels.simd import WIDE
from regime_stream.kernels.transform.elementary import falling_exp
from regime_stream.stepwise.law import LANES, LEAST_CHANCE, PARTS
from regime_stream.stepwise.ranges import DEGREES_OF_FREEDOM, LARGEST_RANGE, LEAST_EXCESS, RETURN_SHARE

_LOG_ROOT_OF_TWO_PI = 0.5 * math.log(2 * math.pi)


@compiled
def advance(
    terms: Floats, slow: Floats, evidence: Floats, belief: Floats, observed: Floats, out: Floats
) -> None:
    """Filter steps of one length, and leave the last probabilities in `belief`.

    `terms` and `slow` are a `StepLaw`. `evidence` has each state's centre and then the width, which is zero for a
    model without ranges. A row of `observed` is a return and its range; one of `out`, the probabilities and then
    the log density.
    """
    rungs, fast, width = terms.shape[2:]
    count, size = rungs * fast, PARTS * rungs * fast * width
    exponents, prior = simd.zeros(size, 0.0), simd.zeros(count, 0.0)
    weights = simd.pointer(terms)
    means, sharpness = simd.shifted(weights, size), simd.shifted(weights, 2 * size)
    for n in range(len(observed)):
        z, true_range = observed[n, 0], observed[n, 1]
        for s in range(rungs):
            for i in range(fast):
                mass = LEAST_CHANCE
                for before in range(rungs):
                    mass += belief[before * fast + i] * slow[before, s]
                prior[s * fast + i] = mass

        tops = simd.splat(-np.inf, WIDE)
        for at in range(0, size, LANES):
            score = (simd.splat(z, WIDE) - simd.load(means, at, WIDE)) * simd.load(sharpness, at, WIDE)
            exponent = score * score * simd.splat(-0.5, WIDE)
            simd.store(exponents, at, exponent)
            tops = simd.maximum(tops, exponent)
        top = simd.largest_lane(tops)
        for at in range(0, size, LANES):
            term = simd.load(weights, at, WIDE)
            if z == z:
                density = falling_exp(simd.load(exponents, at, WIDE) - simd.splat(top, WIDE))
                term = term * density * simd.load(sharpness, at, WIDE)
            simd.store(exponents, at, term)

        total = 0.0
        for s in range(rungs):
            for lane in range(0, width, LANES):
                masses = simd.splat(0.0, WIDE)
                for state in range(s * fast, (s + 1) * fast):
                    kernel = simd.load(exponents, state * width + lane, WIDE)
                    for part in range(1, PARTS):
                        kernel = kernel + simd.load(exponents, (part * count + state) * width + lane, WIDE)
                    masses = simd.multiply_add(kernel, simd.splat(prior[state], WIDE), masses)
                # These terms have been read, so their place can hold the result.
                simd.store(exponents, s * fast * width + lane, masses)
            for j in range(fast):
                belief[s * fast + j] = exponents[s * fast * width + j]
                total += belief[s * fast + j]
        out[n, count] = top + math.log(total) - _LOG_ROOT_OF_TWO_PI if z == z else 0.0

        if evidence[count] > 0 and LEAST_EXCESS * abs(z) < true_range < LARGEST_RANGE:
            log_size = math.log(true_range) + 0.5 * math.log(1 - RETURN_SHARE * (z / true_range) ** 2)
            for state in range(count):
                spread = 1 + ((log_size - evidence[state]) / evidence[count]) ** 2 / DEGREES_OF_FREEDOM
                belief[state] /= total * spread ** ((DEGREES_OF_FREEDOM + 1) // 2)
            total = 0.0
            for state in range(count):
                total += belief[state]
        for state in range(count):
            belief[state] = out[n, state] = belief[state] / total
