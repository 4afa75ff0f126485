"""The messages that a tracker gives."""

from __future__ import annotations

from functools import lru_cache

import msgspec

from regime_connectors import encoding
from regime_connectors.streams import Message

SCHEMA = 1

# Symbols' bars end together, and `since` seldom moves.
format_time = lru_cache(maxsize=4096)(encoding.format_time)
_encode = msgspec.json.Encoder().encode


class State(msgspec.Struct, omit_defaults=True, gc=False):
    """What is known of a symbol after one return, from that return and earlier ones alone.

    Rates are a year. `regimes` gives each regime's probability, calmest first. `value_at_risk` is the loss in
    log-return that the next `horizon` years exceed one time in a hundred.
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
    warmup: bool = False


class Change(State, kw_only=True, gc=False):
    """The state message of the return that changed the regime."""

    from_: str = msgspec.field(name="from")
    to: str


class Update(msgspec.Struct, gc=False):
    """One return's outcome. `changed_from` is the regime that it ended, if any."""

    state: State
    time: int
    changed_from: str | None = None

    @property
    def change(self) -> Change | None:
        if self.changed_from is None:
            return None
        return Change(*msgspec.structs.astuple(self.state), from_=self.changed_from, to=self.state.regime)

    def messages(self, warmup: bool = False) -> list[Message]:
        """Ready to send. A return that the model was fitted on is marked `warmup`, and announces no change."""
        state = msgspec.structs.replace(self.state, warmup=True) if warmup else self.state
        messages = [Message("state", state.symbol, _encode(state))]
        if self.changed_from is not None and not warmup:
            messages.append(Message("change", state.symbol, _encode(self.change)))
        return messages
