"""A subscriber that shows a broker's regime topics on standard output, and monitors them."""

import asyncio
import contextlib

from rich.console import Console

from regime_connectors.mqtt.address import parse_address
from regime_connectors.mqtt.subscription import Subscription
from regime_stream.monitoring.board import Board
from regime_stream.monitoring.inbox import Inbox
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.reading import LARGEST_MESSAGE
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.monitoring.terminal import LiveTable, PlainLines


class Subscriber:
    """`ready` is set once it has subscribed. Off a terminal, `brief` prints only a table at the end."""

    def __init__(self, url: str, settings: MonitoringSettings, *, brief: bool = False) -> None:
        address = parse_address(url, "regime")
        self._subscription = Subscription(address, max_bytes=LARGEST_MESSAGE)
        status = Status(links={str(address): self._subscription.link})
        self.monitor = Monitor(settings, status)
        self.board: Board = self.monitor.board
        self.ready = self._subscription.ready
        self._inbox = Inbox(self.monitor, status, address.prefix)
        console = Console(markup=False, highlight=False, emoji=False)
        live = console.is_terminal and not console.is_dumb_terminal and console.file.isatty()
        self._display = (
            LiveTable(console, self.monitor, str(address))
            if live
            else PlainLines(console, self.monitor, brief)
        )

    async def run(self, until: asyncio.Event) -> None:
        """Raises ConnectorError if the broker can't be reached at first, or refuses us."""
        async with self.monitor:
            tasks = [asyncio.create_task(work) for work in (self._receive(), self._draw(), until.wait())]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
                await self._subscription.close()
                self._display.finish()

    async def _receive(self) -> None:
        link = self._subscription.link
        async with contextlib.aclosing(self._subscription.groups()) as groups:
            async for group in groups:
                for delivery in group:
                    # After a reconnect, a retained message may be news that we missed.
                    quiet = delivery.retained and not link.reconnects
                    if change := self._inbox.take(delivery.topic, delivery.payload, quiet):
                        self._display.on_change(change)
                    if delivery.acknowledge:
                        delivery.acknowledge()

    async def _draw(self) -> None:
        await self.ready.wait()
        while True:
            self._display.draw()
            await asyncio.sleep(self._display.seconds_between_draws)
