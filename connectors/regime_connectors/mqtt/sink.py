"""Messages to the topics `<prefix>/<symbol>/<kind>`, and the service's presence."""

import asyncio
import contextlib
import math
import os
from collections import deque
from collections.abc import Sequence
from itertools import islice

from regime_connectors.errors import ConnectorError
from regime_connectors.mqtt.address import MqttAddress
from regime_connectors.mqtt.connection import LinkLost, MqttConnection, NotWelcomed, Publication
from regime_connectors.mqtt.reconnecting import stay_connected
from regime_connectors.mqtt.topics import SERVICE_LEVEL, level_of
from regime_connectors.streams import Message, Sink

_PRESENCE = {True: b'{"online": true}', False: b'{"online": false}'}
_RETAINED = ("state", "status")
_FAREWELL_SECONDS = 3


class MqttSink(Sink):
    """Publishes at QoS 1, and gives up on a broker that stays away for `patience` seconds.

    Under an earlier run's `identifier`, the broker ends that run's connection at once. Otherwise it may
    notice the loss only later, and publish that will over our `online: true`.
    """

    def __init__(
        self,
        address: MqttAddress,
        service_name: str,
        patience: float = math.inf,
        identifier: str | None = None,
    ) -> None:
        super().__init__(str(address))
        self._address = address
        self._patience = patience
        self._identifier = identifier or f"regime-stream-{os.urandom(4).hex()}"
        self._presence_topic = f"{address.prefix}/{SERVICE_LEVEL}/{level_of(service_name)}"
        self._online: bool | None = None
        self._closing = False
        self._unsent: deque[Publication] = deque()
        self._retained: dict[str, bytes] = {}
        self._wake = asyncio.Event()
        self._progress = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._task = asyncio.create_task(
            stay_connected(self._address, self.link, self._connect, self._publish, self._patience)
        )
        self._task.add_done_callback(lambda _: self._progress.set())
        while not self.link.up:
            await self._wait_for_progress()

    async def send(self, messages: Sequence[Message]) -> None:
        self._unsent.extend(map(self._publication, messages))
        self._wake.set()
        while self._unsent:
            await self._wait_for_progress()

    def announce(self, online: bool) -> None:
        self._raise_failure()
        if online != self._online:
            self._online = online
            self._wake.set()

    def remember(self, messages: Sequence[Message]) -> None:
        self._note_retained([self._publication(message) for message in messages])

    async def close(self) -> None:
        if not self._task:
            return
        self._online, self._closing = False, True
        self._wake.set()
        if self.link.up:
            await asyncio.wait([self._task], timeout=_FAREWELL_SECONDS)
        self._task.cancel()
        await asyncio.gather(self._task, return_exceptions=True)

    def _raise_failure(self) -> None:
        if self._task and self._task.done():
            self._task.result()
            raise ConnectorError(f"{self.name}: closed")

    async def _wait_for_progress(self) -> None:
        self._raise_failure()
        self._progress.clear()
        await self._progress.wait()

    def _publication(self, message: Message) -> Publication:
        if message.kind == "error":
            return f"{self._presence_topic}/error", message.payload, False
        topic = f"{self._address.prefix}/{level_of(message.symbol)}/{message.kind}"
        return topic, message.payload, message.kind in _RETAINED

    def _note_retained(self, publications: Sequence[Publication]) -> None:
        self._retained.update((topic, payload) for topic, payload, retain in publications if retain)

    async def _connect(self) -> MqttConnection:
        will = (self._presence_topic, _PRESENCE[False])
        # Version 5 says when a message is refused, where 3.1.1 acknowledges it and throws it away.
        with contextlib.suppress(NotWelcomed):
            connection = MqttConnection(self._address, self._identifier, version5=True, will=will)
            await connection.open()
            return connection
        connection = MqttConnection(self._address, self._identifier, will=will)
        await connection.open()
        return connection

    async def _publish(self, connection: MqttConnection) -> None:
        connection.lost.add_done_callback(lambda _: self._wake.set())
        if self.link.reconnects:
            # The broker may have come back without its retained messages.
            retained = ((topic, payload, True) for topic, payload in list(self._retained.items()))
            while window := list(islice(retained, connection.window)):
                await connection.publish(window)
        self.link.up = True
        self._progress.set()
        announced = None
        while not connection.lost.done():
            if self._online is not None and announced != self._online:
                announced = self._online
                await connection.publish([(self._presence_topic, _PRESENCE[announced], True)])
            elif self._closing:
                return
            elif self._unsent:
                window = list(islice(self._unsent, connection.window))
                await connection.publish(window)
                self._note_retained([self._unsent.popleft() for _ in window])
                self._progress.set()
            else:
                self._wake.clear()
                await self._wake.wait()
        raise LinkLost("the connection was lost")
