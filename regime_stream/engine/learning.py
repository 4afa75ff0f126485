"""Which fits an engine's symbols are due, and what becomes of each. Someone else runs them, and tells the time."""

import logging
import math
from collections import deque
from dataclasses import dataclass, replace

from regime_connectors.records import Ticks
from regime_connectors.streams import Reject
from regime_stream.durations import DAY, SECOND
from regime_stream.engine.engine import Engine
from regime_stream.engine.symbols import Symbol, Waiting
from regime_stream.model import Model
from regime_stream.timing.bars import Bars
from regime_stream.timing.profiling import FEWEST_DAYS
from regime_stream.timing.spec import OFF
from regime_stream.tracking.history import BarHistory
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.tracker import SymbolTracker

log = logging.getLogger(__name__)

# A busy market needs this many trades to fill enough bars; they take 32 bytes each.
MOST_BEFORE_FIT = 200_000
# Old data that has stopped coming, such as a short daily history, is fitted from this many observations.
FEWEST_WHEN_QUIET = 100
# A refit sees the usual number of returns. A model that learns from whole days sees more, if that covers too few.
REFIT_RETURNS, MOST_REFIT_RETURNS, REFIT_DAYS = 5000, 45_000, 90
_AUTO_GROWTH = 1.5
_MOST_AUTO_RETURNS = 100_000
_QUIET = 3 * SECOND
_MOST_DURING_FIT = 50_000
_NAMED_IN_THE_LOG = 20

Outcome = tuple[Model, tuple[str, ...]] | str
"""A vetted model with the notes on it, or why there is none."""


@dataclass
class FitJob:
    """A first fit on ticks, or a refit of `model` on bars. With no `data`, it is on candles yet to be fetched."""

    name: str
    policy: FitPolicy
    data: Ticks | Bars | None
    model: Model | None = None
    timed: bool = True
    on_candles: bool = False


class Learner:
    """Hands out a symbol's fits one at a time, with `due` and `due_refit`. Each must come back through `settle`."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._settings, self._symbols = engine, engine.settings, engine.roster.symbols
        self._policy = FitPolicy(self._settings.fitting, self._settings.tracking)
        self._running: set[Symbol] = set()
        self._needed: dict[Symbol, int] = {}  # for each waiting symbol, the rows for its next try
        self._tried: dict[Symbol, int] = {}  # the rows of a first fit that failed, or the `seq` at a refit
        self._period: int | None = None
        self._scheduled: deque[Symbol] = deque()
        engine.fed.update(symbol for symbol in self._symbols.values() if symbol.phase.history is not None)

    @property
    def swamped(self) -> bool:
        """Whether input outruns a first fit, so that sources that can wait should."""
        waiting = self._running & self._needed.keys()
        return any(
            len(symbol.phase.history or ()) > self._needed[symbol] + _MOST_DURING_FIT for symbol in waiting
        )

    def due(self, now: int) -> list[FitJob]:
        """The fits that input since the last call asks for."""
        fed, jobs = self._engine.fed, []
        while fed:
            symbol = fed.pop()
            if isinstance(symbol.phase, Waiting):
                jobs.append(self._first_fit(symbol, symbol.phase, now))
            elif (history := symbol.phase.history) is not None:
                jobs.append(self._move_up(symbol, symbol.phase, history))
        return list(filter(None, jobs))

    def due_when_quiet(self, now: int, ended: bool = False) -> list[FitJob]:
        """First fits on what there is, for old data that has stopped coming; or for all, once input has `ended`."""
        jobs = []
        for symbol in self._needed.keys() - self._running:
            count, record = len(symbol.phase.history or ()), symbol.record
            stopped = record.stale is not None and not record.live and now - record.heard > _QUIET
            if ended or (stopped and count >= max(FEWEST_WHEN_QUIET, 2 * self._tried.get(symbol, 0))):
                jobs.append(self._job_on_ticks(symbol, count))
        return jobs

    def due_refit(self, now: int) -> FitJob | None:
        """The next on the schedule. That goes by the clock, or a service that restarts daily would never refit."""
        if self._settings.refit and not self._scheduled:
            period, before = now // int(self._settings.refit * SECOND), self._period
            self._period = period
            if before not in (None, period):
                self._scheduled.extend(self._symbols.values())
        while self._scheduled:
            tracker = (symbol := self._scheduled.popleft()).phase
            if (
                isinstance(tracker, SymbolTracker)
                and (history := tracker.history)
                and symbol not in self._running
            ):
                fewest = min(self._settings.fit_after, REFIT_RETURNS) - 1
                if tracker.model.stepwise:  # a few days would give a simpler model than the one in use
                    fewest = max(fewest, min(_fitted_on(tracker.model), _usual_window(tracker)) // 2)
                if len(history) >= fewest and self._tried.get(symbol) != tracker.seq:
                    return self._refit(symbol, tracker, history)
        return None

    def settle(self, job: FitJob, outcome: Outcome | None, now: int) -> None:
        """The outcome is None if there were no candles to fit on."""
        symbol = self._symbols[job.name]
        self._running.remove(symbol)
        self._engine.fed.add(symbol)
        if not isinstance(outcome, tuple):
            return self._fail(symbol, job, outcome, now)
        model, notes = outcome
        log.info("%s: fitted model %s on %s returns", job.name, model.id, f"{(model.fit or {})['returns']:,}")
        for note in notes:
            log.log(logging.DEBUG if job.model else logging.INFO, "%s: %s", job.name, note)
        if isinstance(symbol.phase, Waiting) and isinstance(seen := job.data, Ticks):
            del self._needed[symbol]
            self._tried.pop(symbol, None)
            gathered = symbol.phase.history.ticks(job.name)
            if job.on_candles:
                rest = gathered.select(gathered.times > seen.times[-1])
            else:  # its last bar may have grown meanwhile
                seen, rest = (
                    gathered.select(s) for s in (slice(len(seen.times)), slice(len(seen.times), None))
                )
            self._engine.start(symbol, model, seen, rest)
        elif symbol.model is job.model:  # a file may have been replaced meanwhile
            self._engine.swap(symbol, model)
        return None

    def _first_fit(self, symbol: Symbol, waiting: Waiting, now: int) -> FitJob | None:
        if symbol in self._running:
            return None
        if symbol not in self._needed:
            self._needed[symbol] = self._settings.fit_after
            self._running.add(symbol)
            bar = self._settings.tracking.bar or ("5min" if self._settings.fitting.auto else "1min")
            policy = replace(self._policy, tracking=replace(self._settings.tracking, bar=bar))
            return FitJob(symbol.name, policy, None, on_candles=True)
        if len(waiting.history) > 2 * MOST_BEFORE_FIT:
            self._forget_older_half(symbol, now)
        needed = self._needed[symbol]
        return self._job_on_ticks(symbol, needed) if waiting.complete_rows >= needed else None

    def _job_on_ticks(self, symbol: Symbol, count: int) -> FitJob:
        assert isinstance(symbol.phase, Waiting)
        self._running.add(symbol)
        return FitJob(symbol.name, self._policy, symbol.phase.history.ticks(symbol.name, 0, count))

    def _move_up(self, symbol: Symbol, tracker: SymbolTracker, history: BarHistory) -> FitJob | None:
        """With --auto, refit each time that the history has grown by half, until it fills the window."""
        window = _window(tracker)
        if len(history) > window * 1.2:  # now and then, since cutting it rewrites every page
            history.keep_last(window)
            self._engine.roster.changed.add(symbol)
        if not self._settings.fitting.auto or symbol in self._running:
            return None
        seen = max(_fitted_on(tracker.model), self._tried.get(symbol, 0), 1)
        wanted = min(int(max(seen, self._settings.fit_after - 1) * _AUTO_GROWTH), window)
        if seen * 1.1 < wanted <= len(history):
            return self._refit(symbol, tracker, history)
        return None

    def _refit(self, symbol: Symbol, tracker: SymbolTracker, history: BarHistory) -> FitJob:
        self._running.add(symbol)
        self._tried[symbol] = tracker.seq
        return FitJob(
            symbol.name, self._policy, history.bars(-_window(tracker)), tracker.model, history.timed
        )

    def _fail(self, symbol: Symbol, job: FitJob, cause: str | None, now: int) -> None:
        if job.model:
            log.warning("%s keeps its model, as the refit failed: %s", job.name, cause)
        elif job.on_candles:
            if cause:
                log.warning("%s: can't fit on the candles: %s", job.name, cause)
            if len(self._needed) <= _NAMED_IN_THE_LOG:
                log.info(
                    "%s: no model yet; fitting one after %d observations", job.name, self._needed[symbol]
                )
        elif isinstance(job.data, Ticks):
            self._tried[symbol] = count = len(job.data.times)
            self._needed[symbol] = min(max(2 * count, self._needed[symbol]), MOST_BEFORE_FIT)
            if count >= MOST_BEFORE_FIT:
                self._forget_older_half(symbol, now)
            self._engine.reject(
                Reject(job.name, "no_model", f"no fit on {count:,} observations: {cause}"), now, 0
            )

    def _forget_older_half(self, symbol: Symbol, now: int) -> None:
        if history := symbol.phase.history:
            self._engine.reporter.drop(
                "never_fitted", len(history) // 2, f"{symbol.name} still has no model", now
            )
            history.keep_last(len(history) - len(history) // 2)
            self._engine.roster.changed.add(symbol)


def _fitted_on(model: Model) -> int:
    count = (model.fit or {}).get("returns")
    return count if isinstance(count, int) else 0


def _window(tracker: SymbolTracker) -> int:
    """How many of its latest returns a refit sees. For an automatic model, no fewer than its last fit did."""
    before = _fitted_on(tracker.model) if tracker.model.stepwise else 0
    return max(_usual_window(tracker), min(before, _MOST_AUTO_RETURNS))


def _usual_window(tracker: SymbolTracker) -> int:
    model = tracker.model
    step = tracker.prepared.stepper.clock.nanoseconds(model.step or 0) or math.inf
    if model.profile or model.stepwise:
        return int(min(max(REFIT_DAYS * DAY / step, REFIT_RETURNS), MOST_REFIT_RETURNS))
    for_a_profile = int(4 * FEWEST_DAYS * DAY / step) if tracker.prepared.settings.profile != OFF else 0
    return for_a_profile if REFIT_RETURNS < for_a_profile <= MOST_REFIT_RETURNS else REFIT_RETURNS
