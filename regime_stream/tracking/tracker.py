"""The `SymbolTracker`, which files, live feeds, the cluster and backtests all go through."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import msgspec
import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Reject
from regime_stream.durations import DAY
from regime_stream.filtering.recursion import probabilities_from
from regime_stream.model import Model
from regime_stream.timing.bars import NO_TIME, Bar, BarMaker, Bars, delay_of
from regime_stream.timing.clock import CALENDAR_YEAR
from regime_stream.tracking import snapshot
from regime_stream.tracking.carrying import StateMeanings, carry
from regime_stream.tracking.history import BarHistory
from regime_stream.tracking.intake import Intake
from regime_stream.tracking.prepared import prepare
from regime_stream.tracking.regimes import next_label
from regime_stream.tracking.screen import Screen, Undo
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.states import Amends, Labeller, State, Update
from regime_stream.tracking.track import Track

_DEFAULTS = TrackerSettings()
_SHORTEST_OUTAGE = 2 * DAY


class SymbolTracker:
    """One symbol, from observation to state.

    `add` and `extend` carry on from the same state, and give the same numbers however the observations are
    split between calls. A NaN value is a missing one.

    Attributes:
        history: where it keeps the bars that it filters, if someone means to refit.
    """

    __slots__ = ("_delay", "_filter", "_labeller", "_mark", "history", "intake", "prepared")

    def __init__(
        self,
        symbol: str,
        model: Model,
        settings: TrackerSettings = _DEFAULTS,
        history: BarHistory | None = None,
    ) -> None:
        self.prepared = prepared = prepare(model, settings)
        bars = BarMaker(prepared.stepper.bar, bool(prepared.stepper.clock.row))
        self.intake = Intake(Screen(symbol, bars, settings))
        self.history = history
        self._delay: int | None = None
        self._mark: snapshot.Mark | None = None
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
        if isinstance(outcome, tuple):
            return self._filter_one(outcome)
        if not isinstance(outcome, list):
            return outcome
        update = None
        for order in outcome:
            if isinstance(order, tuple):
                update = self._filter_one(order)
            else:
                self._obey(order)
        return update

    def add_all(self, ticks: Ticks) -> Iterator[Update]:
        """`add` for many sound ticks that fill few bars, for which a `Track` would cost more than it saves."""
        for order in self.intake.screen.extend(ticks)[0]:
            if not isinstance(order, Bars):
                self._obey(order)
            elif len(order.z):
                bars = zip(*(column.tolist() for column in order), strict=True)
                yield from filter(None, map(self._filter_one, bars))

    def close_bar(self) -> Update | None:
        """Close the open bar now. Whatever comes later for that bar is late."""
        bar = self.intake.screen.close()
        return None if bar is None else self._filter_one(bar)

    def extend(self, ticks: Ticks) -> Track:
        """`add` for arrays."""
        self.prepared.stepper.check(ticks)
        self._delay = delay_of(ticks, self.prepared.stepper.bar) if ticks.timed else None
        if self.history is not None:
            self.history.timed = ticks.timed
        orders, refused = self.intake.screen.extend(ticks)
        tracks = []
        for order in orders:
            if isinstance(order, Bars):
                tracks.append(self._filter_all(order, refused))
            else:
                self._obey(order)
        return Track.joined(tracks)

    def finish(self) -> Track:
        """`close_bar`, with the outcome as arrays."""
        bar = self.intake.screen.close()
        return self._filter_all(Bars.of([bar] if bar else []), Counter())

    def swap_model(self, model: Model) -> None:
        """Go on under another model, with the posterior and the regime carried over and no change raised."""
        self._become(self.snapshot(), model)

    def go_back(self, data: bytes, published: State | None) -> None:
        """To an earlier snapshot of its own. `published` is the one state since, which the next withdraws."""
        seq = self.seq
        self._become(data, self.model)
        if published and seq > self.seq:
            owed = self._labeller.amends or Amends(0, 0.0, None)
            correction = owed.correction - published.log_return - published.correction
            self._labeller.amends = Amends(owed.withdraws + 1, correction, published.regime)
        if self._mark:
            self._mark.seq += seq - self.seq
        self._labeller.seq = seq

    def start_again(self, seq: int) -> None:
        """With nothing known, and counting on from `seq`."""
        self._become(
            SymbolTracker(self.intake.symbol, self.model, self.prepared.settings).snapshot(), self.model
        )
        self._labeller.seq = seq

    def _become(self, data: bytes, model: Model) -> None:
        heir = SymbolTracker.restore(data, model, self.prepared.settings, self.history)
        heir._delay = self._delay
        heir.intake.screen.take_over(self.intake.screen)
        for name in self.__slots__:
            setattr(self, name, getattr(heir, name))

    def snapshot(self) -> bytes:
        """All that `restore` needs, apart from the model, the settings and the history."""
        live, labeller, meanings = self._filter, self._labeller, self.prepared.packed_meanings
        filtered = live.belief, live.clipped, labeller.seq, labeller.regime, labeller.since
        mark = self._mark if self.intake.screen.doubt else None
        return snapshot.pack(self.intake, meanings, *filtered, mark, labeller.amends)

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
        labeller, meanings = tracker._labeller, msgspec.msgpack.decode(saved.meanings, type=StateMeanings)
        if mark := saved.mark:
            tracker._inherit(meanings, mark.belief, mark.regime)
            tracker._mark = snapshot.Mark(tracker._filter.belief, labeller.regime, mark.since, mark.seq)
        tracker._inherit(meanings, saved.belief, saved.regime)
        labeller.seq, labeller.since, labeller.amends = saved.seq, saved.since, saved.amends
        if saved.amends and saved.amends.shown not in tracker.prepared.regimes.names:
            labeller.amends = msgspec.structs.replace(saved.amends, shown=None)
        tracker._filter.clipped = saved.clipped
        return tracker

    def _obey(self, order: Undo | None) -> None:
        """Mark where the filter stands, or put it back to where it would have been without the doubted rows."""
        labeller = self._labeller
        if order is None:
            self._mark = snapshot.Mark(self._filter.belief, labeller.regime, labeller.since, labeller.seq)
            return
        mark = self._mark
        assert mark
        owed = labeller.amends or Amends(0, 0.0, labeller.regime)
        withdraws = owed.withdraws + (labeller.seq - mark.seq) * order.withdraws
        labeller.amends = Amends(withdraws, owed.correction + order.correction, owed.shown)
        self._filter.belief, labeller.since = mark.belief, mark.since
        labeller.label = None if mark.regime is None else self.prepared.regimes.names.index(mark.regime)
        if self.history is not None:
            self.history.keep_first(len(self.history) - order.count)
        for bar in order.instead:
            self._filter_one(bar, unseen=True)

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

    def _filter_one(self, bar: Bar, unseen: bool = False) -> Update | None:
        if self.history is not None:
            self.history.append(bar)
        start, end, rows, z, share, true_range, price = bar
        if (step := self.prepared.stepper.step(start, end, rows, share)) is None:
            return None
        dt, scale = step
        if end - start > self.prepared.stepper.longest_ranged:
            true_range = np.nan
        seen = self._filter.update(z / scale, dt, true_range / scale)
        if z != z:
            return None
        if unseen:
            self._labeller.label_unseen(end, seen.probabilities)
            return None
        if end - start > _SHORTEST_OUTAGE and start != NO_TIME:
            self._look_at_gap(start, end, z, dt)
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
        starts = bars.starts[len(bars.z) - len(steps.z) :]
        for row in np.flatnonzero((steps.times - _SHORTEST_OUTAGE > starts) & (starts != NO_TIME)).tolist():
            self._look_at_gap(int(starts[row]), *(column[row].item() for column in steps[:3]))
        path = self._filter.run(steps.z / steps.scale, steps.dt, steps.true_range / steps.scale)
        return Track(self._labeller, steps, path, refused, self._delay)

    def _look_at_gap(self, start: int, end: int, z: float, dt: float) -> None:
        """The longest step suits nights and weekends, but the price can move much further in an outage."""
        prepared, years = self.prepared, (end - start) / CALENDAR_YEAR
        cut_short = not prepared.stepper.market and years > 3 * max(dt, self.model.step or 0)
        if not cut_short or abs(z) <= 3 * prepared.usual_sigma * dt**0.5:
            return
        # One weekday without a row may be a holiday.
        if np.busday_count(np.datetime64(start // DAY + 1, "D"), np.datetime64(end // DAY, "D")) > 1:
            screen = self.intake.screen
            screen.findings.append(screen.wording.outage(end, z, end - start))
