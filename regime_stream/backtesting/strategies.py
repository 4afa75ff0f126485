"""The position that each strategy wants after each return, from what was known then."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from regime_stream.backtesting.risk_off import risk_off_positions
from regime_stream.backtesting.settings import (
    BASELINES,
    BUY_AND_HOLD,
    DEFAULT_STRATEGIES,
    ROLLING,
    STRATEGIES,
    Trading,
)
from regime_stream.backtesting.walk import Walk
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.timing.clock import CALENDAR_YEAR
from regime_stream.tracking.states import State
from regime_stream.tracking.track import Track

Strategy = str | Callable[[State], float]
Choice = Strategy | Sequence[Strategy] | Mapping[str, Strategy] | None


def named(choice: Choice) -> dict[str, Strategy]:
    """The chosen strategies by name; by default, the first three built-in ones."""
    if isinstance(choice, str) or callable(choice):
        choice = [choice]
    if isinstance(choice, Mapping):
        pairs = [(str(name), strategy) for name, strategy in choice.items()]
    else:
        pairs = [(_name_of(strategy), strategy) for strategy in choice or DEFAULT_STRATEGIES]
    names = [name for name, _ in pairs]
    for name, strategy in pairs:
        if not callable(strategy) and strategy not in STRATEGIES:
            raise DataError(
                f"strategy: expected a function or one of {', '.join(STRATEGIES)}, got {strategy!r}"
            )
        if names.count(name) > 1 or name in BASELINES:
            raise DataError(f"strategy: the name {name!r} is used twice; in Python, a dict can give others")
    return dict(pairs) or named(None)


def _name_of(strategy: Strategy) -> str:
    name = strategy if isinstance(strategy, str) else getattr(strategy, "__name__", "<lambda>")
    return "custom" if name == "<lambda>" else name


class Outlook(NamedTuple):
    """What the built-in strategies go by, at each row. Rates are for a whole year, closures included."""

    turbulent: NDArray[np.bool_]
    drift: Floats
    volatility: Floats
    z: Floats
    years: Floats


def wanted_positions(walk: Walk, strategies: Mapping[str, Strategy], trading: Trading) -> dict[str, Floats]:
    """For the rows under test, with the two baselines last."""
    share = _counted_share(walk)
    outlook = Outlook(
        np.concatenate([track.regime == max(len(track.regime_names) - 1, 1) for track in walk.tracks]),
        walk.column("drift") * share,
        walk.column("volatility") * np.sqrt(share),
        walk.moves,
        _whole_years(walk),
    )
    wanted = {
        name: _BUILT_IN[strategy](outlook, trading)[walk.start :]
        if isinstance(strategy, str)
        else np.concatenate([_ask(name, strategy, track, rows) for track, rows in walk.under_test()])
        for name, strategy in strategies.items()
    }
    years = np.concatenate(
        [track.dt * track.scale**2 / track.model.year["variance"] for track in walk.tracks]
    )
    recent = _rolling_variance(walk, years, trading.lookback) * share
    rolling = _aim(np.sqrt(recent), trading)[walk.start :]
    return wanted | {BUY_AND_HOLD: np.ones_like(rolling), ROLLING: rolling}


def _whole_years(walk: Walk) -> Floats:
    """Each step's length by the calendar, unless the clock counts rows."""
    dt = walk.column("dt")
    if walk.tracks[0].prepared.stepper.clock.row:
        return dt
    return np.append(dt[0], np.diff(walk.column("times")) / CALENDAR_YEAR)


def _counted_share(walk: Walk) -> Floats:
    """At each row, the share of the time so far that the filter has counted.

    A model with a longest step and no profile leaves most of each night out, so its rates are for a year of open
    time. Taken as they are, they would aim a stock's position at well under the target volatility.
    """
    counted, whole, last = [], [], walk.tracks[0].times[:1]
    for track in walk.tracks:
        clock, starts, last = (
            track.prepared.stepper.clock,
            np.append(last, track.times[:-1]),
            track.times[-1:],
        )
        by_market = track.prepared.stepper.market is not None
        counted.append(track.dt * track.scale**2 if by_market else clock.steps(starts, track.times))
        whole.append(counted[-1] if clock.row else clock.uncut().steps(starts, track.times))
    counted_so_far, elapsed = (np.cumsum(np.concatenate(steps)) for steps in (counted, whole))
    as_it_is = np.concatenate([np.full(len(track), track.model.profile is not None) for track in walk.tracks])
    return np.divide(counted_so_far, elapsed, out=np.ones_like(elapsed), where=(elapsed > 0) & ~as_it_is)


def _step_aside(outlook: Outlook, trading: Trading) -> Floats:
    return np.where(outlook.turbulent, 0.0, min(1.0, trading.max_position))


def _target_volatility(outlook: Outlook, trading: Trading) -> Floats:
    return _aim(outlook.volatility, trading)


def _drift(outlook: Outlook, trading: Trading) -> Floats:
    variance = outlook.volatility**2
    # The filter's drift is the log price's; a holder earns the price's own.
    excess = outlook.drift + variance / 2 - math.log1p(trading.cash_rate)
    return np.clip(trading.kelly * excess / variance, trading.min_position, trading.max_position)


def _risk_off(outlook: Outlook, trading: Trading) -> Floats:
    return risk_off_positions(outlook.z, outlook.years, outlook.volatility, trading)


_BUILT_IN = dict(zip(STRATEGIES, (_step_aside, _target_volatility, _drift, _risk_off), strict=True))


def _aim(volatility: Floats, trading: Trading) -> Floats:
    """In cash where the volatility is not yet known."""
    with np.errstate(divide="ignore"):
        return np.nan_to_num(np.minimum(trading.target_volatility / volatility, trading.max_position))


def _rolling_variance(walk: Walk, dt: Floats, lookback: int) -> Floats:
    """It forgets a withdrawn return when the filter does."""
    terms = np.column_stack([walk.column("z") ** 2, dt])
    sums = pd.DataFrame(terms).rolling(lookback).sum().to_numpy(copy=True)
    for gone, row in walk.standing().withdrawals():
        sums[row : gone + lookback] -= terms[gone]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(*sums.clip(min=0).T)


def _ask(name: str, strategy: Callable[[State], float], track: Track, rows: slice) -> Floats:
    positions: list[Any] = []
    for update in islice(track.updates(), rows.start, None):
        position = strategy(update.state)
        if not isinstance(position, Real | np.bool_) or not math.isfinite(position):
            raise DataError(
                f"the strategy {name} gave {position!r:.60} at {update.state.time}, not a finite number"
            )
        positions.append(position)
    return np.array(positions, dtype=np.float64)
