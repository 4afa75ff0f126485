"""What each event does to the symbols, and the messages that follow. Nothing here waits or writes."""

import logging
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Item, Message, Reject, Source
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model
from regime_stream.monitoring.status import Status
from regime_stream.service.history import MOST_BEFORE_FIT, REFIT_WINDOW, History
from regime_stream.service.market import Market
from regime_stream.service.registry import Registry
from regime_stream.service.reports import Reporter, status_message
from regime_stream.service.settings import ServiceSettings
from regime_stream.service.timing import Progress, is_live
from regime_stream.tracking.messages import Update
from regime_stream.tracking.symptoms import FeedChecker
from regime_stream.tracking.tracker import Tracker

log = logging.getLogger(__name__)

_symbol_of = attrgetter("symbol")


class Book:
    def __init__(
        self, settings: ServiceSettings, registry: Registry, status: Status, reporter: Reporter
    ) -> None:
        self.messages: list[Message] = []
        self.live_bars: dict[int, set[Market]] = {}  # by their ends
        self.fed_while_waiting: set[Market] = set()
        self._settings, self._registry, self._status, self._reporter = settings, registry, status, reporter
        self._chosen_bar = settings.tracking.bar_ns(None)
        self._checker = FeedChecker()
        for market in registry.markets.values():
            self._watch_bar(market)

    def take(self, items: Sequence[Item], source: Source, progress: Progress, now: int) -> None:
        # A file's times are taken as they stand, as `filter` takes them.
        present = None if source.finite or source.rereads else now
        for symbol, run in groupby(items, _symbol_of):
            market = self._registry.markets.get(symbol)
            taken = 0
            for item in run:
                if isinstance(item, Observation | Ticks):
                    if market := market or self._open(item, source):
                        if isinstance(item, Ticks):
                            taken += self._extend(market, item, source.rereads)
                        elif not source.rereads or market.is_new_row(item.time):
                            taken += self._add(market, item, present)
                elif isinstance(item, Reject):
                    self.reject(item)
                else:
                    self.messages.append(item)
            if market and (taken or source.rereads):
                self._registry.changed.add(market)
            if market and taken:
                self._status.ticks += taken
                self._hear(market, source, progress, now)

    def reject(self, reject: Reject, count: int = 1) -> None:
        self.messages += self._reporter.reject(reject, count)

    def close_bar(self, market: Market) -> None:
        if not market.record.waiting and market.tracker.bar_end is not None:
            self._registry.changed.add(market)
            if update := market.tracker.close_bar():
                self._emit(market, update)

    def flag(self, market: Market, stale: bool) -> None:
        market.record.stale = stale
        self._registry.changed.add(market)
        self.messages.append(status_message(market.symbol, stale, market.tracker.last_time or 0))

    def swap_model(self, market: Market, model: Model, given: bool = False) -> None:
        """A `given` model is the user's, and any other a refit."""
        if given:
            market.base = model
        market.tracker.swap_model(model)
        self._registry.note_model(market)

    def start_tracking(self, market: Market, model: Model, seen: Ticks | None, rest: Ticks) -> None:
        """Give a waiting symbol its first model, which was fitted on `seen`, and run it over all so far."""
        market.tracker = tracker = Tracker(market.symbol, model, self._settings.tracking)
        market.record.waiting = False
        if market.history is not None:
            market.history.keep_last(0)
            market.history.kind = "log_return"
        self._registry.note_model(market)
        if seen is not None:
            track = tracker.extend(seen)
            started = tracker.seq > 0 and tracker.bar_end is not None
            market.record.warm_seq = tracker.seq + started
            self._emit_all(market, track.updates())
        self._emit_all(market, tracker.extend(rest).updates())
        self._watch_bar(market)

    def forget_older_half(self, market: Market) -> None:
        """Of what a waiting symbol has gathered."""
        if history := market.history:
            self._reporter.drop("never_fitted", len(history) // 2, f"{market.symbol} still has no model")
            history.keep_last(len(history) - len(history) // 2)
            self._registry.changed.add(market)

    def _open(self, item: Observation | Ticks, source: Source) -> Market | None:
        try:
            outcome = self._registry.open(item.symbol)
        except (ModelError, DataError) as error:
            if source.finite:
                raise
            outcome = Reject(item.symbol, "no_model", str(error))
        if isinstance(outcome, Reject):
            self.reject(outcome, len(item.times) if isinstance(item, Ticks) else 1)
            return None
        return outcome

    def _add(self, market: Market, observation: Observation, now: int | None) -> bool:
        try:
            outcome = market.tracker.add(observation, now)
        except (DataError, ModelError, ArithmeticError) as error:
            # The broker would send it again at each restart, so no tick may ever stop the service.
            outcome = Reject(market.symbol, "bad_value", str(error))
        if isinstance(outcome, Reject):
            self.reject(outcome)
            return False
        if market.record.waiting:
            self._keep(market, observation)
        elif outcome is not None:
            self._emit(market, outcome)
        return True

    def _extend(self, market: Market, ticks: Ticks, reread: bool) -> int:
        times, values = ticks.times, ticks.values
        if market.history is not None:
            market.history.timed = ticks.timed
        if reread and market.rows_to_skip is not None:
            new = np.array([market.is_new_row(time) for time in times.tolist()], dtype=bool)
            times, values = times[new], values[new]
        elif reread and len(times):
            market.count_rows(int(times[-1]), int(np.count_nonzero(times == times[-1])))
        if market.record.waiting or not len(times):
            rows = zip(times.tolist(), values.tolist(), strict=True)
            return sum(self._add(market, Observation(ticks.symbol, *row, ticks.kind), None) for row in rows)
        track = market.tracker.extend(Ticks(ticks.symbol, times, values, ticks.kind, ticks.timed))
        self._emit_all(market, track.updates())
        for cause, count in track.refused.items():
            self.reject(Reject(ticks.symbol, cause, f"{count:,} rows"), count)
        return len(times) - track.refused.total()

    def _keep(self, market: Market, observation: Observation) -> None:
        history = market.history
        assert history is not None
        history.kind = observation.kind
        history.append(observation.time, observation.value, self._chosen_bar)
        if len(history) > 2 * MOST_BEFORE_FIT:
            self.forget_older_half(market)

    def _hear(self, market: Market, source: Source, progress: Progress, now: int) -> None:
        record, tracker = market.record, market.tracker
        market.progress = progress
        progress.heard = record.heard = now
        progress.tick_time = tick_time = tracker.last_time or 0
        if record.waiting:
            self.fed_while_waiting.add(market)
        if source.is_replay:
            return
        # The first flag replaces any that an earlier service left on the broker.
        if record.stale is not False:
            self.flag(market, False)
        record.live = record.live or is_live(tick_time, None if record.waiting else tracker.bar_end, now)
        self._watch_bar(market)

    def _watch_bar(self, market: Market) -> None:
        if market.record.live and not market.record.waiting and (end := market.tracker.bar_end) is not None:
            self.live_bars.setdefault(end, set()).add(market)

    def _emit_all(self, market: Market, updates: Iterable[Update]) -> None:
        for update in updates:
            self._emit(market, update)

    def _emit(self, market: Market, update: Update) -> None:
        record, state = market.record, update.state
        messages = update.messages(warmup=state.seq <= record.warm_seq)
        record.latest, record.last_step = messages[0].payload, state.dt
        self.messages += messages
        if self._settings.refit and market.history is not None:
            _remember(market.history, update)
        for warning in self._checker.see(update, market.tracker.model):
            log.warning("%s", warning)


def _remember(history: History, update: Update) -> None:
    history.append(update.time, update.state.log_return)
    # Now and then, since cutting it rewrites every page.
    if len(history) > REFIT_WINDOW * 1.2:
        history.keep_last(REFIT_WINDOW)
