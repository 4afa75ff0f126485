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
_AFTERSHOCK, _UNHEARD_OF, _NEARLY_HALF, _NEARLY = 4.0, 25.0, 0.55, 0.045
_LONE, _LEAST_LONE, _LONGEST_SPIKE = 2.0, 0.15, 3
_FEW_ZEROS = 0.3
# Deviations past which returns can't be taken for fractions.
_WILDEST_STEP, _WILDEST_YEAR, _WILDEST_UNTIMED = 0.1, 4.0, 0.03
_MOST_FAULTS, _ROWS_PER_FAULT = 12, 500
_LISTED = 10
_NAMES = {
    "spike": "a spike",
    "wick": "its high and low",
    "split": "a likely split",
    "first_price": "after an odd first price",
    "stale_start": "and all rows until the price first moves",
    "roll": "a roll",
    "future": "a wrong date",
    "wrong_date": "a wrong date",
}


def as_fractions(z: Floats, years: float) -> Floats:
    """Bare returns in the unit that the screen's sizes assume, since they may be in percent or basis points.

    `years` is the usual step. One of 1 or more is taken to be in another unit, which tells nothing.
    """
    sizes, unit = np.abs(z[np.abs(z) > 0]), 1.0
    if len(sizes) < _FEWEST:
        return z
    # Splits and wrong prices are few, so many moves of half their size are the market's own.
    common = np.sort(sizes)[-min(_MOST_FAULTS + len(sizes) // _ROWS_PER_FAULT, len(sizes) // 2)]
    wildest = min(_WILDEST_STEP, _WILDEST_YEAR * np.sqrt(years)) if 0 < years < 1 else _WILDEST_UNTIMED
    excess = max(_deviation(sizes) / wildest, 2 * common / _SMALLEST_SPLIT)
    while unit < excess < np.inf:
        unit *= 100
    return z / unit


def in_hindsight(z: Floats, stretch: Floats | float = 1.0, keep_spikes: bool = False) -> dict[int, str]:
    """The rows of likely splits, and of what else the rule lets by, each with its cause.

    `stretch` is how many times an ordinary step's deviation each return's span allows.
    """
    rows = np.flatnonzero(~np.isnan(z) & (z != 0))
    moves, stretches = z[rows], np.broadcast_to(stretch, z.shape)[rows]
    found: dict[int, str] = {}
    if len(moves) < _BEFORE:
        return found
    overall = _deviation(moves)
    if not keep_spikes:
        found = _spikes(moves, stretches, overall)
    for n in np.flatnonzero(np.abs(moves) > _SMALLEST_SPLIT).tolist():
        kept = keep_spikes and (_taken_back(moves, n) or _taken_back(moves, n - 1))
        if not kept and _is_split(moves, n, stretches[n], overall):
            found.setdefault(n, "split")
    causes = {int(rows[n]): cause for n, cause in found.items()}
    # The rule takes a price that repeats from the start for a market that seldom moves.
    stale = np.flatnonzero(z[: rows[0]] == 0).tolist()
    if len(stale) >= _HEAD and np.mean(z[rows[0] :] == 0) < _FEW_ZEROS:
        causes |= dict.fromkeys([*stale, int(rows[0])], "") | {stale[0]: "stale_start"}
    return causes


def _spikes(moves: Floats, stretches: Floats, overall: float) -> dict[int, str]:
    """Those that the rule can't see: among the first rows, in a wild spell, or a few rows long."""
    found: dict[int, str] = {}
    far = np.maximum(FAR * _deviation(moves[: 3 * _HEAD]) * stretches[:_HEAD], _LEAST_FIRST)
    for n in np.flatnonzero(np.abs(moves[:_HEAD]) > far).tolist():
        found |= {n: "spike", n + 1: ""} if _taken_back(moves, n) else {}
    for n in np.flatnonzero(np.abs(moves) > np.maximum(FAR * overall * stretches, _LEAST_LONE)).tolist():
        first = max(n - _AFTER, 0)
        for back in range(n + 1, min(n + 1 + _LONGEST_SPIKE, len(moves))):
            pair, around = (
                moves[[n, back]],
                np.delete(moves[first : back + _AFTER], [n - first, back - first]),
            )
            if _taken_back(pair, 0) and np.abs(pair).min() > _LONE * np.abs(around).max():
                found |= {n: "spike", back: ""}
    if abs(moves[0]) > max(far[0], FAR * _deviation(moves[1:_AFTER])):
        found.setdefault(0, "first_price")
    return found


def _is_split(moves: Floats, n: int, stretch: float, overall: float) -> bool:
    before, after = moves[max(n - _BEFORE, 0) : n], moves[n + 1 : n + 1 + _AFTER]
    usual = _deviation(before if len(before) >= _FEWEST else moves[:_BEFORE])
    later, size = _deviation(after) if len(after) >= _FEWEST else 0.0, abs(moves[n])
    # On a wild day the market's own move blurs the ratio, but the series has nothing else of this size.
    if size > max(_UNHEARD_OF * overall, _AFTERSHOCK * max(usual, later)) * stretch and (
        size > _NEARLY_HALF or abs(moves[n] + np.log(1.5)) < _NEARLY
    ):
        return True
    # A crash leaves the market wild for days, and a split leaves it as it was.
    shaken = later > _AFTERSHOCK * usual and size < _LARGEST_CRASH
    return is_split_sized(moves[n], usual * stretch) and not shaken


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
