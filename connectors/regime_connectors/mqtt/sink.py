"""Messages to the topics `<prefix>/<symbol>/<kind>`, and the service's presence."""

import asyncio
import contextlib
import logging
import math
import os
import time
from collections.abc import Sequence
from itertools import islice

from regime_connectors.errors import ConnectorError
from regime_connectors.mqtt.address import MqttAddress
from regime_connectors.mqtt.backlog import Backlog
from regime_connectors.mqtt.connection import MqttConnection, Publication
from regime_connectors.mqtt.failures import LinkLost, NotWelcomed
from regime_connectors.mqtt.pace import Pace
from regime_connectors.mqtt.reconnecting import Dialler, stay_connected
from regime_connectors.mqtt.topics import SERVICE_LEVEL, level_of
from regime_connectors.streams import Message, Sink

log = logging.getLogger(__name__)

_PRESENCE = {True: b'{"online": true}', False: b'{"online": false}'}
_RETAINED = ("state", "status")
_FAREWELL_SECONDS = 3
_BUSY = 10  # messages in a second, from which a lost link may be the broker's way to say "too fast"
_YOUNG_SECONDS = 5.0
CALM_SECONDS = 15.0


class MqttSink(Sink):
    """Publishes at QoS 1, and gives up on a broker that takes nothing for `patience` seconds.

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
        self._dialler = Dialler(address, identifier or f"regime-stream-{os.urandom(4).hex()}")
        self._presence_topic = f"{address.prefix}/{SERVICE_LEVEL}/{level_of(service_name)}"
        self._pace = Pace(address.rate)
        self._backlog = Backlog()
        self._numbered = self._delivered = 0
        self._online: bool | None = None
        self._closing = False
        self._version5, self._has_spoken_5, self._has_switched = True, False, False
        self._maybe_too_fast = False  # whether that may be why the last connection ended
        self._failing_since: float | None = None
        self._wake = asyncio.Event()
        self._progress = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._task = asyncio.create_task(
            stay_connected(self._address, self.link, self._connect, self._work, self._patience)
        )
        self._task.add_done_callback(lambda _: self._progress.set())
        while not self.link.up:
            await self._wait_for_progress()

    async def send(self, messages: Sequence[Message]) -> None:
        self._backlog.results.extend(map(self._publication, messages, range(self._numbered, 2**63)))
        self._numbered += len(messages)
        self._wake.set()
        while self._delivered < self._numbered:
            await self._wait_for_progress()

    def announce(self, online: bool) -> None:
        self._raise_failure()
        if online != self._online:
            self._online = online
            self._wake.set()

    def remember(self, messages: Sequence[Message]) -> None:
        self._backlog.note_retained(map(self._publication, messages))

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

    def _publication(self, message: Message, number: int = 0) -> Publication:
        if message.kind == "error":
            return Publication(f"{self._presence_topic}/error", message.payload, False, number)
        topic = f"{self._address.prefix}/{level_of(message.symbol)}/{message.kind}"
        return Publication(topic, message.payload, message.kind in _RETAINED, number)

    async def _connect(self, at_once: bool = False) -> MqttConnection:
        """Version 5 says when a message is refused, where 3.1.1 acknowledges it and throws it away."""
        will = (self._presence_topic, _PRESENCE[False])
        try:
            connection = await self._dialler.dial(at_once, version5=self._version5, will=will)
        except NotWelcomed:
            if self._has_spoken_5:
                raise
            self._version5 = not self._version5
            if self._has_switched:
                raise
            self._has_switched = True
            return await self._connect(at_once=True)
        except LinkLost:
            self._maybe_too_fast = False  # the broker was really away
            raise
        self._has_spoken_5 = self._version5
        return connection

    async def _work(self, connection: MqttConnection) -> None:
        connection.lost.add_done_callback(lambda _: self._wake.set())
        opened = restore_at = time.monotonic()
        if self.link.reconnects:
            # The broker may have come back without its retained messages. One that more likely hung up on
            # our rate gets them only once, when that has stopped happening.
            self._backlog.doubt_retained()
            if self._maybe_too_fast:
                self._slow_down("the link broke while we were publishing")
                restore_at += CALM_SECONDS
        self.link.up = True
        self._progress.set()
        try:
            await self._publish_all(connection, restore_at)
        except LinkLost:
            again = self.link.reconnects and time.monotonic() - opened < _YOUNG_SECONDS
            self._maybe_too_fast = self._pace.sent_lately() >= (2 if again or self._pace.is_cut else _BUSY)
            raise
        except asyncio.CancelledError:
            await connection.abandon()  # the will says what we had no time to
            raise

    async def _publish_all(self, connection: MqttConnection, restore_at: float) -> None:
        backlog, announced = self._backlog, None
        while not connection.lost.done():
            restoring = backlog.doubted and time.monotonic() >= restore_at
            if self._online is not None and announced != self._online:
                await self._pace.allowance(1)
                presence = Publication(self._presence_topic, _PRESENCE[online := self._online], True)
                announced = announced if await self._publish(connection, [presence]) else online
            elif backlog.results and not self._closing:
                await self._publish_results(connection)
            elif restoring and not backlog.results:
                count = await self._pace.allowance(connection.window)
                sent = list(islice(backlog.doubted.values(), count))
                failed = await self._publish(connection, sent)
                backlog.note_retained(each for place, each in enumerate(sent) if place not in failed)
            elif self._closing:
                return
            else:
                self._wake.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(restore_at - time.monotonic() if backlog.doubted else None):
                        await self._wake.wait()
        raise LinkLost(self.link.problem or "the connection was lost")

    async def _publish_results(self, connection: MqttConnection) -> None:
        backlog = self._backlog
        sent = backlog.take(await self._pace.allowance(connection.window), self._pace.depth)
        backlog.settle(sent, await self._publish(connection, sent))
        delivered = backlog.results[0].number if backlog.results else self._numbered
        if newly := delivered - self._delivered:
            self._delivered, self._failing_since = delivered, None
            self.on_delivery(newly)
            self._progress.set()

    async def _publish(self, connection: MqttConnection, publications: Sequence[Publication]) -> set[int]:
        """One round. Returns the places of those that the broker did not take."""
        start, silence = time.monotonic(), self._pace.silence
        refused, unanswered, problem = await connection.publish(publications, silence)
        failed = {*refused, *unanswered}
        self._pace.note_round(
            start, len(publications), len(publications) - len(failed), bool(self._backlog.results)
        )
        if unanswered and not connection.lost.done():
            problem = f"the broker acknowledged nothing for {silence:.0f} s"
            if len(unanswered) == len(publications):
                self._pace.wait_longer()
            # MQTT lets a message be sent again only on a new connection.
            await connection.close()
        elif refused and not unanswered:
            self._slow_down(problem)
        self.link.problem = problem
        if failed:
            self._failing_since = self._failing_since or start
            if time.monotonic() - self._failing_since > self._patience:
                raise ConnectorError(f"{self.name}: {problem or 'the broker keeps hanging up'}")
        elif not self._backlog.results:
            self._failing_since = None
        return failed

    def _slow_down(self, reason: str) -> None:
        level = logging.DEBUG if self._pace.is_cut else logging.WARNING
        self._pace.slow_down()
        log.log(level, "%s: %s; slowing to %.0f messages a second", self.name, reason, self._pace.rate)
