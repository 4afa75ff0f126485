"""A subscription that outlives its connections, and leaves acknowledgement to its user."""

import asyncio
import contextlib
import os
from collections import deque
from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

from regime_connectors.errors import ConnectorError
from regime_connectors.mqtt.address import MqttAddress
from regime_connectors.mqtt.connection import MqttConnection
from regime_connectors.mqtt.failures import LinkLost
from regime_connectors.mqtt.reconnecting import Dialler, stay_connected
from regime_connectors.streams import Link

# QoS 1 messages are bounded by the broker's window. These bound the QoS 0 ones, which nothing holds back.
MAX_WAITING = 20_000
MAX_WAITING_BYTES = 32 * 2**20
_GROUP = 200
_GROUP_BYTES = 2**16


class Delivery(NamedTuple):
    """One message as the broker sent it."""

    topic: str
    payload: bytes
    retained: bool
    redelivered: bool
    packet_id: int  # 0 at QoS 0
    acknowledge: Callable[[], None] | None


class Subscription:
    """Everything under an address's prefix.

    The broker keeps a session with an `identifier` while we are away. Unless it is to be `resumed` by a
    later run, that session starts empty and is wiped at the end. Payloads are cut one byte past `max_bytes`.
    """

    def __init__(
        self,
        address: MqttAddress,
        link: Link | None = None,
        *,
        identifier: str | None = None,
        resumed: bool = False,
        max_bytes: int = 2**20,
    ) -> None:
        self.address = address
        self.link = link or Link("source")
        self.ready = asyncio.Event()
        self._dialler = Dialler(address, identifier or f"regime-stream-{os.urandom(4).hex()}")
        self._persistent = identifier is not None
        self._temporary = self._persistent and not resumed
        self._unused = self._temporary  # until then, whatever the broker holds for us is another run's
        self._max_bytes = max_bytes
        self._waiting: deque[Delivery] = deque()
        self._waiting_bytes = 0
        self._arrived = asyncio.Event()
        self._connection: MqttConnection | None = None
        self._task: asyncio.Task[None] | None = None

    @property
    def unread_at_qos_0(self) -> int:
        return sum(delivery.acknowledge is None for delivery in self._waiting)

    async def groups(self) -> AsyncGenerator[list[Delivery], None]:
        """What has arrived, in order, a few at a time. Acknowledge each in the same order."""
        self._task = asyncio.create_task(stay_connected(self.address, self.link, self._connect, self._listen))
        self._task.add_done_callback(lambda _: self._arrived.set())
        while not self._task.done():
            if self._waiting:
                yield self._take()
                await asyncio.sleep(0)
            else:
                self._arrived.clear()
                await self._arrived.wait()
        self._task.result()

    async def close(self) -> None:
        was_up = self.link.up
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)
        if self._temporary and was_up:
            with contextlib.suppress(LinkLost, ConnectorError):
                await self._wipe_session()

    def _take(self) -> list[Delivery]:
        # paho reads one packet for each turn of the event loop, and larger groups are far cheaper.
        count = 0
        while self._connection and count < len(self._waiting) < _GROUP and self._waiting_bytes < _GROUP_BYTES:
            count = len(self._waiting)
            self._connection.read_one()
        group: list[Delivery] = []
        size = 0
        while self._waiting and len(group) < _GROUP and size < _GROUP_BYTES:
            group.append(self._waiting.popleft())
            size += len(group[-1].payload)
        self._waiting_bytes -= size
        return group

    async def _wipe_session(self) -> None:
        await (await self._dialler.dial()).close()

    async def _connect(self) -> MqttConnection:
        connection = await self._dialler.dial(persistent=self._persistent, on_message=self._receive)
        if self._unused and connection.session_present:  # a run that crashed has left it
            await connection.close()
            await self._wipe_session()
            self._unused = False
            return await self._connect()
        self._unused = False
        return connection

    async def _listen(self, connection: MqttConnection) -> None:
        self._connection = connection
        try:
            await connection.subscribe(f"{self.address.prefix}/#")
            self.link.up, self.link.problem = True, ""
            self.ready.set()
            await asyncio.wait([connection.lost])
        finally:
            self._connection = None
        raise LinkLost("the connection was lost")

    def _receive(self, connection: MqttConnection, message: MQTTMessage) -> None:
        if self._unused:
            return
        if not message.qos and (len(self._waiting) >= MAX_WAITING or self._waiting_bytes > MAX_WAITING_BYTES):
            self.link.dropped += 1
            return
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        payload = bytes(message.payload[: self._max_bytes + 1])
        # Bound to this connection, since a packet's number means nothing on the next.
        acknowledge = partial(connection.acknowledge, message.mid) if message.qos else None
        self._waiting.append(
            Delivery(topic, payload, bool(message.retain), bool(message.dup), message.mid, acknowledge)
        )
        self._waiting_bytes += len(payload)
        self._arrived.set()
