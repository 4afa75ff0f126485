"""What each event does to the symbols, and the messages that follow. Nothing here waits, writes or reads a clock."""

import logging
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Item, Message, Readjusted, Reject, Rereading, Source
from regime_stream.durations import DAY, SECOND
from regime_stream.engine.baskets import LiveBasket
from regime_stream.engine.deadlines import SourceProgress, closing_time, is_live, longest_silence
from regime_stream.engine.file_rows import FileRows
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.symbols import Symbol, Waiting
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model
from regime_stream.output.messages import update_messages
from regime_stream.screening.findings import Finding
from regime_stream.timing.bars import END_OF_TIME, NO_TIME, stamps_warning
from regime_stream.timing.market_clock import MarketClock
from regime_stream.tracking.states import Update
from regime_stream.tracking.symptoms import FeedChecker
from regime_stream.tracking.tracker import SymbolTracker

log = logging.getLogger(__name__)

_NAMES_IN_A_LINE = 5
_LONG_RUN = 50  # observations, from which arrays are the faster
_LOUD_WARNINGS = ("left_out", "decisive_returns")
# The broker would send it again at each restart, so no tick may ever stop the service.
_FAULTS = DataError, ModelError, ArithmeticError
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
        self._baskets = roster.baskets
        self._messages: list[Message] = []
        self._live_bars: dict[int, set[Symbol]] = {}  # by their ends
        self._checker = FeedChecker()
        self._files = FileRows(self._add, self._extend, self.close_bar, self._rescale)
        self._now = 0  # as last told
        exchange = self.settings.tracking.exchange
        self._exchange_hours = MarketClock.of_exchange(exchange) if exchange else None
        for symbol in roster.symbols.values():
            self._admit(symbol)

    def take(self, items: Sequence[Item], source: Source, now: int) -> None:
        # A file's times are taken as they stand, as `filter` takes them.
        present, self._now = None if source.finite or source.rereads else now, now
        if self._baskets:
            self._baskets.source, items = source, self._baskets.with_copies(items)
        for name, own in groupby(items, _symbol_of):
            symbol, taken, run = self.roster.symbols.get(name), 0, list(own)
            if (
                len(run) >= _LONG_RUN
                and symbol
                and not source.rereads
                and self._add_all(symbol, run, present, now)
            ):
                taken, run = len(run), []
            for item in run:
                if isinstance(item, Observation | Ticks):
                    if symbol := symbol or self._open(item, source, now):
                        if source.rereads:
                            taken += self._files.take(symbol, item, now)
                        elif isinstance(item, Ticks):
                            taken += self._extend(symbol, item, now)
                        else:
                            taken += self._add(symbol, item, present, now)
                elif isinstance(item, Rereading):
                    taken += self._files.read_again(symbol, item, now)
                elif isinstance(item, Readjusted):
                    if symbol and item.factor != 1:
                        self._rescale(symbol, item.factor)
                        symbol.screen.findings.append(symbol.screen.wording.readjusted(item.factor))
                        self.roster.changed.add(symbol)
                elif isinstance(item, Reject):
                    self.reject(item, now)
                else:
                    self._messages.append(item)
            if symbol:
                self._after_input(symbol, taken, source, now)
        for live in self._baskets.changed:
            self._release(live, NO_TIME, now)

    def end_input(self, now: int) -> list[str]:
        """No more will come, so no basket need wait. Returns why any of them never started."""
        for live in self._baskets.values():
            self._release(live, END_OF_TIME, now)
        unstarted = (live for name, live in self._baskets.items() if name not in self.roster.symbols)
        return [f"--basket {live.basket.name}: {live.complaint().detail}" for live in unstarted]

    def advance(self, now: int, sweep: bool = True, most_bars: int = sys.maxsize) -> bool:
        """Close the live bars that are due and, in a `sweep` of all symbols, flag those that have gone silent.

        Returns False if it stopped at `most_bars`, and should be called again.
        """
        grace, self._now = int(self.settings.grace * SECOND), now
        if self._baskets and all(source.has_settled(now) for source in self.progress.values()):
            for live in self._baskets.values():
                self._complain_if_stuck(live, now)
                if (until := live.overdue(now)) != NO_TIME:
                    self._release(live, until, now)
        for end in sorted(end for end in self._live_bars if end + grace <= now):
            symbols = self._live_bars[end]
            for symbol in list(symbols):
                if symbol.open_end == end:
                    if not self._is_due(symbol, end, now, grace):
                        continue
                    if (most_bars := most_bars - 1) < 0:
                        return False
                    self.close_bar(symbol)
                symbols.remove(symbol)
            if not symbols:
                del self._live_bars[end]
        if sweep:
            self._flag_the_silent(now)
        return True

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
            symbol.record.warm_seq = sys.maxsize
            self._replay(symbol, tracker, seen)
            symbol.record.warm_seq = tracker.seq + (tracker.seq > 0 and symbol.open_end is not None)
        self._replay(symbol, tracker, rest)
        self._report_findings(symbol, self._now)
        self._watch_bar(symbol)
        self._announce_model(symbol, status)

    def close_bar(self, symbol: Symbol) -> None:
        if isinstance(symbol.phase, SymbolTracker) and symbol.open_end is not None:
            self.roster.changed.add(symbol)
            self._emit(symbol, filter(None, [symbol.phase.close_bar()]))
            self._report_findings(symbol, self._now)

    def find(self, name: str, finding: Finding, now: int) -> None:
        self._messages += self.reporter.find(name, finding, now)

    def reject(self, reject: Reject, now: int, count: int = 1) -> None:
        self._messages += self.reporter.reject(reject, now, count)

    def drain(self) -> list[Message]:
        """The messages since the last call. `roster.take_changes` gives the state that they came from."""
        messages, self._messages = self._messages, []
        return messages

    def _after_input(self, symbol: Symbol, taken: int, source: Source, now: int) -> None:
        if symbol.screen.findings:
            self._report_findings(symbol, now)
        if taken or source.rereads:
            self.roster.changed.add(symbol)
        if taken:
            self.reporter.status.ticks += taken
            self._hear(symbol, source, now)

    def _release(self, live: LiveBasket, until: int, now: int) -> None:
        self._baskets.changed.add(live)
        rows, source = live.release(until), live.source or self._baskets.source
        if (
            rows
            and source
            and (symbol := self.roster.symbols.get(rows.symbol) or self._open(rows, source, now))
        ):
            try:
                self._after_input(symbol, self._extend(symbol, rows, now), source, now)
            except _FAULTS as error:
                self.reject(Reject(symbol.name, "bad_value", str(error)), now, len(rows.times))
        self._complain_if_stuck(live, now)
        if live.warning:
            log.warning("--basket %s: %s", live.basket.name, live.warning)
            live.warning = ""

    def _complain_if_stuck(self, live: LiveBasket, now: int) -> None:
        if not live.complained and live.is_stuck(now):
            live.complained = True
            self.reject(live.complaint(), now, 0)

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
        except _FAULTS as error:
            outcome = Reject(symbol.name, "bad_value", str(error))
        # A tick that is too late for the symbol's own bar may be in time for a basket.
        if self._baskets and not (isinstance(outcome, Reject) and outcome.cause != "late"):
            self._baskets.take(symbol.name, observation, now)
        if isinstance(outcome, Reject):
            if outcome.cause == "late" and present and observation.time < now + DAY < symbol.last_time:
                symbol.free(symbol.last_time)
                return self._add(symbol, observation, present, now)
            self.reject(outcome, now)
            return False
        if outcome is not None:
            self._emit(symbol, (outcome,))
        return True

    def _extend(self, symbol: Symbol, ticks: Ticks, now: int) -> int:
        if isinstance(symbol.phase, Waiting):
            symbol.phase.history.timed = ticks.timed
            return sum(self._add(symbol, observation, None, now) for observation in ticks.observations())
        track = symbol.phase.extend(ticks)
        self._emit(symbol, track.updates())
        self._baskets.take(symbol.name, ticks, now)
        for cause, count in track.refused.items():
            self.reject(Reject(symbol.name, cause, f"{count:,} rows"), now, count)
        return len(ticks.times) - track.refused.total()

    def _add_all(self, symbol: Symbol, run: list[Item], present: int | None, now: int) -> bool:
        """Take a run of observations into bars as arrays, if it suits that."""
        tracker = symbol.phase
        # Another method may refuse a return, which must cost that one alone.
        if not isinstance(tracker, SymbolTracker) or self.settings.tracking.method != "exact":
            return False
        if not (tracker.intake.bars.length and (ticks := tracker.intake.as_arrays(run, present))):
            return False
        try:
            self._emit(symbol, tracker.add_all(ticks))
        except _FAULTS as error:
            self.reject(Reject(symbol.name, "bad_value", str(error)), now)
        self._baskets.take(symbol.name, ticks, now)
        return True

    def _replay(self, symbol: Symbol, tracker: SymbolTracker, ticks: Ticks) -> None:
        """What a symbol gathered while it waited."""
        if (mark := symbol.record.bookmark) and len(ticks.times) and ticks.times[-1] == mark.time:
            self._emit(symbol, tracker.extend(ticks.select(slice(-1))).updates())
            ticks = ticks.select(slice(-1, None))
            mark.snapshot = self._files.snapshot_before(symbol, ticks.observations()[0], self._now)
        self._emit(symbol, tracker.extend(ticks).updates())

    def _rescale(self, symbol: Symbol, factor: float) -> None:
        symbol.rescale(factor)
        self._baskets.rescale(symbol.name, factor)

    def _report_findings(self, symbol: Symbol, now: int) -> None:
        for finding in symbol.screen.take_findings():
            self.find(symbol.name, finding, now)

    def _emit(self, symbol: Symbol, updates: Iterable[Update]) -> None:
        record = symbol.record
        for update in updates:
            if (state := update.state).seq <= record.published_seq:
                continue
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
        if (live := self._baskets.get(symbol.name)) and live.holds_back(end):
            return False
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
        if (model := symbol.model) and model is not symbol.given:
            for cause, detail in (model.fit or {}).get("warnings", {}).items():
                if cause in _LOUD_WARNINGS:
                    self.find(symbol.name, Finding(cause, symbol.last_time, detail), self._now)
        if symbol.record.stale is not None and symbol.status() != earlier_status:  # the fit's warnings
            self._messages.append(symbol.status())
