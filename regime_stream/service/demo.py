"""The example data through a service, a broker and a subscriber, all in one event loop."""

import asyncio
import logging
from collections.abc import Sequence
from pathlib import Path

from regime_connectors.errors import ConnectorError
from regime_connectors.streams import Message, Sink
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.subscriber import Subscriber
from regime_stream.service.assembly import run_service
from regime_stream.service.endpoints import Endpoints
from regime_stream.service.settings import ServiceSettings

EXAMPLE = Path(__file__).parent.parent / "example"
_EXAMPLE_SECONDS = 27.9 * 365.25 * 86_400
_CATCH_UP_SECONDS = 60


class _Tally(Sink):
    """What the subscriber must end up showing."""

    def __init__(self) -> None:
        super().__init__("the demo's tally")
        self.payloads: dict[str, bytes] = {}

    async def send(self, messages: Sequence[Message]) -> None:
        self.payloads |= {message.symbol: message.payload for message in messages if message.kind == "state"}


async def play(
    url: str, seconds: float, stay: bool, monitoring: MonitoringSettings, stop: asyncio.Event
) -> None:
    # The service's own notices would break up the table.
    for name in ("regime_stream.service", "regime_stream.engine", "regime_connectors"):
        logging.getLogger(name).setLevel(logging.WARNING)
    subscriber, over = Subscriber(url, monitoring, brief=True), asyncio.Event()
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(subscriber.run(until=over))
            await subscriber.ready.wait()
            await _replay(url, seconds, subscriber, stop)
            if stay:
                subscriber.monitor.service("demo", None)  # that it has finished is no fault
                await stop.wait()
            over.set()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def _replay(url: str, seconds: float, subscriber: Subscriber, stop: asyncio.Event) -> None:
    latest = _Tally()
    endpoints = Endpoints([EXAMPLE / "ecb_euro_rates.csv"], [url, latest], speed=_EXAMPLE_SECONDS / seconds)
    await run_service(endpoints, EXAMPLE / "models", ServiceSettings("demo"), MonitoringSettings(), stop)
    board = subscriber.board
    try:
        async with asyncio.timeout(_CATCH_UP_SECONDS):
            # Going offline is the last thing that the service says.
            while board.services.get("demo") is not False or any(
                symbol not in board.markets or board.markets[symbol].payload != payload
                for symbol, payload in latest.payloads.items()
            ):
                await asyncio.sleep(0.05)
    except TimeoutError:
        raise ConnectorError(f"{url}: the subscriber did not get the last messages") from None
