"""The running service: its tasks, and the order in which they start and stop."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator, Sequence
from typing import Any

from regime_connectors.errors import ConnectorError
from regime_connectors.records import Ticks
from regime_connectors.streams import Batch, Item, Message, Sink, Source
from regime_stream.engine.engine import Engine
from regime_stream.errors import DataError
from regime_stream.monitoring.monitor import Monitor
from regime_stream.service.committing import Acknowledge, Committer
from regime_stream.service.endpoints import FINITE_PATIENCE_SECONDS
from regime_stream.service.fits import FitRunner
from regime_stream.service.heartbeat import Heartbeat
from regime_stream.service.supervision import Supervisor

log = logging.getLogger(__name__)

# On a stop: how long input that is already on its way is still taken, and how long a sink may take nothing.
LAST_ORDERS_SECONDS = 1.0
DRAIN_PATIENCE_SECONDS = 5.0
_QUIET_SECONDS = 0.1
# A file's rows go in slices, so that other sources get turns and the outbox keeps to its bound.
_SLICE = 1000
# New symbols' models take milliseconds each to load, and the links' keep-alives can't wait for hundreds.
_TURN_SECONDS = 0.2

Work = Coroutine[Any, Any, Any]


class Service:
    """Asyncio round an engine. It changes the engine and then commits, with no `await` between."""

    def __init__(
        self,
        engine: Engine,
        committer: Committer,
        monitor: Monitor,
        sources: Sequence[Source],
        sinks: Sequence[Sink],
    ) -> None:
        self._engine, self._committer, self._monitor = engine, committer, monitor
        self._sources, self._sinks = sources, sinks
        self._outbox, self._status = committer.outbox, engine.reporter.status
        self._fits = FitRunner(engine, sources, self._outbox, self._commit_a_model)
        self._heartbeat = Heartbeat(engine, sources, sinks)
        self._supervisor = Supervisor(sources, lambda reject: engine.reject(reject, time.time_ns()))
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._last_input = 0.0

    async def run(self, stop: asyncio.Event, first: Sequence[Source] = ()) -> None:
        """Until the sources end or `stop` is set. Raises if anything that was taken in is lost.

        Sources in `first` are read to their ends, one after another, before the others are started.
        """
        self._commit(quiet=True)
        self._committer.finish()
        self._show(latest := self._engine.roster.latest_messages(), quiet=True)
        async with contextlib.AsyncExitStack() as stack:
            for sink in self._sinks:
                stack.push_async_callback(sink.close)
                # One that is still to be sent must not overtake those before it.
                unsent = set(self._outbox.waiting(sink))
                sink.remember([message for message in latest if message not in unsent])
                await sink.open()
            stack.callback(lambda: self._engine.reporter.catch_up(time.time_ns(), everything=True))
            for source in self._sources:
                stack.push_async_callback(source.close)
            try:
                async with self._running(*map(self._outbox.feed, self._sinks)):
                    await self._work(stop, first)
            finally:
                self._committer.tidy()
        if self._failure.done():
            self._failure.result()
        self._account_for_the_undelivered()

    async def _work(self, stop: asyncio.Event, first: Sequence[Source]) -> None:
        beating = self._heartbeat.run(self._committer, self._commit)
        async with (
            self._running(self._committer.run(), self._fits.run(), beating),
            self._running(self._read_all(first), stop.wait()) as tasks,
        ):
            await asyncio.wait([*tasks, self._failure], return_when=asyncio.FIRST_COMPLETED)
            if stop.is_set():
                log.info("stopping")
                await self._last_orders()
        self._committer.finish()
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

    async def _read_all(self, first: Sequence[Source]) -> None:
        for source in first:
            await self._read(source)
        async with self._running(*(self._read(s) for s in self._sources if s not in first)) as tasks:
            await asyncio.gather(*tasks)
        unstarted = self._engine.end_input(time.time_ns())
        self._fits.start_due()
        unfitted = await self._fits.finish()
        for symbol in self._engine.roster.symbols.values():
            # A later run can complete a bar that has yet to end.
            if not (self._committer.saves and (symbol.open_end or 0) > time.time_ns()):
                self._engine.close_bar(symbol)
        self._commit(quiet=all(source.in_backlog for source in self._sources))
        self._committer.finish()
        await self._deliver_the_rest()
        self._supervisor.raise_fault()
        if unstarted:
            raise DataError("\n".join(unstarted))
        if unfitted:
            raise DataError("\n".join([*unfitted[:10], "give a model with --model"]))

    async def _deliver_the_rest(self) -> None:
        """No more input will come, so a broker that stays away is no longer worth waiting for."""
        ended = time.monotonic()
        while self._outbox.depth:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_QUIET_SECONDS):
                    await self._outbox.progress()
            for sink in self._sinks:
                if (
                    sink.link.problem
                    and min(sink.link.waited, time.monotonic() - ended) > FINITE_PATIENCE_SECONDS
                ):
                    raise ConnectorError(f"{sink.name}: {sink.link.diagnosis()}")

    async def _read(self, source: Source) -> None:
        async with contextlib.aclosing(self._supervisor.groups(source)) as groups:
            async for group in groups:
                arrival = time.perf_counter()
                if not self._heartbeat.was_online:
                    self._heartbeat.follow_links(time.time_ns())
                for batches in _in_slices(group) if source.rereads or source.finite else [group]:
                    await self._take_in_turns(source, deque(batches), arrival)

    async def _take_in_turns(self, source: Source, waiting: deque[Batch], arrival: float) -> None:
        try:
            while waiting:
                self._last_input = time.perf_counter()
                await self._make_room(source)
                if self._deliver(source, _for_one_turn(waiting)):
                    self._status.latency.observe(time.perf_counter() - arrival)
                self._fits.start_due()
                await asyncio.sleep(0)
        except asyncio.CancelledError:
            source.link.dropped += _beyond_recall(source, waiting)
            raise

    async def _make_room(self, source: Source) -> None:
        if source.is_replay or self._fits.swamped:
            await self._fits.settled()
        while self._outbox.full:
            await self._outbox.progress()

    def _deliver(self, source: Source, turn: Iterable[Batch]) -> int:
        """Give the engine what it hasn't had before. Returns how many messages came of it."""
        now, receipts = time.time_ns(), dict[int, None]()  # a set that keeps its order
        batches = []
        for batch in turn:
            batches.append(batch)
            if batch.redelivered and (
                self._committer.has_receipt(batch.receipt) or batch.receipt in receipts
            ):
                self._status.rejects["repeat"] += len(batch.items)
                continue
            if batch.receipt is not None:
                receipts[batch.receipt] = None
            self._engine.take(batch.items, source, now)
        acknowledgements = [batch.acknowledge for batch in batches if batch.acknowledge]
        reproducible = source.rereads or len(acknowledgements) == len(batches)
        return self._commit(acknowledgements, list(receipts), reproducible, source.in_backlog)

    def _commit(
        self,
        acknowledgements: Sequence[Acknowledge] = (),
        receipts: Sequence[int] = (),
        reproducible: bool = False,
        quiet: bool = False,
    ) -> int:
        """Returns how many messages there were. `quiet` ones are history, and raise no alert."""
        messages, rows = self._engine.drain(), self._engine.roster.take_changes(self._committer.saves)
        if messages or rows or acknowledgements:
            self._committer.commit(rows, messages, acknowledgements, receipts, reproducible=reproducible)
            self._status.messages += len(messages)
            self._show(messages, quiet)
        return len(messages)

    def _commit_a_model(self) -> None:
        self._commit(quiet=any(source.in_backlog for source in self._sources))

    def _show(self, messages: Sequence[Message], quiet: bool) -> None:
        for message in messages:
            if message.kind == "state":
                self._monitor.state(message.payload, quiet)
            elif message.kind == "status":
                self._monitor.status(message.symbol, message.payload, quiet)

    async def _last_orders(self) -> None:
        deadline = time.perf_counter() + LAST_ORDERS_SECONDS
        while not all(source.finite for source in self._sources) and time.perf_counter() < deadline:
            before = self._last_input
            await asyncio.sleep(_QUIET_SECONDS)
            if self._last_input == before:
                break

    async def _drain(self) -> None:
        with contextlib.suppress(TimeoutError):
            while self._outbox.depth and not self._outbox.stuck:
                await asyncio.wait_for(self._outbox.progress(), DRAIN_PATIENCE_SECONDS)

    def _account_for_the_undelivered(self) -> None:
        if count := self._outbox.depth:
            if not self._committer.saves:
                raise ConnectorError(
                    f"{count:,} messages were not delivered; with --state-dir they would be kept"
                )
            log.warning("%s messages are not delivered yet; the next run will send them", f"{count:,}")


def _beyond_recall(source: Source, batches: Sequence[Batch]) -> int:
    """How many of the items a later run would not be given again."""
    return 0 if source.rereads else sum(len(batch.items) for batch in batches if not batch.acknowledge)


def _for_one_turn(waiting: deque[Batch]) -> Iterator[Batch]:
    end = time.perf_counter() + _TURN_SECONDS
    yield waiting.popleft()
    while waiting and time.perf_counter() < end:
        yield waiting.popleft()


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
    if not isinstance(item, Ticks):
        return [item]
    return [item.select(slice(start, start + _SLICE)) for start in range(0, len(item.times), _SLICE)]
