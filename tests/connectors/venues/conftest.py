import asyncio
import dataclasses
from contextlib import aclosing

import pytest

from regime_connectors.records import Observation
from regime_connectors.streams import Reject
from regime_connectors.venues.connection import VenueWaits
from regime_connectors.venues.source import VenueSource
from tests.support.venues import ALPACA_KEYS
from tests.support.waiting import until

QUICK = VenueWaits(first_wait=0.01, longest_wait=0.05, silence=60, ping=60, subscribe=60)


class Listener:
    """Reads a source as the service would."""

    def __init__(self, address, **waits):
        self.source = VenueSource(address, dataclasses.replace(QUICK, **waits))
        self.items = []
        self.task = asyncio.create_task(self._read())

    async def _read(self):
        async with aclosing(self.source.batches()) as groups:
            async for group in groups:
                self.items += [item for batch in group for item in batch.items]

    @property
    def prices(self):
        return [item.value for item in self.items if isinstance(item, Observation)]

    @property
    def rejects(self):
        return [(item.symbol, item.cause) for item in self.items if isinstance(item, Reject)]

    async def until_price(self, price):
        await until(lambda: price in self.prices or self.task.done())
        assert not self.task.done(), self.task.exception()


@pytest.fixture(autouse=True)
def alpaca_keys(monkeypatch):
    for name, value in ALPACA_KEYS.items():
        monkeypatch.setenv(name, value)
        monkeypatch.delenv(f"{name}_FILE", raising=False)


@pytest.fixture
async def listen():
    listeners = []

    def start(address, **waits):
        listeners.append(Listener(address, **waits))
        return listeners[-1]

    yield start
    for listener in listeners:
        listener.task.cancel()
        await asyncio.gather(listener.task, return_exceptions=True)
        await listener.source.close()
