"""Many returns' outcomes, as arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.model import Model
from regime_stream.tracking.clock import Times
from regime_stream.tracking.messages import SCHEMA, State, Update, format_time
from regime_stream.tracking.regimes import Labels
from regime_stream.tracking.sampling import Returns
from regime_stream.tracking.shared import Setup

_BLOCK = 1024
_ROW = (
    *("times", "z", "dt", "prices", "probabilities"),
    *("drift", "volatility", "log_density", "chances", "regime", "since"),
)


@dataclass(frozen=True, eq=False)
class Track:
    """One row for each return that wasn't missing, with the meanings of the state message.

    `regime` indexes `regime_names`, and `chances` has a column for each. `returns` still holds the missing
    ones. `refused` counts the observations that were skipped, by cause.
    """

    symbol: str
    setup: Setup
    returns: Returns
    times: Times
    z: Floats
    dt: Floats
    prices: Floats
    probabilities: Floats
    drift: Floats
    volatility: Floats
    log_density: Floats
    chances: Floats
    regime: Labels
    changed: np.ndarray
    since: Times
    first_seq: int
    regime_before: int | None
    refused: Counter[str]

    def __len__(self) -> int:
        return len(self.times)

    @property
    def model(self) -> Model:
        return self.setup.model

    @property
    def regime_names(self) -> tuple[str, ...]:
        return self.setup.regimes.names

    def updates(self) -> Iterator[Update]:
        """Exactly what `Tracker.add` would have given."""
        states, model_id, names = self.model.states, self.model.id, self.regime_names
        seq, before = self.first_seq, self.regime_before
        for start in range(0, len(self), _BLOCK):
            for time, z, dt, price, posterior, *rest in self._rows(slice(start, start + _BLOCK)):
                drift, volatility, log_density, chances, label, since, risk, horizon = rest
                state = State(
                    SCHEMA,
                    self.symbol,
                    format_time(time),
                    seq,
                    z,
                    states,
                    posterior,
                    drift,
                    volatility,
                    names[label],
                    format_time(since),
                    model_id,
                    dict(zip(names, chances, strict=True)),
                    log_density,
                    dt,
                    risk,
                    horizon,
                    price if price == price else None,
                )
                yield Update(state, time, None if before is None or before == label else names[before])
                seq, before = seq + 1, label

    def _rows(self, rows: slice) -> Iterator[tuple]:
        horizons = np.full_like(self.dt[rows], self.setup.horizon) if self.setup.horizon else self.dt[rows]
        risks = self.setup.risk.many(self.probabilities[rows], horizons)
        columns = [getattr(self, name)[rows].tolist() for name in _ROW]
        return zip(*columns, risks.tolist(), horizons.tolist(), strict=True)
