"""The running service: its tasks, and the order in which they start and stop."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Coroutine, Iterator, Sequence
from typing import Any

from regime_connectors.errors import ConnectorError
from regime_connectors.records import Ticks
from regime_connectors.streams import Batch, Item, Sink, Source
from regime_stream.errors import DataError
from regime_stream.service.desk import Desk
from regime_stream.service.history import in_parts
from regime_stream.service.learning import Learner
from regime_stream.service.rehearsals import Rehearser
from regime_stream.service.timers import Timers

log = logging.getLogger(__name__)

# On a stop: how long input that is already on its way is still taken, and how long a sink may take nothing.
LAST_ORDERS_SECONDS = 1.0
DRAIN_PATIENCE_SECONDS = 5.0
_QUIET_SECONDS = 0.1
# A file's rows go in slices, so that other sources get turns and the outbox keeps to its bound.
_SLICE = 1000

Work = Coroutine[Any, Any, Any]


class Service:
    """Sources in `first` are read to their ends, one after another, before the others are started."""

    def __init__(
        self, desk: Desk, sources: Sequence[Source], sinks: Sequence[Sink], first: Sequence[Source] = ()
    ) -> None:
        self._desk, self._outbox = desk, desk.ledger.outbox
        self._sources, self._sinks, self._first = sources, sinks, first
        self._learner = Learner(desk, sources)
        self._rehearser = Rehearser(desk.registry, desk.settings.tracking)
        self._timers = Timers(desk, sources, sinks, self._rehearser)
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._last_input = 0.0

    async def run(self, stop: asyncio.Event) -> None:
        """Until the sources end or `stop` is set. Raises if anything that was taken in is lost."""
        async with contextlib.AsyncExitStack() as stack:
            for sink in self._sinks:
                stack.push_async_callback(sink.close)
                # One that is still to be sent must not overtake those before it.
                unsent = set(self._outbox.waiting(sink))
                sink.remember([m for m in self._desk.registry.latest_messages() if m not in unsent])
                await sink.open()
            stack.callback(self._desk.reporter.catch_up, everything=True)
            for source in self._sources:
                stack.push_async_callback(source.close)
            try:
                async with self._running(*map(self._outbox.feed, self._sinks)):
                    await self._work(stop)
            finally:
                self._desk.ledger.tidy()
        if self._failure.done():
            self._failure.result()
        self._account_for_the_undelivered()

    async def _work(self, stop: asyncio.Event) -> None:
        async with (
            self._running(self._desk.ledger.run(), self._learner.run(), self._timers.run()),
            self._running(self._take_all(), stop.wait()) as tasks,
        ):
            await asyncio.wait([*tasks, self._failure], return_when=asyncio.FIRST_COMPLETED)
            if stop.is_set():
                log.info("stopping")
                await self._last_orders()
        self._desk.ledger.finish()
        await self._drain()

    @contextlib.asynccontextmanager
    async def _running(self, *works: Work) -> AsyncIterator[list[asyncio.Task[Any]]]:
        """Tasks that last as long as the block. The first failure of any of them stops the service."""
        tasks = [asyncio.create_task(work) for work in works]
        for task in tasks:
            task.add_done_callback(self._note_failure)
        try:
            yield tasks
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _note_failure(self, task: asyncio.Task[Any]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._failure.done():
            self._failure.set_exception(error)

    async def _take_all(self) -> None:
        for source in self._first:
            await self._take(source)
        async with self._running(*(self._take(s) for s in self._sources if s not in self._first)) as tasks:
            await asyncio.gather(*tasks)
        unfitted = await self._learner.finish()
        for market in self._desk.registry.markets.values():
            # A later run can complete a bar that has yet to end.
            if not (self._desk.settings.state_dir and (market.tracker.bar_end or 0) > time.time_ns()):
                self._desk.book.close_bar(market)
        self._desk.commit(quiet=all(source.in_backlog for source in self._sources))
        self._desk.ledger.finish()
        while self._outbox.depth:
            await self._outbox.progress()
        if unfitted:
            raise DataError("\n".join([*unfitted[:10], "give a model with --model"]))

    async def _take(self, source: Source) -> None:
        async with contextlib.aclosing(source.batches()) as groups:
            async for group in groups:
                arrival = self._last_input = time.perf_counter()
                if not self._timers.was_online:
                    self._timers.follow_links(time.time_ns())
                for batches in _in_slices(group) if source.rereads or source.finite else [group]:
                    try:
                        await self._make_room(source)
                        await self._rehearser.ahead_of(batches)
                    except asyncio.CancelledError:
                        source.link.dropped += _beyond_recall(source, batches)
                        raise
                    self._desk.take(source, batches, arrival)
                    self._learner.notice_news()
                    await asyncio.sleep(0)

    async def _make_room(self, source: Source) -> None:
        if source.is_replay or self._learner.swamped:
            await self._learner.first_fits()
        while self._outbox.full:
            await self._outbox.progress()

    async def _last_orders(self) -> None:
        deadline = time.perf_counter() + LAST_ORDERS_SECONDS
        while not all(source.finite for source in self._sources) and time.perf_counter() < deadline:
            before = self._last_input
            await asyncio.sleep(_QUIET_SECONDS)
            if self._last_input == before:
                break
        # Input on hand may be waiting for tables.
        waiting, deadline = self._rehearser.busy_since, time.perf_counter() + DRAIN_PATIENCE_SECONDS
        while waiting and self._rehearser.busy_since == waiting and time.perf_counter() < deadline:
            await asyncio.sleep(_QUIET_SECONDS)

    async def _drain(self) -> None:
        with contextlib.suppress(TimeoutError):
            while self._outbox.depth and not self._outbox.stuck:
                await asyncio.wait_for(self._outbox.progress(), DRAIN_PATIENCE_SECONDS)

    def _account_for_the_undelivered(self) -> None:
        if count := self._outbox.depth:
            if self._desk.settings.state_dir is None:
                raise ConnectorError(
                    f"{count:,} messages were not delivered; with --state-dir they would be kept"
                )
            log.warning("%s messages are not delivered yet; the next run will send them", f"{count:,}")


def _beyond_recall(source: Source, batches: Sequence[Batch]) -> int:
    """How many of the items a later run would not be given again."""
    return 0 if source.rereads else sum(len(batch.items) for batch in batches if not batch.acknowledge)


def _in_slices(group: Sequence[Batch]) -> Iterator[Sequence[Batch]]:
    for batch in group:
        if batch.acknowledge:
            yield [batch]
            continue
        for start in range(0, len(batch.items), _SLICE):
            items = batch.items[start : start + _SLICE]
            if any(isinstance(item, Ticks) for item in items):
                yield from ([Batch([part])] for item in items for part in _parts(item))
            else:
                yield [Batch(items)]


def _parts(item: Item) -> Sequence[Item]:
    return in_parts(item, _SLICE) if isinstance(item, Ticks) else [item]
