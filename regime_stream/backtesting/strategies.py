"""The position that each strategy wants after each return, from what was known then."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from regime_stream.backtesting.settings import BASELINES, BUY_AND_HOLD, ROLLING, STRATEGIES, Trading
from regime_stream.backtesting.walk import Walk
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.tracking.messages import State
from regime_stream.tracking.track import Track

Strategy = str | Callable[[State], float]
Choice = Strategy | Sequence[Strategy] | Mapping[str, Strategy] | None


def named(choice: Choice) -> dict[str, Strategy]:
    """The chosen strategies by name; by default, all the built-in ones."""
    if isinstance(choice, str) or callable(choice):
        choice = [choice]
    if isinstance(choice, Mapping):
        pairs = [(str(name), strategy) for name, strategy in choice.items()]
    else:
        pairs = [(_name_of(strategy), strategy) for strategy in choice or STRATEGIES]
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


def wanted_positions(walk: Walk, strategies: Mapping[str, Strategy], trading: Trading) -> dict[str, Floats]:
    """For the rows under test, with the two baselines last."""
    wanted = {}
    for name, strategy in strategies.items():
        parts = [
            _BUILT_IN[strategy](track, trading)[rows]
            if isinstance(strategy, str)
            else _ask(name, strategy, track, rows)
            for track, rows in walk.under_test()
        ]
        wanted[name] = np.concatenate(parts)
    rolling = _rolling_volatility(walk.column("z"), walk.column("dt"), trading)[walk.start :]
    return wanted | {BUY_AND_HOLD: np.ones_like(rolling), ROLLING: rolling}


def _step_aside(track: Track, trading: Trading) -> Floats:
    turbulent = len(track.regime_names) - 1
    return np.where((track.regime == turbulent) & (turbulent > 0), 0.0, min(1.0, trading.max_position))


def _target_volatility(track: Track, trading: Trading) -> Floats:
    return np.minimum(trading.target_volatility / track.volatility, trading.max_position)


def _drift(track: Track, trading: Trading) -> Floats:
    variance = track.volatility**2
    # The filter's drift is the log price's; a holder earns the price's own.
    excess = track.drift + variance / 2 - math.log1p(trading.cash_rate)
    return np.clip(trading.kelly * excess / variance, trading.min_position, trading.max_position)


_BUILT_IN = dict(zip(STRATEGIES, (_step_aside, _target_volatility, _drift), strict=True))


def _rolling_volatility(z: Floats, dt: Floats, trading: Trading) -> Floats:
    """The volatility target with no model. It stays in cash until it has seen enough returns."""
    sums = pd.DataFrame({"squares": z * z, "years": dt}).rolling(trading.lookback).sum().clip(lower=0)
    with np.errstate(divide="ignore"):
        wanted = trading.target_volatility / np.sqrt((sums["squares"] / sums["years"]).to_numpy())
    return np.nan_to_num(np.minimum(wanted, trading.max_position))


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
