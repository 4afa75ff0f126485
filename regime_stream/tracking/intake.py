"""A symbol's way in, with or without a model: what can't be taken is refused, and the rest becomes bars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from regime_connectors.encoding import format_time
from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Reject
from regime_stream.durations import DAY, SECOND
from regime_stream.timing.bars import KINDS, LARGEST_RETURN, Bar, BarState
from regime_stream.tracking.repeats import SeenIds, id_key
from regime_stream.tracking.screen import Order, Screen

MINUTES_AHEAD = 10
_AHEAD = MINUTES_AHEAD * 60 * SECOND


class Intake:
    """A `Screen` behind the checks that only single observations need: the feed's ids, and the wall clock."""

    __slots__ = ("bars", "ids", "screen", "symbol")

    def __init__(self, screen: Screen) -> None:
        self.symbol, self.screen, self.bars, self.ids = screen.wording.symbol, screen, screen.bars, SeenIds()

    def add(self, observation: Observation, now: int | None = None) -> Bar | list[Order] | Reject | None:
        """What `Screen.add` makes of an observation. A refused one leaves no trace.

        Given the wall clock's time `now`, it refuses a time well past both that and the latest observation,
        since every true one would be late after it.
        """
        bars, time, identity = self.bars, observation.time, observation.id
        if now is not None and time > now + _AHEAD and time > (bars.last_time or 0) + _AHEAD:
            return self._reject("future", observation)
        if identity is not None:
            key, is_newer = id_key(identity), (last_time := bars.last_time) is None or time > last_time
            if self.ids.holds(key, is_newer):
                return self._reject("repeat", observation)
        outcome = self.screen.add(observation)
        if isinstance(outcome, str):
            return self._reject(outcome, observation)
        if identity is not None:
            self.ids.add(key, is_newer)
        return outcome

    def as_arrays(self, run: Sequence[Any], now: int | None) -> Ticks | None:
        """A run of bare prices that `add` would all take, as arrays, which go into bars several times as fast."""
        kind, last_time, _, start = self.bars.state[:4]
        try:
            bare = [
                row
                for row in run
                if row.id is row.high is row.volume is row.stamps is None
                and row.kind == "price"
                and not row.roll
            ]
        except AttributeError:  # not every item is an observation
            return None
        if len(bare) < len(run) or KINDS[kind] != "price":
            return None
        times, values = np.array([row.time for row in bare]), np.array([row.value for row in bare], float)
        in_order = times[0] >= last_time and times[0] > start and (times[1:] >= times[:-1]).all()
        latest = last_time + DAY if now is None else min(last_time + DAY, now + _AHEAD)
        if in_order and times[-1] <= latest and 0 < values.min() <= values.max() < np.inf:
            return Ticks(self.symbol, times, values)
        return None

    def _reject(self, cause: str, observation: Observation) -> Reject:
        state, kind, time = BarState(*self.bars.state), observation.kind, format_time(observation.time)
        if cause == "wrong_kind":
            detail = f"a {kind} came for a symbol that is fed with a {KINDS[state.kind]}"
        elif cause == "bad_value":
            rule = "finite and above zero" if kind == "price" else f"within ±{LARGEST_RETURN:g}"
            detail = f"a {kind} must be {rule}, got {observation.value:g}"
        elif cause == "future":
            detail = f"{time} is over {MINUTES_AHEAD} minutes ahead of this machine's clock"
        elif cause == "late":
            detail = (
                f"{time} came after the symbol had reached {format_time(max(state.last_time, state.start))}"
            )
        else:
            detail = "it has been taken already"
        return Reject(self.symbol, cause, detail)
