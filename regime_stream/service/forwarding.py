"""`run` with a sink that carries ticks: sources feed a cluster, and nothing is filtered here."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence

from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.kafka import carries_ticks
from regime_connectors.kafka.sink import KafkaSink
from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Batch, Readjusted, Reject, Rereading, Source
from regime_stream.engine.reports import Reporter
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.service.checkpoints import Checkpoints
from regime_stream.service.endpoints import Endpoints
from regime_stream.service.loop import DRAIN_PATIENCE_SECONDS
from regime_stream.service.settings import ServiceSettings
from regime_stream.service.supervision import Supervisor

log = logging.getLogger(__name__)


async def forward(
    endpoints: Endpoints, settings: ServiceSettings, monitoring: MonitoringSettings, stop: asyncio.Event
) -> None:
    """Until the sources end or `stop` is set. Input is acknowledged once the brokers have it.

    The state folder holds no symbols here. It only names our sessions, so that brokers keep our place.
    """
    addresses = [str(sink) for sink in endpoints.sinks]
    if not all(map(carries_ticks, addresses)):
        raise InputError(
            "a run that forwards ticks to Kafka filters nothing, so it can have no sink for results"
        )
    async with contextlib.AsyncExitStack() as stack:
        token = None
        if settings.state_dir:
            token = stack.enter_context(contextlib.closing(Checkpoints(settings.state_dir))).token
        sources = endpoints.make_sources(settings.name, token)
        sinks = [KafkaSink(address, endpoints.kafka_options) for address in dict.fromkeys(addresses)]
        if shared := {source.name for source in sources} & {sink.name for sink in sinks}:
            raise InputError(f"{shared.pop()} is both a source and a sink")
        status = Status(links={s.name: s.link for s in sources} | {s.name: s.link for s in sinks})
        reporter = Reporter(status)
        stack.callback(lambda: reporter.catch_up(time.time_ns(), everything=True))
        for source in sources:
            stack.push_async_callback(source.close)
        for sink in sinks:
            stack.push_async_callback(sink.close)
            await sink.open()
        await stack.enter_async_context(Monitor(monitoring, status))
        log.info("forwarding ticks to %s", ", ".join(sink.name for sink in sinks))
        await _Forwarder(sinks, status, reporter).run(sources, stop)


class _Forwarder:
    """Passes every source's ticks to every sink."""

    def __init__(self, sinks: Sequence[KafkaSink], status: Status, reporter: Reporter) -> None:
        self._sinks, self._status, self._reporter = sinks, status, reporter
        self._sending = asyncio.Lock()

    async def run(self, sources: Sequence[Source], stop: asyncio.Event) -> None:
        stopping = asyncio.create_task(stop.wait())
        supervisor = Supervisor(sources, lambda reject: self._reporter.reject(reject, time.time_ns()))
        tasks = {asyncio.create_task(self._take(source, supervisor)) for source in sources}
        try:
            while tasks and not stop.is_set():
                done, _ = await asyncio.wait({stopping, *tasks}, return_when=asyncio.FIRST_COMPLETED)
                tasks -= done
                for task in done:
                    task.result()
            try:
                await asyncio.wait_for(self._sending.acquire(), DRAIN_PATIENCE_SECONDS)
            except TimeoutError:
                raise ConnectorError("stopped before the brokers had confirmed the last ticks") from None
            if not tasks:
                supervisor.raise_fault()
        finally:
            for task in (stopping, *tasks):
                task.cancel()
            await asyncio.gather(stopping, *tasks, return_exceptions=True)

    async def _take(self, source: Source, supervisor: Supervisor) -> None:
        async with contextlib.aclosing(supervisor.groups(source)) as groups:
            async for group in groups:
                arrival, observations = time.perf_counter(), list(self._observations(source, group))
                async with self._sending:
                    for sink in self._sinks:
                        with sink.link.waiting():
                            await sink.send_ticks(observations)
                    for batch in group:
                        if batch.acknowledge:
                            batch.acknowledge()
                self._status.ticks += len(observations)
                self._status.latency.observe(time.perf_counter() - arrival)
                self._reporter.catch_up(time.time_ns())

    def _observations(self, source: Source, group: Sequence[Batch]) -> Iterator[Observation]:
        for item in (item for batch in group for item in batch.items):
            if isinstance(item, Reject):
                self._reporter.reject(item, time.time_ns())
            elif isinstance(item, Observation):
                yield from self._present([item])
            elif isinstance(item, Ticks) and item.timed:
                yield from self._present(item.observations())
            elif not isinstance(item, Rereading | Readjusted):  # no tick message can say these
                raise InputError(f"{source.name}: only prices and log-returns with times can be forwarded")

    def _present(self, observations: Iterable[Observation]) -> Iterator[Observation]:
        """A tick message can't say that a value is missing."""
        for observation in observations:
            if not math.isnan(observation.value):
                yield observation
            elif observation.kind == "log_return":
                detail = "a log-return is missing, so the next will be taken to cover its time too"
                self._reporter.reject(Reject(observation.symbol, "bad_value", detail), time.time_ns())
