"""The `Tracker`, which files, live feeds, the cluster and backtests all go through."""

from __future__ import annotations

from collections import Counter

import msgspec
import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Reject
from regime_stream.durations import SECOND
from regime_stream.filtering.recursion import probabilities_from
from regime_stream.model import Model
from regime_stream.tracking import snapshot
from regime_stream.tracking.carrying import Layout, carry
from regime_stream.tracking.messages import SCHEMA, State, Update, format_time
from regime_stream.tracking.regimes import labels_of, next_label
from regime_stream.tracking.repeats import SeenIds, id_key
from regime_stream.tracking.sampler import LARGEST_RETURN, Return, Sampler
from regime_stream.tracking.sampling import Returns, sample
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.shared import shared_setup
from regime_stream.tracking.track import Track

MINUTES_AHEAD = 10
_AHEAD = MINUTES_AHEAD * 60 * SECOND
_DEFAULTS = TrackerSettings()


class Tracker:
    """One symbol, from observation to message.

    `add` and `extend` carry on from the same state, and give the same numbers however the observations are
    split between calls. A NaN value is a missing one.

    Attributes:
        seq: how many returns it has filtered.
    """

    __slots__ = ("_filter", "_ids", "_label", "_sampler", "_setup", "_since", "seq", "symbol")

    def __init__(self, symbol: str, model: Model, settings: TrackerSettings = _DEFAULTS) -> None:
        self.symbol = symbol
        self.seq = 0
        self._setup = shared_setup(model, settings)
        self._filter = self._setup.new_filter()
        self._sampler = Sampler()
        self._ids = SeenIds()
        self._label: int | None = None
        self._since = 0

    @property
    def model(self) -> Model:
        return self._setup.model

    @property
    def settings(self) -> TrackerSettings:
        return self._setup.settings

    @property
    def bar(self) -> int | None:
        """The bar's length in nanoseconds."""
        return self._setup.timing.bar

    @property
    def bar_end(self) -> int | None:
        """When the open bar ends, if one is open."""
        return self._sampler.bar_end

    @property
    def last_time(self) -> int | None:
        """The time of the latest observation taken."""
        return self._sampler.last_time

    @property
    def clipped(self) -> int:
        """For Milstein's method, how many returns gave a negative factor."""
        return self._filter.clipped

    def add(self, observation: Observation, now: int | None = None) -> Update | Reject | None:
        """The update that an observation completes, if any. A refused one leaves the tracker as it was.

        Given the wall clock's time `now`, it refuses a time well past both that and the latest observation,
        since every true one would be late after it.
        """
        sampler, timing = self._sampler, self._setup.timing
        time, value, identity = observation.time, observation.value, observation.id
        last_time = sampler.last_time
        if now is not None and time > now + _AHEAD and (last_time is None or time > last_time + _AHEAD):
            return self._reject("future", observation)
        if identity is not None:
            key, is_newer = id_key(identity), last_time is None or time > last_time
            if self._ids.holds(key, is_newer):
                return self._reject("repeat", observation)
        if cause := sampler.problem(timing, time, value, observation.kind, identity is not None):
            return self._reject(cause, observation)
        if identity is not None:
            self._ids.add(key, is_newer)
        completed = sampler.take(timing, time, float(value), observation.kind)
        return None if completed is None else self._update(completed)

    def close_bar(self) -> Update | None:
        """Close the open bar now. Whatever comes later for that bar is late."""
        completed = self._sampler.close_bar(self._setup.timing)
        return None if completed is None else self._update(completed)

    def extend(self, ticks: Ticks) -> Track:
        """`add` for arrays."""
        return self._track(*sample(self._sampler, self._setup.timing, ticks))

    def finish(self) -> Track:
        """`close_bar`, with the outcome as arrays."""
        return self._track(Returns.of(self._sampler.close_bar(self._setup.timing)), Counter())

    def swap_model(self, model: Model) -> None:
        """Go on under another model, with the posterior and the regime carried over and no change raised."""
        old, setup = self._setup, shared_setup(model, self._setup.settings)
        fresh = setup.new_filter()
        fresh.clipped = self._filter.clipped
        belief, self._filter, self._setup = self._filter.belief, fresh, setup
        self._resume(old.layout, old.timing.bar, belief, self._regime(old.regimes.names))

    def snapshot(self) -> bytes:
        """All that `restore` needs, apart from the model and the settings."""
        setup, live = self._setup, self._filter
        saved = snapshot.Snapshot(
            self.symbol,
            setup.model.id,
            setup.packed_layout,
            setup.timing.bar,
            live.belief,
            live.clipped,
            self.seq,
            self._regime(setup.regimes.names),
            self._since,
            self._sampler,
            self._ids,
        )
        return snapshot.pack(saved)

    @classmethod
    def restore(cls, data: bytes, model: Model, settings: TrackerSettings = _DEFAULTS) -> Tracker:
        """The saved tracker, bit for bit. Under another model than it was saved with, as after `swap_model`."""
        saved = snapshot.unpack(data)
        tracker = cls(saved.symbol, model, settings)
        tracker.seq, tracker._since, tracker._filter.clipped = saved.seq, saved.since, saved.clipped
        tracker._sampler, tracker._ids = saved.sampler, saved.ids
        tracker._resume(
            msgspec.msgpack.decode(saved.layout, type=Layout), saved.bar, saved.belief, saved.regime
        )
        return tracker

    def _regime(self, names: tuple[str, ...]) -> str | None:
        return None if self._label is None else names[self._label]

    def _resume(self, layout: Layout, bar: int | None, belief: tuple[float, ...], regime: str | None) -> None:
        """Take over the state that was reached under a model with this layout and bar."""
        setup = self._setup
        if bar != setup.timing.bar:
            self._sampler.forget_bar()
        if layout == setup.layout:
            self._filter.belief = belief
            self._label = None if regime is None else setup.regimes.names.index(regime)
        elif regime is not None:
            probabilities, heir = carry(layout, setup.layout, probabilities_from(belief).tolist(), regime)
            self._filter.belief = probabilities
            # If the new grouping alone calls for another label, that is no news about the market.
            chances, label = setup.regimes.chances(probabilities), setup.regimes.names.index(heir)
            self._label = next_label(chances, label, setup.settings.switch_odds)

    def _update(self, completed: Return) -> Update | None:
        time, z, dt, price = completed
        step = self._filter.update(z, dt)
        if z != z:
            return None
        setup, before, posterior = self._setup, self._label, step.probabilities
        probabilities, names = posterior.tolist(), setup.regimes.names
        chances = setup.regimes.chances(probabilities)
        self._label = label = next_label(chances, before, setup.settings.switch_odds)
        if label != before:
            self._since = time
        self.seq += 1
        horizon = setup.horizon or dt
        state = State(
            SCHEMA,
            self.symbol,
            format_time(time),
            self.seq,
            z,
            setup.model.states,
            probabilities,
            step.drift,
            step.volatility,
            names[label],
            format_time(self._since),
            setup.model.id,
            dict(zip(names, chances)),  # noqa: B905  (the keyword costs a tenth of a microsecond)
            step.log_density,
            dt,
            setup.risk.one(posterior, horizon),
            horizon,
            price,
        )
        return Update(state, time, None if before is None or before == label else names[before])

    def _track(self, returns: Returns, refused: Counter[str]) -> Track:
        setup, before, first_seq = self._setup, self._label, self.seq + 1
        path = self._filter.run(returns.z, returns.dt)
        missing = np.isnan(returns.z)
        rows = ~missing if missing.any() else slice(None)
        known, probabilities = returns.select(rows), path.probabilities[rows]
        chances = np.column_stack(setup.regimes.chances(probabilities.T))
        labels = labels_of(chances, before, setup.settings.switch_odds)
        begins = labels != np.append(-1 if before is None else before, labels)[:-1]
        since = np.append(self._since, known.times[begins])[np.cumsum(begins)]
        if len(labels):
            self.seq += len(labels)
            self._label, self._since = int(labels[-1]), int(since[-1])
            begins[0] &= before is not None
        return Track(
            self.symbol,
            setup,
            returns,
            *known,
            probabilities=probabilities,
            drift=path.drift[rows],
            volatility=path.volatility[rows],
            log_density=path.log_density[rows],
            chances=chances,
            regime=labels,
            changed=begins,
            since=since,
            first_seq=first_seq,
            regime_before=before,
            refused=refused,
        )

    def _reject(self, cause: str, observation: Observation) -> Reject:
        sampler = self._sampler
        if cause == "wrong_kind":
            detail = f"a {observation.kind} came for a symbol that is fed with a {sampler.kind}"
        elif cause == "bad_value":
            rule = "finite and above zero" if observation.kind == "price" else f"within ±{LARGEST_RETURN:g}"
            detail = f"a {observation.kind} must be {rule}, got {observation.value:g}"
        elif cause == "future":
            detail = f"{format_time(observation.time)} is over {MINUTES_AHEAD} minutes ahead of this machine's clock"
        elif cause == "late":
            reached = max(time for time in (sampler.last_time, sampler.start) if time is not None)
            detail = (
                f"{format_time(observation.time)} came after the symbol had reached {format_time(reached)}"
            )
        else:
            detail = "it has been taken already"
        return Reject(self.symbol, cause, detail)
