"""The `State` of a symbol after a return, and the one place where it is built."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import msgspec
import numpy as np

from regime_connectors import encoding
from regime_stream.dynamics import Floats
from regime_stream.timing.clock import Times
from regime_stream.tracking.prepared import PreparedModel
from regime_stream.tracking.regimes import Labels, labels_of, next_label

SCHEMA = 1

# Symbols' bars end together, and `since` seldom moves.
_format_time = lru_cache(maxsize=4096)(encoding.format_time)


class State(msgspec.Struct, omit_defaults=True, gc=False):
    """What is known of a symbol after one return, from that return and earlier ones alone.

    Rates are a year. `regimes` gives each regime's probability, calmest first. `value_at_risk` is the loss in
    log-return that the next `horizon` years exceed one time in a hundred. `scale` is the usual size of this step's
    move against that of an average one of the same `dt`, and `horizon_scale` the same for the next. After an undo,
    `withdraws` counts the states just before that no longer stand, and `correction` is what to add to the sum of
    the log-returns.
    """

    schema: int
    symbol: str
    time: str
    seq: int
    log_return: float
    states: tuple[str, ...]
    probabilities: list[float]
    drift: float
    volatility: float
    regime: str
    since: str
    model: str
    regimes: dict[str, float]
    log_density: float
    dt: float
    value_at_risk: float
    horizon: float
    price: float | None = None
    drift_error: float | None = None
    scale: float = 1.0
    horizon_scale: float = 1.0
    warmup: bool = False
    withdraws: int = 0
    correction: float = 0.0


class Update(msgspec.Struct, gc=False):
    """One return's outcome. `changed_from` is the regime that it ended, if any."""

    state: State
    time: int
    changed_from: str | None = None


class Amends(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What the first state after an undo must put right. `shown` is the regime that was published last."""

    withdraws: int
    correction: float
    shown: str | None


@dataclass(slots=True)
class Labeller:
    """Turns a symbol's posteriors into states. It counts them in `seq`, and holds the regime and its start."""

    symbol: str
    prepared: PreparedModel
    seq: int = 0
    label: int | None = None
    since: int = 0
    amends: Amends | None = None

    @property
    def regime(self) -> str | None:
        return None if self.label is None else self.prepared.regimes.names[self.label]

    def label_one(
        self,
        time: int,
        z: float,
        dt: float,
        scale: float,
        price: float,
        posterior: Floats,
        drift: float,
        drift_error: float | None,
        volatility: float,
        log_density: float,
    ) -> Update:
        prepared, before, probabilities = self.prepared, self.label, posterior.tolist()
        names, chances = prepared.regimes.names, prepared.regimes.chances(probabilities)
        self.label = label = next_label(chances, before, prepared.settings.switch_odds)
        if label != before:
            self.since = time
        self.seq += 1
        horizon, next_scale = prepared.stepper.next_step(time, dt)
        state = State(
            SCHEMA,
            self.symbol,
            _format_time(time),
            self.seq,
            z,
            prepared.model.states,
            probabilities,
            drift,
            volatility,
            names[label],
            _format_time(self.since),
            prepared.model.id,
            dict(zip(names, chances)),  # noqa: B905  (the keyword costs a tenth of a microsecond)
            log_density,
            dt,
            prepared.risk.one(posterior, horizon) * next_scale,
            horizon,
            price if price == price else None,
            drift_error,
            scale,
            next_scale,
        )
        shown = None if before is None else names[before]
        if amends := self.amends:
            state.withdraws, state.correction, shown = amends.withdraws, amends.correction, amends.shown
            self.amends = None
        return Update(state, time, None if shown == state.regime else shown)

    def label_unseen(self, time: int, posterior: Floats) -> None:
        """Move the regime on for a return that gets no state."""
        chances = self.prepared.regimes.chances(posterior.tolist())
        if (label := next_label(chances, self.label, self.prepared.settings.switch_odds)) != self.label:
            self.label, self.since = label, time

    def label_all(self, times: Times, chances: Floats) -> tuple[Labels, np.ndarray]:
        """Move on as `label_one` would, building no states. Gives each row's regime, and whether it changed."""
        labels = labels_of(chances, self.label, self.prepared.settings.switch_odds)
        begins = labels != np.append(-1 if self.label is None else self.label, labels)[:-1]
        if begins.any():
            self.since = int(times[begins][-1])
            begins[0] &= self.label is not None
            self.label = int(labels[-1])
        if self.amends and len(labels):
            begins[0] = self.amends.shown not in (None, self.prepared.regimes.names[labels[0]])
            self.amends = None
        self.seq += len(labels)
        return labels, begins
