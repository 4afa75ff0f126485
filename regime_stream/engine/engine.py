"""What each event does to the symbols, and the messages that follow. Nothing here waits, writes or reads a clock."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Item, Message, Reject, Source
from regime_stream.durations import SECOND
from regime_stream.engine.deadlines import SourceProgress, closing_time, is_live, longest_silence
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.symbols import Symbol, Waiting
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model
from regime_stream.output.messages import update_messages
from regime_stream.screening.symptoms import FeedChecker
from regime_stream.timing.bars import stamps_warning
from regime_stream.timing.market_clock import MarketClock
from regime_stream.tracking.states import Update
from regime_stream.tracking.tracker import SymbolTracker

log = logging.getLogger(__name__)

_NAMES_IN_A_LINE = 5
_symbol_of = attrgetter("symbol")


class Engine:
    """Give it input with `take`, time with `advance` and models with `swap`; then `drain` its messages.

    `now` is always the wall clock, in nanoseconds.

    Attributes:
        progress: how far each source has got. Whoever can reach the sources notes their contact there.
        fed: the symbols with a history that have taken input, for whoever decides on fits.
    """

    def __init__(self, roster: Roster, reporter: Reporter) -> None:
        self.roster, self.reporter, self.settings = roster, reporter, roster.settings
        self.progress: defaultdict[Source, SourceProgress] = defaultdict(SourceProgress)
        self.fed: set[Symbol] = set()
        self._messages: list[Message] = []
        self._live_bars: dict[int, set[Symbol]] = {}  # by their ends
        self._checker = FeedChecker()
        exchange = self.settings.tracking.exchange
        self._exchange_hours = MarketClock.of_exchange(exchange) if exchange else None
        for symbol in roster.symbols.values():
            self._admit(symbol)

    def take(self, items: Sequence[Item], source: Source, now: int) -> None:
        # A file's times are taken as they stand, as `filter` takes them.
        present = None if source.finite or source.rereads else now
        for name, run in groupby(items, _symbol_of):
            symbol, taken = self.roster.symbols.get(name), 0
            for item in run:
                if isinstance(item, Observation | Ticks):
                    if symbol := symbol or self._open(item, source, now):
                        if isinstance(item, Ticks):
                            taken += self._extend(symbol, item, source.rereads, now)
                        elif not source.rereads or symbol.is_new_row(item.time):
                            taken += self._add(symbol, item, present, now)
                elif isinstance(item, Reject):
                    self.reject(item, now)
                else:
                    self._messages.append(item)
            if symbol and (taken or source.rereads):
                self.roster.changed.add(symbol)
            if symbol and taken:
                self.reporter.status.ticks += taken
                self._hear(symbol, source, now)

    def advance(self, now: int, sweep: bool = True) -> None:
        """Close the live bars that are due and, in a `sweep` of all symbols, flag those that have gone silent."""
        grace = int(self.settings.grace * SECOND)
        for end in sorted(end for end in self._live_bars if end + grace <= now):
            symbols = self._live_bars[end]
            for symbol in list(symbols):
                if symbol.open_end == end:
                    if not self._is_due(symbol, end, now, grace):
                        continue
                    self.close_bar(symbol)
                symbols.remove(symbol)
            if not symbols:
                del self._live_bars[end]
        if sweep:
            self._flag_the_silent(now)

    def swap(self, symbol: Symbol, model: Model) -> None:
        """Move a tracking symbol to a model that has been vetted."""
        assert isinstance(symbol.phase, SymbolTracker)
        status = symbol.status()
        symbol.phase.swap_model(model)
        self._announce_model(symbol, status)

    def follow_given_models(self) -> None:
        """Move each symbol whose model file has been replaced to the new model."""
        for symbol in self.roster.symbols.values():
            if (model := self.roster.given_now(symbol)) and model is not symbol.given:
                symbol.given = model
                self.swap(symbol, model)

    def start(self, symbol: Symbol, model: Model, seen: Ticks | None, rest: Ticks) -> None:
        """Give a waiting symbol its first model, which was fitted on `seen`, and run it over all so far."""
        status = symbol.status()
        tracker = self.roster.start_tracking(symbol, model)
        if seen is not None:
            track = tracker.extend(seen)
            symbol.record.warm_seq = tracker.seq + (tracker.seq > 0 and symbol.open_end is not None)
            self._emit(symbol, track.updates())
        self._emit(symbol, tracker.extend(rest).updates())
        self._watch_bar(symbol)
        self._announce_model(symbol, status)

    def close_bar(self, symbol: Symbol) -> None:
        if isinstance(symbol.phase, SymbolTracker) and symbol.open_end is not None:
            self.roster.changed.add(symbol)
            self._emit(symbol, filter(None, [symbol.phase.close_bar()]))

    def reject(self, reject: Reject, now: int, count: int = 1) -> None:
        self._messages += self.reporter.reject(reject, now, count)

    def drain(self) -> list[Message]:
        """The messages since the last call. `roster.take_changes` gives the state that they came from."""
        messages, self._messages = self._messages, []
        return messages

    def _open(self, item: Observation | Ticks, source: Source, now: int) -> Symbol | None:
        try:
            outcome = self.roster.open(item.symbol)
        except (ModelError, DataError) as error:
            if source.finite:
                raise
            outcome = Reject(item.symbol, "no_model", str(error))
        if isinstance(outcome, Reject):
            self.reject(outcome, now, len(item.times) if isinstance(item, Ticks) else 1)
            return None
        self._admit(outcome)
        if warning := stamps_warning(item, outcome.phase.intake.bars.length):
            log.warning("%s: %s", item.symbol, warning)
        return outcome

    def _admit(self, symbol: Symbol) -> None:
        if isinstance(symbol.phase, Waiting) and symbol.given:  # an earlier run had no --model
            self.start(symbol, symbol.given, None, symbol.phase.history.ticks(symbol.name))
        self._watch_bar(symbol)

    def _add(self, symbol: Symbol, observation: Observation, present: int | None, now: int) -> bool:
        try:
            outcome = symbol.phase.add(observation, present)
        except (DataError, ModelError, ArithmeticError) as error:
            # The broker would send it again at each restart, so no tick may ever stop the service.
            outcome = Reject(symbol.name, "bad_value", str(error))
        if isinstance(outcome, Reject):
            self.reject(outcome, now)
            return False
        if outcome is not None:
            self._emit(symbol, (outcome,))
        return True

    def _extend(self, symbol: Symbol, ticks: Ticks, reread: bool, now: int) -> int:
        if reread:
            ticks = ticks.select(np.fromiter(map(symbol.is_new_row, ticks.times.tolist()), bool))
        if isinstance(symbol.phase, Waiting):
            symbol.phase.history.timed = ticks.timed
            return sum(self._add(symbol, observation, None, now) for observation in ticks.observations())
        track = symbol.phase.extend(ticks)
        self._emit(symbol, track.updates())
        for cause, count in track.refused.items():
            self.reject(Reject(symbol.name, cause, f"{count:,} rows"), now, count)
        return len(ticks.times) - track.refused.total()

    def _emit(self, symbol: Symbol, updates: Iterable[Update]) -> None:
        record = symbol.record
        for update in updates:
            state = update.state
            messages = update_messages(update, warmup=state.seq <= record.warm_seq)
            record.latest, record.last_step = messages[0].payload, state.dt
            self._messages += messages
            step = update.time, state.log_return / state.scale, state.dt, state.price
            for warning in self._checker.see(symbol.name, step, self.roster.model_of):
                log.warning("%s", warning)

    def _hear(self, symbol: Symbol, source: Source, now: int) -> None:
        record = symbol.record
        symbol.progress = progress = self.progress[source]
        progress.heard = record.heard = now
        progress.tick_time = tick_time = symbol.last_time
        if symbol.phase.history is not None:
            self.fed.add(symbol)
        if source.is_replay:
            return
        # The first flag replaces any that an earlier service left on the broker.
        if record.stale is not False:
            self._flag(symbol, False)
        record.live = record.live or is_live(tick_time, symbol.open_end, now)
        self._watch_bar(symbol)

    def _watch_bar(self, symbol: Symbol) -> None:
        if symbol.record.live and (end := symbol.open_end) is not None:
            self._live_bars.setdefault(end, set()).add(symbol)

    def _is_due(self, symbol: Symbol, end: int, now: int, grace: int) -> bool:
        # A symbol that has had no tick since it was restored could belong to any source.
        sources = [symbol.progress] if symbol.progress else self.progress.values()
        return now >= closing_time(end, symbol.last_time, symbol.record.heard, grace) and not any(
            source.may_hold_more(end, symbol.last_time, now, grace) for source in sources
        )

    def _flag_the_silent(self, now: int) -> None:
        """Only silence while its market is open makes a symbol stale."""
        chosen, flagged = self.settings.stale_after, []
        shortest = int(chosen * SECOND) if chosen else longest_silence()
        for symbol in self.roster.symbols.values():
            record = symbol.record
            silence = now - record.heard
            if record.stale is None or (silence <= shortest and not record.closed):
                continue
            hours = symbol.hours(self._exchange_hours)
            if record.closed != (closed := hours is not None and hours.is_closed(now)):
                record.closed = closed
                self._flag(symbol, record.stale)
            if record.stale or closed or silence <= (patience := shortest if chosen else symbol.patience()):
                continue
            if hours is None or hours.open_time(record.heard, now) > patience:
                self._flag(symbol, True)
                flagged.append(symbol.name)
        if flagged:
            others = len(flagged) - _NAMES_IN_A_LINE
            more = f" and {others:,} more" if others > 0 else ""
            log.warning("stale: no recent tick for %s%s", ", ".join(flagged[:_NAMES_IN_A_LINE]), more)

    def _flag(self, symbol: Symbol, stale: bool) -> None:
        symbol.record.stale = stale
        self.roster.changed.add(symbol)
        self._messages.append(symbol.status())

    def _announce_model(self, symbol: Symbol, earlier_status: Message) -> None:
        self.roster.remodelled.add(symbol)
        if symbol.record.stale is not None and symbol.status() != earlier_status:  # the fit's warnings
            self._messages.append(symbol.status())
