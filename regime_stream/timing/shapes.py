"""The usual size of a move in each slot of a cycle, apart from the level of the cycle that it falls in."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from regime_stream.dynamics import Floats

# A move counts as at most so many times its usual size, so that a crash or a bad price can't shape its slot.
_LARGEST_MOVE = 5.0
_SMALLEST_SIZE = 0.1
# A shape must beat a flat one on cycles that it hasn't seen: by so much a move, and by enough standard errors that
# flat series pass about once in a hundred. Luck goes further with few cycles and few slots.
_LEAST_GAIN, _CAUTION = 0.001, 15.0
_FOLDS = 4
# With so many moves as evidence, half of a correction is believed.
_HALF_TRUST = 50

Poolings = Sequence[Floats]
"""From coarse to fine, matrices that say how much each slot borrows from each other."""

_WEEKEND = np.arange(7) >= 5
# Weekends often differ from working days, and seldom does one working day from another.
LIKE_DAYS: Poolings = (10.0 * np.equal.outer(_WEEKEND, _WEEKEND), np.eye(7))


class Shape(NamedTuple):
    """`sizes` is NaN for a slot never seen. `gain` is in log-likelihood, on cycles left out of the estimate."""

    sizes: Floats
    gain: float
    helps: bool


@cache
def neighbours(slots: int) -> Poolings:
    """Normal kernels round the clock, from two hours wide down to the slot alone."""
    apart = abs(np.subtract.outer(np.arange(slots), np.arange(slots)))
    apart = np.minimum(apart, slots - apart)
    widths = [width for width in slots / 12 / 4.0 ** np.arange(3) if width > 0.7]
    return (*(np.exp(-0.5 * np.minimum(apart / width, 9) ** 2) for width in widths), np.eye(slots))


def shape_of(moves: Floats, poolings: Poolings) -> Shape:
    """`moves` has a row for each cycle and a column for each slot, and is NaN where there was none."""
    seen = ~np.isnan(moves)
    usable = (seen.sum(axis=1) > 1) & (np.nansum(moves, axis=1) > 0)
    if usable.sum() < _FOLDS:
        return Shape(np.ones(moves.shape[1]), 0.0, False)
    traded = seen[usable].any(axis=0)
    moves, seen = np.nan_to_num(moves[usable][:, traded]), seen[usable][:, traded].astype(float)
    poolings = [pooling[traded][:, traded] for pooling in poolings]
    gains = np.empty(len(moves))
    for fold in range(_FOLDS):
        held = np.arange(len(moves)) % _FOLDS == fold
        gains[held] = _gains(moves[held], seen[held], _sizes(moves[~held], seen[~held], poolings))
    gain = gains.sum()
    errors_needed = _CAUTION / (len(gains) ** 0.5 * moves.shape[1] ** 0.25)
    helps = (
        gain > _LEAST_GAIN * seen.sum()
        and gains.mean() > errors_needed * gains.std(ddof=1) / len(gains) ** 0.5
    )
    sizes = np.full(len(traded), np.nan)
    sizes[traded] = _sizes(moves, seen, poolings)
    return Shape(sizes, float(gain), bool(helps))


def levels_of(moves: Floats, seen: Floats, sizes: Floats) -> Floats:
    """Each cycle's mean move, for slots of size one."""
    plain = moves / sizes
    counts = np.maximum(seen.sum(axis=1), 1)
    rough = plain.sum(axis=1) / counts
    return np.minimum(plain, _LARGEST_MOVE * rough[:, None]).sum(axis=1) / counts


def _sizes(moves: Floats, seen: Floats, poolings: Poolings) -> Floats:
    """From coarse to fine, each pooling corrects the sizes so far, as much as its evidence allows."""
    counts, sizes = seen.sum(axis=0), np.ones(moves.shape[1])
    for _ in range(2):
        totals = np.minimum(moves / levels_of(moves, seen, sizes)[:, None], _LARGEST_MOVE * sizes).sum(axis=0)
        sizes = np.ones(len(totals))
        for pooling in poolings:
            correction = (totals / sizes @ pooling + _HALF_TRUST) / (counts @ pooling + _HALF_TRUST)
            sizes = np.maximum(sizes * correction, _SMALLEST_SIZE)
    return sizes


def _gains(moves: Floats, seen: Floats, sizes: Floats) -> Floats:
    """By how much each cycle is likelier with these sizes than with equal ones, if moves are exponential."""
    capped = np.minimum(moves, _LARGEST_MOVE * np.maximum(sizes, 1) * levels_of(moves, seen, sizes)[:, None])
    return seen.sum(axis=1) * np.log(capped.sum(axis=1) / (capped / sizes).sum(axis=1)) - seen @ np.log(sizes)
