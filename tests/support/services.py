"""A service to test: in this process, in a process of its own, and what it ought to say."""

import asyncio
import contextlib
import json

import numpy as np

from regime_connectors.records import Observation
from regime_connectors.streams import Batch, Sink, Source
from regime_stream import Model, RegimeFilter
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.service.assembly import run_service
from regime_stream.service.endpoints import Endpoints
from regime_stream.service.settings import ServiceSettings
from regime_stream.tracking.settings import TrackerSettings
from tests.support.waiting import until

START = 1_600_000_020  # a whole minute
MINUTE_YEARS = 60 / (365.25 * 86_400)
MODEL = Model(
    [[-8000, 8000], [12000, -12000]], [0.1, -0.2], [0.3, 1.2], states=["calm", "turbulent"], step=MINUTE_YEARS
)


def returns(count, seed=1):
    return MODEL.simulate(np.full(count, MINUTE_YEARS), seed=seed).z


def price_ticks(count, seed=1, spacing=60):
    prices = 100 * np.exp(np.cumsum(returns(count, seed)))
    return [{"time": START + spacing * n, "price": price} for n, price in enumerate(prices.tolist())]


def observations(ticks, symbol="A"):
    return [Observation(symbol, tick["time"] * 10**9, tick["price"]) for tick in ticks]


def posteriors(ticks, model=MODEL):
    """The library's numbers for price ticks a minute apart."""
    return (
        RegimeFilter(model)
        .run(np.diff(np.log([tick["price"] for tick in ticks])), MINUTE_YEARS)
        .probabilities
    )


def write_csv(path, ticks):
    path.write_text("time,price\n" + "".join(f"{tick['time']},{tick['price']!r}\n" for tick in ticks))
    return path


class Feed(Source):
    """Yields what the test puts in, and counts acknowledgements."""

    def __init__(self):
        super().__init__("feed")
        self.queue, self.sent, self.acknowledged = asyncio.Queue(), 0, 0

    def put(self, *items, **delivery):
        self.sent += 1
        self.queue.put_nowait(Batch(items, self._acknowledge, **delivery))

    async def settled(self):
        await until(lambda: self.acknowledged == self.sent)

    def _acknowledge(self):
        self.acknowledged += 1

    async def batches(self):
        self.link.up = True
        while batch := await self.queue.get():
            yield [batch]


class Collector(Sink):
    """Keeps what it is sent, unless the test has cleared `present`."""

    def __init__(self):
        super().__init__("collector")
        self.messages, self.present = [], asyncio.Event()
        self.present.set()

    async def send(self, messages):
        await self.present.wait()
        self.messages += messages

    def bodies(self, kind="state", symbol=None):
        return [json.loads(m.payload) for m in self.messages if m.kind == kind and symbol in (None, m.symbol)]

    async def wait_for(self, count, kind="state", symbol=None):
        await until(lambda: len(self.bodies(kind, symbol)) >= count)
        return self.bodies(kind, symbol)


@contextlib.asynccontextmanager
async def running(source, sink, model=MODEL, bar=None, **settings):
    """The service as a task. Yields its counters, and stops it cleanly."""
    stop, status = asyncio.Event(), Status()
    settings = ServiceSettings(tracking=TrackerSettings(bar=bar), **settings)
    try:
        async with asyncio.TaskGroup() as tasks:
            endpoints = Endpoints(source if isinstance(source, list) else [source], [sink])
            tasks.create_task(run_service(endpoints, model, settings, MonitoringSettings(), stop, status))
            await until(lambda: status.links and (isinstance(source, list) or not status.down()))
            yield status
            stop.set()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
