"""A step's true range as evidence about the state at its end. docs/fitting.md states it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from regime_stream.dynamics import Floats

RETURN_SHARE = 0.75
"""The share of z² that is taken off the squared range, which leaves a size that hardly depends on the return."""

DEGREES_OF_FREEDOM = 7

LEAST_EXCESS = 1 + 1e-6
"""A range that is no wider than its return is ignored: old rows often repeat the close as their high and low."""

LARGEST_RANGE = 1e30


def log_sizes(z: Floats, true_range: Floats) -> Floats:
    """Each step's log size, or NaN where its range is missing or impossible."""
    usable = (true_range > LEAST_EXCESS * np.abs(z)) & (true_range < LARGEST_RANGE)
    ranges = np.where(usable, true_range, np.nan)
    return np.log(ranges) + 0.5 * np.log1p(-RETURN_SHARE * (z / ranges) ** 2)


def centres(sigma: Floats, ranges: Mapping[str, float]) -> Floats:
    """The middle of the log size's law in each state, over one unit of time."""
    logs = np.log(sigma)
    middle = logs.mean()
    return ranges["offset"] + middle + ranges["slope"] * (logs - middle)


def log_evidence(scores: Any) -> Any:
    """Student's log density at distances from the centre that are counted in widths, up to a constant."""
    return -(DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(scores * scores / DEGREES_OF_FREEDOM)


def log_root(h: float) -> float:
    """What a step of length h adds to every centre."""
    return 0.5 * math.log(h)
