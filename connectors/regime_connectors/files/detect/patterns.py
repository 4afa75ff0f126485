"""What columns are, judged by their numbers, for when their names are missing or unknown."""

from collections.abc import Mapping
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]


class CandlePlaces(NamedTuple):
    """Which columns of a table are a candle's high, low and close."""

    high: int
    low: int
    close: int


def finite(values: Numbers) -> Numbers:
    return values[np.isfinite(values)]


def looks_like_returns(values: Numbers) -> bool:
    """Numbers that swing about zero, as prices and even negative interest rates don't."""
    moves = finite(values)
    moves = moves[moves != 0]
    if len(moves) < 2 or np.mean(moves < 0) < 0.1:
        return False
    return bool(
        np.median(np.abs(np.diff(moves))) > 0.3 * np.median(np.abs(moves)) and np.median(moves) < moves.std()
    )


def looks_like_prices(values: Numbers) -> bool:
    """Positive numbers that move a little at a time."""
    values = finite(values)
    if not len(values) or np.mean(values > 0) < 0.9:
        return False
    moves = np.abs(np.diff(np.log(values[values > 0])))
    return not len(moves) or bool(np.mean(moves > 0.35) <= 0.05)


def looks_like_sizes(values: Numbers) -> bool:
    """Amounts traded, which are never negative and have little to do with the one before."""
    values = finite(values)
    moves = np.abs(np.diff(np.log(values[values > 0])))
    often = 0.6 if (values % 1).any() else 0.25  # an interest rate near zero jumps too
    return bool(len(moves) >= 10 and values.min() >= 0 and np.mean(moves > 0.35) > often)


def changes(values: Numbers) -> int:
    return int(np.count_nonzero(np.diff(finite(values))))


def is_counter(values: Numbers) -> bool:
    """Row numbers, trade numbers and epochs: whole numbers that only ever go one way."""
    values = finite(values)
    steps = np.diff(values)
    if not len(steps) or (values % 1).any() or not steps.any():
        return False
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(
        one_way and (len(steps) >= 20 or values.min() > 1e8 or (values.min() <= 1 and abs(steps).max() == 1))
    )


def are_extremes(high: Numbers, low: Numbers, close: Numbers) -> bool:
    """Whether they enclose each row's close, and are its own rather than the day's so far."""
    known = (high > 0) & (low > 0) & (close > 0)
    inside = (low[known] <= close[known] * 1.0001) & (close[known] <= high[known] * 1.0001)
    lively = 4 * min(changes(high), changes(low)) + 10 >= changes(close[known])
    return lively and (not known.any() or bool(inside.mean() >= 0.8))


def candle_places(columns: Mapping[int, Numbers], *, newest_first: bool, sure: bool) -> CandlePlaces | None:
    """Finds four neighbours that are an open, high, low and close in any order.

    With `sure`, four series that merely keep their ranks, like yields of four maturities, are not enough.
    """
    for start in list(columns)[:6]:
        if not all(start + n in columns for n in range(4)):
            continue
        bars = np.column_stack([columns[start + n] for n in range(4)])[:: -1 if newest_first else 1]
        bars = bars[np.isfinite(bars).all(axis=1) & (bars > 0).all(axis=1)]
        if not len(bars) or np.median(bars.max(axis=1) / bars.min(axis=1)) > 2:
            continue
        highest, lowest = (
            (bars == bars.max(axis=1)[:, None]).mean(0),
            (bars == bars.min(axis=1)[:, None]).mean(0),
        )
        for high, low in sorted(
            permutations(range(4), 2), key=lambda p: (-highest[p[0]] - lowest[p[1]], p != (1, 2))
        ):
            if min(highest[high], lowest[low]) < 0.95:
                break
            first, second = (n for n in range(4) if n not in (high, low))
            # A bar opens near where the one before closed.
            forward = np.abs(bars[1:, first] - bars[:-1, second]).sum()
            backward = np.abs(bars[1:, second] - bars[:-1, first]).sum()
            moves = bars[:, second] - bars[:, first]
            one_sided = len(bars) < 5 or moves.min() >= 0 or moves.max() <= 0
            if sure and (one_sided or min(forward, backward) >= 0.6 * max(forward, backward)):
                break
            if len(bars) >= 5 and backward < 0.6 * forward:
                return CandlePlaces(start + high, start + low, start + first)
            close = _nearest_to_opens(columns, start + first, (start + second, start + 4), newest_first)
            return CandlePlaces(start + high, start + low, close)
    return None


def _nearest_to_opens(
    columns: Mapping[int, Numbers], opening: int, rivals: tuple[int, int], newest_first: bool
) -> int:
    """The first rival, unless it is rather the bar's average and the close comes after it."""
    order = slice(None, None, -1 if newest_first else 1)
    gaps = [
        finite(np.abs(columns[opening][order][1:] - columns[c][order][:-1])) for c in rivals if c in columns
    ]
    clear = len(gaps) == 2 and min(map(len, gaps)) >= 10 and gaps[1].mean() < 0.7 * gaps[0].mean()
    return rivals[bool(clear)]


def are_quotes(bid: Numbers, ask: Numbers) -> bool:
    """Whether one stays just at or above the other."""
    both = np.isfinite(bid) & np.isfinite(ask) & (bid > 0)
    spread = ask[both] / bid[both] - 1
    return bool(len(spread) and spread.any() and np.mean(spread >= 0) > 0.98 and np.median(spread) < 0.01)


def among_quotes(columns: Mapping[int, Numbers]) -> tuple[int, ...]:
    """Of two columns, the bid and the ask. Of three, the one beside such a pair, which is the traded price."""
    places = list(columns)
    for pair in sorted(pairwise(places), key=lambda pair: np.mean(columns[pair[0]] == columns[pair[1]])):
        for bid, ask in (pair, pair[::-1]):
            if len(places) <= 3 and are_quotes(columns[bid], columns[ask]):
                others = tuple(c for c in places if c not in pair)
                within = (
                    np.mean((columns[bid] <= columns[c]) & (columns[c] <= columns[ask])) for c in others
                )
                if all(share > 0.7 for share in within):
                    return others or (bid, ask)
    return ()


def tells_series_apart(labels: list[str], times: NDArray[np.int64], values: Numbers) -> bool:
    """Whether rows with different labels are different series, rather than sides or venues of one."""
    names, codes = np.unique(labels, return_inverse=True)
    if not 1 < len(names) <= len(labels) / 2 or {n.lower() for n in names} & {"buy", "sell", "true", "false"}:
        return False
    repeated = len(set(times.tolist())) <= 0.7 * len(times)
    if repeated and len(set(zip(times.tolist(), labels, strict=True))) == len(labels):
        return True
    usable = np.flatnonzero(np.isfinite(values) & (values > 0))
    if len(usable) < max(0.9 * len(values), 6):
        return False
    by_time = usable[np.argsort(times[usable], kind="stable")]
    by_label = by_time[np.argsort(codes[by_time], kind="stable")]
    mixed = np.abs(np.diff(np.log(values[by_time])))
    apart = np.abs(np.diff(np.log(values[by_label])))[np.diff(codes[by_label]) == 0]
    return bool(
        len(apart) and np.mean(np.diff(codes[by_time]) != 0) > 0.05 and mixed.mean() > 0.01 + 5 * apart.mean()
    )
