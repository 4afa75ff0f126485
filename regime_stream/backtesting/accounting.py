"""From wanted positions to equity, after the delay, costs and interest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from regime_stream.backtesting.settings import Trading
from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats


class Account(NamedTuple):
    """At each row: the share of equity held from then on, the share traded to get there, and what is left."""

    position: Floats
    traded: Floats
    equity: Floats

    @property
    def returns(self) -> Floats:
        """Each step's simple return, with the cost of the trade at its end. The first bears the opening cost too."""
        before = np.append(1.0, self.equity[1:-1])
        return np.divide(self.equity[1:], before, out=np.ones_like(before), where=before > 0) - 1


def interest(years: Floats, trading: Trading) -> Floats:
    return np.expm1(np.log1p(trading.cash_rate) * years)


def settle(
    wanted: Floats, z: Floats, years: Floats, trading: Trading, upkeep: Floats | float = 0.0
) -> Account:
    """`z[k]` and `years[k]` belong to the step from row k to row k + 1. Equity starts as 1, in cash.

    So does `upkeep[k]`, the share of a basket that is traded to keep its weights.
    """
    position = np.concatenate([np.zeros(min(trading.delay, len(wanted))), wanted])[: len(wanted)]
    if trading.band:
        position = _within_band(position, np.exp(z), 1 + interest(years, trading), trading.band)
    held = position[:-1] * np.exp(z)
    growth = held + (1 - position[:-1]) * (1 + interest(years, trading))
    # Prices move the share that is held, so keeping it level takes a trade too.
    drifted = np.divide(held, growth, out=np.zeros_like(held), where=growth > 0)
    traded = np.abs(position - np.append(0.0, drifted)) + np.append(0.0, np.abs(position[:-1]) * upkeep)
    factors = np.append(1.0, growth).clip(0) * (1 - trading.cost_bps / 1e4 * traded).clip(0)
    # An account that has lost everything is closed.
    solvent = np.logical_and.accumulate(factors > 0)
    return Account(np.where(solvent, position, 0.0), np.where(solvent, traded, 0.0), np.cumprod(factors))


@compiled
def _within_band(wanted: Floats, rise: Floats, cash_rise: Floats, band: float) -> Floats:
    """A position is left to drift with the price while it is within a share `band` of the one wanted."""
    position = wanted.copy()
    for n in range(1, len(position)):
        held = position[n - 1] * rise[n - 1]
        drifted = held / (held + (1 - position[n - 1]) * cash_rise[n - 1])
        if abs(drifted - wanted[n]) <= band * abs(wanted[n]):
            position[n] = drifted
    return position
