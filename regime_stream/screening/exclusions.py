"""What a fit leaves out. It may look at both sides of a return, which a filter can't."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.screening.rule import FAR, is_split_sized

NORMAL_MEDIAN = 0.6745
_BEFORE, _AFTER, _FEWEST, _HEAD = 20, 10, 5, 20
_SMALLEST_SPLIT, _LARGEST_CRASH, _LEAST_FIRST = 0.36, np.log(3.5), 0.01
_AFTERSHOCK = 4.0
_LISTED = 10
_NAMES = {
    "spike": "a spike",
    "wick": "its high and low",
    "split": "a likely split",
    "first_price": "after an odd first price",
    "roll": "a roll",
    "future": "a wrong date",
    "wrong_date": "a wrong date",
}


def in_hindsight(z: Floats, stretch: Floats | float = 1.0, keep_spikes: bool = False) -> dict[int, str]:
    """The rows of likely splits, and of faults too early for the rule to judge, each with its cause.

    `stretch` is how many times an ordinary step's deviation each return's span allows.
    """
    rows = np.flatnonzero(~np.isnan(z) & (z != 0))
    moves, stretches = z[rows], np.broadcast_to(stretch, z.shape)[rows]
    found: dict[int, str] = {}
    if len(moves) < _BEFORE:
        return found
    far = FAR * _deviation(moves[: 3 * _HEAD]) * stretches
    for n in range(min(_HEAD, len(moves) - 1)):
        if not keep_spikes and _taken_back(moves, n) and abs(moves[n]) > max(far[n], _LEAST_FIRST):
            found |= {n: "spike", n + 1: ""}
    if not keep_spikes and abs(moves[0]) > max(far[0], FAR * _deviation(moves[1:_AFTER]), _LEAST_FIRST):
        found.setdefault(0, "first_price")
    for n in np.flatnonzero(np.abs(moves) > _SMALLEST_SPLIT).tolist():
        if keep_spikes and (_taken_back(moves, n) or _taken_back(moves, n - 1)):
            continue
        before, after = moves[max(n - _BEFORE, 0) : n], moves[n + 1 : n + 1 + _AFTER]
        usual = _deviation(before if len(before) >= _FEWEST else moves[:_BEFORE])
        # A crash leaves the market wild for days, and a split leaves it as it was.
        shaken = len(after) >= _FEWEST and _deviation(after) > _AFTERSHOCK * usual
        if is_split_sized(moves[n], usual * stretches[n]) and not (shaken and abs(moves[n]) < _LARGEST_CRASH):
            found.setdefault(n, "split")
    return {int(rows[n]): cause for n, cause in found.items()}


def left_out_warning(
    causes: Iterable[tuple[int, str]], idle: int, when: Callable[[int], str]
) -> dict[str, str]:
    """As an entry of a fit's warnings. `causes` go with times, and `idle` counts the rows without trades."""
    named = sorted((time, _NAMES[cause]) for time, cause in dict(causes).items() if cause in _NAMES)
    parts = [f"{when(time)} ({name})" for time, name in islice(named, _LISTED)]
    parts += [f"{len(named) - _LISTED:,} more"] * (len(named) > _LISTED)
    parts += [f"{idle:,} {'row' if idle == 1 else 'rows'} with no trades"] * bool(idle)
    return {"left_out": f"The fit leaves out what is not the market: {', '.join(parts)}."} if parts else {}


def without(column: Floats, rows: Mapping[int, Any]) -> Floats:
    """With these rows missing."""
    if rows:
        column = column.copy()
        column[list(rows)] = np.nan
    return column


def _taken_back(moves: Floats, n: int) -> bool:
    return 0 <= n < len(moves) - 1 and abs(moves[n] + moves[n + 1]) < np.abs(moves[n : n + 2]).min() / 3


def _deviation(moves: Floats) -> float:
    return float(np.median(np.abs(moves))) / NORMAL_MEDIAN
