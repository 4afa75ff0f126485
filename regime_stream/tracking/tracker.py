"""The `SymbolTracker`, which files, live feeds, the cluster and backtests all go through."""

from __future__ import annotations

from collections import Counter

import msgspec
import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Reject
from regime_stream.filtering.recursion import probabilities_from
from regime_stream.model import Model
from regime_stream.timing.bars import Bar, BarMaker, Bars, delay_of
from regime_stream.tracking import snapshot
from regime_stream.tracking.carrying import StateMeanings, carry
from regime_stream.tracking.history import BarHistory
from regime_stream.tracking.intake import Intake
from regime_stream.tracking.prepared import prepare
from regime_stream.tracking.regimes import next_label
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.states import Labeller, Update
from regime_stream.tracking.track import Track

_DEFAULTS = TrackerSettings()


class SymbolTracker:
    """One symbol, from observation to state.

    `add` and `extend` carry on from the same state, and give the same numbers however the observations are
    split between calls. A NaN value is a missing one.

    Attributes:
        history: where it keeps the bars that it filters, if someone means to refit.
    """

    __slots__ = ("_delay", "_filter", "_labeller", "history", "intake", "prepared")

    def __init__(
        self,
        symbol: str,
        model: Model,
        settings: TrackerSettings = _DEFAULTS,
        history: BarHistory | None = None,
    ) -> None:
        self.prepared = prepared = prepare(model, settings)
        self.intake = Intake(symbol, BarMaker(prepared.stepper.bar, bool(prepared.stepper.clock.row)))
        self.history = history
        self._delay: int | None = None
        self._filter = prepared.new_filter()
        self._labeller = Labeller(symbol, prepared)

    @property
    def model(self) -> Model:
        return self.prepared.model

    @property
    def seq(self) -> int:
        """How many returns it has filtered."""
        return self._labeller.seq

    @property
    def clipped(self) -> int:
        """For Milstein's method, how many returns gave a negative factor."""
        return self._filter.clipped

    def add(self, observation: Observation, now: int | None = None) -> Update | Reject | None:
        """The update that an observation completes, if any. `now` is as for `Intake.add`."""
        outcome = self.intake.add(observation, now)
        return self._filter_one(outcome) if isinstance(outcome, tuple) else outcome

    def close_bar(self) -> Update | None:
        """Close the open bar now. Whatever comes later for that bar is late."""
        bar = self.intake.bars.close()
        return None if bar is None else self._filter_one(bar)

    def extend(self, ticks: Ticks) -> Track:
        """`add` for arrays."""
        self.prepared.stepper.check(ticks)
        self._delay = delay_of(ticks, self.prepared.stepper.bar) if ticks.timed else None
        if self.history is not None:
            self.history.timed = ticks.timed
        return self._filter_all(*self.intake.bars.extend(ticks))

    def finish(self) -> Track:
        """`close_bar`, with the outcome as arrays."""
        bar = self.intake.bars.close()
        return self._filter_all(Bars.of([bar] if bar else []), Counter())

    def swap_model(self, model: Model) -> None:
        """Go on under another model, with the posterior and the regime carried over and no change raised."""
        heir = SymbolTracker.restore(self.snapshot(), model, self.prepared.settings, self.history)
        heir._delay = self._delay
        for name in self.__slots__:
            setattr(self, name, getattr(heir, name))

    def snapshot(self) -> bytes:
        """All that `restore` needs, apart from the model, the settings and the history."""
        live, labeller, meanings = self._filter, self._labeller, self.prepared.packed_meanings
        return snapshot.pack(
            self.intake, meanings, live.belief, live.clipped, labeller.seq, labeller.regime, labeller.since
        )

    @classmethod
    def restore(
        cls,
        data: bytes,
        model: Model,
        settings: TrackerSettings = _DEFAULTS,
        history: BarHistory | None = None,
    ) -> SymbolTracker:
        """The saved tracker, bit for bit. Under another model than it was saved with, as after `swap_model`."""
        saved = snapshot.unpack(data)
        tracker = cls(saved.symbol, model, settings, history)
        saved.resume(tracker.intake)
        if history is not None and saved.bar != tracker.prepared.stepper.bar:
            history.keep_last(0)
        tracker._labeller.seq, tracker._labeller.since = saved.seq, saved.since
        tracker._filter.clipped = saved.clipped
        tracker._inherit(
            msgspec.msgpack.decode(saved.meanings, type=StateMeanings), saved.belief, saved.regime
        )
        return tracker

    def _inherit(self, meanings: StateMeanings, belief: tuple[float, ...], regime: str | None) -> None:
        """Take over the posterior and the regime of a model whose states had these meanings."""
        prepared, regimes = self.prepared, self.prepared.regimes
        if meanings == prepared.meanings:
            self._filter.belief = belief
            self._labeller.label = None if regime is None else regimes.names.index(regime)
        elif regime is not None:
            probabilities, heir = carry(
                meanings, prepared.meanings, probabilities_from(belief).tolist(), regime
            )
            self._filter.belief = probabilities
            # If the new grouping alone calls for another label, that is no news about the market.
            chances, label = regimes.chances(probabilities), regimes.names.index(heir)
            self._labeller.label = next_label(chances, label, prepared.settings.switch_odds)

    def _filter_one(self, bar: Bar) -> Update | None:
        if self.history is not None:
            self.history.append(bar)
        start, end, rows, z, share, true_range, price = bar
        if (step := self.prepared.stepper.step(start, end, rows, share)) is None:
            return None
        dt, scale = step
        seen = self._filter.update(z / scale, dt, true_range / scale)
        if z != z:
            return None
        # numpy's logarithm, since that of `math` can differ from the arrays' in the last bit.
        log_density = seen.log_density if scale == 1 else seen.log_density - float(np.log(scale))
        return self._labeller.label_one(
            end,
            z,
            dt,
            scale,
            price,
            seen.probabilities,
            seen.drift,
            seen.drift_error,
            seen.volatility,
            log_density,
        )

    def _filter_all(self, bars: Bars, refused: Counter[str]) -> Track:
        if self.history is not None:
            self.history.extend(bars)
        steps = self.prepared.stepper.steps(bars)
        path = self._filter.run(steps.z / steps.scale, steps.dt, steps.true_range / steps.scale)
        return Track(self._labeller, steps, path, refused, self._delay)
