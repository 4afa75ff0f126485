"""From wanted positions to equity, after the delay, costs and interest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from regime_stream.backtesting.settings import Trading
from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.tracking.standing import Standing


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

    def select(self, rows: np.ndarray) -> Account:
        return Account(*(column[rows] for column in self))


def interest(years: Floats, trading: Trading) -> Floats:
    return np.expm1(np.log1p(trading.cash_rate) * years)


class PriceMoves(NamedTuple):
    """The steps that end at the second row and on. One that follows withdrawn rows starts before them.

    `upkeep` is the share of a basket that is traded to keep its weights.
    """

    z: Floats
    years: Floats
    upkeep: Floats
    standing: Standing


def settle(wanted: Floats, moves: PriceMoves, trading: Trading) -> Account:
    """Equity starts as 1, in cash. A trade at a price that is then withdrawn is void."""
    position = np.concatenate([np.zeros(min(trading.delay, len(wanted))), wanted])[: len(wanted)]
    rise, cash_rise, starts = np.exp(moves.z), 1 + interest(moves.years, trading), moves.standing.before[1:]
    if trading.band:
        position = _within_band(position, starts, rise, cash_rise, trading.band)
    opening = np.append(position, 0.0)[starts]
    held = opening * rise
    growth = held + (1 - opening) * cash_rise
    # Prices move the share that is held, so keeping it level takes a trade too.
    drifted = np.divide(held, growth, out=np.zeros_like(held), where=growth > 0)
    traded = np.abs(position - np.append(0.0, drifted)) + np.append(0.0, np.abs(opening) * moves.upkeep)
    factors = np.append(1.0, growth).clip(0) * (1 - trading.cost_bps / 1e4 * traded).clip(0)
    equity = moves.standing.compounded(factors)
    # An account that has lost everything is closed.
    return Account(np.where(equity > 0, position, 0.0), np.where(equity > 0, traded, 0.0), equity)


@compiled
def _within_band(wanted: Floats, starts: np.ndarray, rise: Floats, cash_rise: Floats, band: float) -> Floats:
    """A position is left to drift with the price while it is within a share `band` of the one wanted."""
    position = wanted.copy()
    for n in range(1, len(position)):
        opening = position[starts[n - 1]] if starts[n - 1] >= 0 else 0.0
        held = opening * rise[n - 1]
        drifted = held / (held + (1 - opening) * cash_rise[n - 1])
        if abs(drifted - wanted[n]) <= band * abs(wanted[n]):
            position[n] = drifted
    return position
