"""How each strategy did, alone, against the baselines, and in each regime."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from regime_stream.backtesting import bootstrap
from regime_stream.backtesting.accounting import Account
from regime_stream.backtesting.settings import BASELINES
from regime_stream.dynamics import Floats

Rows = list[dict[str, Any]]


def drawdown(equity: Floats) -> Floats:
    """The change since the highest equity so far, the starting 1 included."""
    return equity / np.maximum.accumulate(np.maximum(equity, 1.0)) - 1


def performance(accounts: Mapping[str, Account], years: Floats, cash: Floats) -> Rows:
    """`years` and `cash` are each step's length and interest."""
    total, rows = float(years.sum()), []
    scale = math.sqrt(len(years) / total)
    for name, account in accounts.items():
        returns, held = account.returns, account.position[:-1]
        with np.errstate(over="ignore"):
            growth = account.equity[-1] ** (1 / total) - 1
        rows.append(
            {
                "strategy": name,
                "total_return": account.equity[-1] - 1,
                "growth": growth,
                "volatility": returns.std() * scale,
                "sharpe": float(_sharpe(*_moments((returns - cash)[:, None]).mean(axis=0))) * scale,
                "max_drawdown": drawdown(account.equity).min(),
                "turnover": account.traded.sum() / total,
                "time_invested": years[held != 0].sum() / total,
                "mean_position": (held * years).sum() / total,
            }
        )
    return rows


def comparisons(accounts: Mapping[str, Account], years: Floats, cash: Floats) -> Rows:
    """Each strategy's Sharpe ratio less each baseline's, with an interval."""
    scale, names = math.sqrt(len(years) / years.sum()), list(accounts)
    moments = _moments(np.column_stack([account.returns - cash for account in accounts.values()]))
    sharpes = scale * _sharpe(*np.split(moments.mean(axis=0), 2))
    resampled = None
    if len(years) >= bootstrap.FEWEST_STEPS:
        resampled = scale * _sharpe(*np.split(bootstrap.resampled_means(moments), 2, axis=1))
    return [
        {"strategy": names[own], "baseline": names[other]}
        | bootstrap.judge(
            sharpes[own] - sharpes[other],
            None if resampled is None else resampled[:, own] - resampled[:, other],
        )
        for own in range(len(names))
        for other in map(names.index, BASELINES)
        if own != other and names[own] != BASELINES[0]
    ]


def by_regime(accounts: Mapping[str, Account], years: Floats, regime: Any, names: Sequence[str]) -> Rows:
    """Steps are grouped by the regime known as each began, never by the one that it led to."""
    rows = []
    for label, name in enumerate(names):
        steps = regime[:-1] == label
        if not (time := years[steps].sum()):
            continue
        for strategy, account in accounts.items():
            returns = account.returns[steps]
            rows.append(
                {
                    "regime": name,
                    "strategy": strategy,
                    "share_of_time": time / years.sum(),
                    "mean_return": returns.sum() / time,
                    "volatility": returns.std() * math.sqrt(len(returns) / time),
                }
            )
    return rows


def _moments(excess: Floats) -> Floats:
    return np.hstack([excess, excess * excess])


def _sharpe(mean: Any, mean_square: Any) -> Any:
    """Zero for an account that took no risk, where only rounding is left."""
    variance = mean_square - mean * mean
    return np.where(variance > 1e-26, mean / np.sqrt(np.maximum(variance, 1e-26)), 0.0)
