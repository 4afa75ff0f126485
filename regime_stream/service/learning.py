"""Where a running service gets new models: first fits, refits and replaced files."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Sequence
from typing import Any

import msgspec

from regime_connectors.records import Ticks
from regime_connectors.streams import Reject, Source
from regime_stream.durations import SECOND
from regime_stream.errors import DataError, ModelError
from regime_stream.fitting.options import FitOptions
from regime_stream.model import Model
from regime_stream.service.desk import Desk
from regime_stream.service.fit_process import FitProcess
from regime_stream.service.history import MOST_BEFORE_FIT, REFIT_WINDOW, History
from regime_stream.service.market import Market
from regime_stream.service.model_files import ModelWatch
from regime_stream.service.rehearsals import rehearse_on
from regime_stream.tracking.models import ModelSource

log = logging.getLogger(__name__)

# Old data that has stopped coming, such as a short daily history, is fitted from this many observations.
FEWEST_WHEN_QUIET = 100
_QUIET = 3 * SECOND
_LOOK_SECONDS = 0.5
_MOST_DURING_FIT = 50_000
_CANDLE_BAR = "1min"
_IDLE_LOOKS_BEFORE_CLOSING = 120


class Learner:
    def __init__(self, desk: Desk, sources: Sequence[Source]) -> None:
        self._desk, self._sources = desk, sources
        self._settings, self._registry = desk.settings, desk.registry
        self.swamped = False  # whether input outruns a first fit, so that sources that can wait should
        self._fitter = FitProcess()
        self._tasks: asyncio.TaskGroup | None = None
        self._first_fits: dict[Market, asyncio.Task[None]] = {}
        self._needed: dict[Market, int] = {}  # for each waiting symbol, the observations for its next try
        self._tried: dict[Market, int] = {}

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as self._tasks:
                if self._registry.models is None:
                    for symbol in {symbol for source in self._sources for symbol in source.symbols}:
                        if symbol not in self._registry.markets:
                            self._registry.open(symbol)
                self._desk.book.fed_while_waiting.update(
                    m for m in self._registry.markets.values() if m.record.waiting
                )
                self._tasks.create_task(self._look_after_the_waiting())
                if isinstance(self._registry.models, ModelSource):
                    self._tasks.create_task(self._follow_files(self._registry.models))
                if self._settings.refit:
                    self._tasks.create_task(self._refit_every(self._settings.refit))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        finally:
            self._fitter.close()

    def notice_news(self) -> None:
        """Start the first fit of each symbol that is new, or has enough observations now."""
        fed = self._desk.book.fed_while_waiting
        while fed:
            market = fed.pop()
            if market not in self._needed:
                self._needed[market] = self._settings.fit_after
                self._start(market, self._begin(market))
            elif market in self._first_fits:
                self.swamped |= len(_history(market)) > self._needed[market] + _MOST_DURING_FIT
            elif len(_history(market)) >= self._needed[market]:
                self._start(market, self._fit_when_enough(market))

    async def first_fits(self) -> None:
        """Wait for those under way."""
        while self._first_fits:
            await asyncio.wait(self._first_fits.values())
        self.swamped = False

    async def finish(self) -> list[str]:
        """No more input will come, so fit the symbols that still wait on what there is. Returns failures."""
        await self.first_fits()
        failures = [await self._fit_first(market, len(_history(market))) for market in list(self._needed)]
        return [failure for failure in failures if failure]

    def _start(self, market: Market, work: Coroutine[Any, Any, Any]) -> None:
        assert self._tasks
        self._first_fits[market] = task = self._tasks.create_task(work)
        task.add_done_callback(lambda _: self._first_fits.pop(market))

    async def _look_after_the_waiting(self) -> None:
        idle_looks = 0
        while True:
            self.notice_news()
            now = time.time_ns()
            for market in self._needed.keys() - self._first_fits.keys():
                count, record = len(_history(market)), market.record
                has_stopped = record.stale is not None and not record.live and now - record.heard > _QUIET
                if count >= self._needed[market]:  # they came while its last try was ending
                    self._start(market, self._fit_when_enough(market))
                elif has_stopped and count >= max(FEWEST_WHEN_QUIET, 2 * self._tried.get(market, 0)):
                    self._start(market, self._fit_first(market, count))
            # The child holds some hundreds of megabytes.
            idle_looks = 0 if self._fitter.busy else idle_looks + 1
            if idle_looks == _IDLE_LOOKS_BEFORE_CLOSING:
                self._fitter.close()
            await asyncio.sleep(_LOOK_SECONDS)

    async def _begin(self, market: Market) -> None:
        if market.base:
            return await self._adopt(market, market.base, None, 0)
        for source in self._sources:
            if candles := await source.history(market.symbol, self._settings.tracking.bar_ns(None)):
                try:
                    model = await self._fit(candles, self._settings.tracking.bar or _CANDLE_BAR)
                except DataError as error:
                    log.warning("%s: can't fit on the candles: %s", market.symbol, error)
                else:
                    return await self._adopt(market, model, candles, 0)
        if len(self._needed) <= 20:
            log.info(
                "%s: no model yet; fitting one after %d observations", market.symbol, self._needed[market]
            )
        return await self._fit_when_enough(market)

    async def _fit_when_enough(self, market: Market) -> None:
        while market in self._needed and len(_history(market)) >= self._needed[market]:
            await self._fit_first(market, self._needed[market])

    async def _fit_first(self, market: Market, count: int) -> str | None:
        """Fit on the first `count` observations. Returns why not, if it can't be done."""
        seen = _history(market).ticks(market.symbol, 0, count)
        try:
            model = await self._fit(seen, self._settings.tracking.bar)
        except DataError as error:
            self._tried[market] = count
            self._needed[market] = min(max(2 * count, self._needed[market]), MOST_BEFORE_FIT)
            if count >= MOST_BEFORE_FIT:
                self._desk.book.forget_older_half(market)
            self._desk.book.reject(
                Reject(market.symbol, "no_model", f"no fit on {count:,} observations: {error}"), 0
            )
            self._desk.commit()
            return f"{market.symbol}: {error}"
        await self._adopt(market, model, seen, count)
        return None

    async def _fit(self, ticks: Ticks, bar: str | None, start: Model | None = None) -> Model:
        tracking, options = self._settings.tracking, self._settings.fitting
        if start and options == FitOptions():
            options = FitOptions.of(start)
        model, notes = await self._fitter.fit(
            ticks,
            options,
            bar=bar,
            clock=tracking.clock,
            steps_per_year=tracking.steps_per_year,
            max_gap=tracking.max_gap,
            start=start,
        )
        log.info("%s: fitted model %s on %s observations", ticks.symbol, model.id, f"{len(ticks.times):,}")
        for note in notes:
            log.log(logging.DEBUG if start else logging.INFO, "%s: %s", ticks.symbol, note)
        try:
            await rehearse_on(ticks, model, tracking)
        except ModelError as error:
            raise DataError(str(error)) from None
        return model

    async def _adopt(self, market: Market, model: Model, seen: Ticks | None, used: int) -> None:
        outbox = self._desk.ledger.outbox
        while outbox.full:
            await outbox.progress()
        rest = _history(market).ticks(market.symbol, used)
        if seen is not None and not used:
            later = rest.times > seen.times[-1]
            rest = msgspec.structs.replace(rest, times=rest.times[later], values=rest.values[later])
        del self._needed[market]
        self._tried.pop(market, None)
        self._desk.book.fed_while_waiting.discard(market)
        self._desk.book.start_tracking(market, model, seen, rest)
        self._desk.commit(quiet=any(source.in_backlog for source in self._sources))

    async def _refit_every(self, seconds: float) -> None:
        refitted_at: dict[Market, int] = {}
        while True:
            # By the clock and not from the start, or a service that restarts daily would never refit weekly.
            await asyncio.sleep(seconds - time.time() % seconds)
            for market in list(self._registry.markets.values()):
                history, before, seq = _history(market), market.tracker.model, market.tracker.seq
                if (
                    market.record.waiting
                    or len(history) < self._fewest_to_refit
                    or refitted_at.get(market) == seq
                ):
                    continue
                refitted_at[market] = seq
                try:
                    ticks = history.ticks(market.symbol, -REFIT_WINDOW)
                    model = await self._fit(ticks, self._settings.tracking.bar, before)
                except DataError as error:
                    log.warning("%s keeps its model, as the refit failed: %s", market.symbol, error)
                    continue
                if market.tracker.model is before:  # a file may have been replaced meanwhile
                    self._desk.book.swap_model(market, model)
                    self._desk.commit()

    @property
    def _fewest_to_refit(self) -> int:
        return min(self._settings.fit_after, REFIT_WINDOW) - 1

    async def _follow_files(self, files: ModelSource) -> None:
        watch, book = ModelWatch(files), self._desk.book
        while True:
            for replacement in watch.replacements(self._registry.markets.values()):
                outcome = await asyncio.to_thread(replacement.vet, self._settings.tracking)
                if isinstance(outcome, Reject):
                    book.reject(outcome)
                else:
                    for market in replacement.markets:
                        book.swap_model(market, outcome, given=True)
                self._desk.commit()
            await asyncio.sleep(_LOOK_SECONDS)


def _history(market: Market) -> History:
    assert market.history is not None
    return market.history
