"""The one loop that keeps a connection to a broker up."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any

from regime_connectors.backoff import Backoff
from regime_connectors.errors import ConnectorError, Unreachable
from regime_connectors.mqtt.address import MqttAddress
from regime_connectors.mqtt.connection import MqttConnection
from regime_connectors.mqtt.failures import LinkLost, NotWelcomed
from regime_connectors.streams import Link

log = logging.getLogger(__name__)

# A broker that has never answered is more likely a wrong address than an outage.
FIRST_PATIENCE_SECONDS = 5.0
# A broker that has let us in may refuse the same password while its own user store is away.
REFUSAL_PATIENCE_SECONDS = 300.0
_SOUND_AFTER_SECONDS = 5.0
# AWS IoT takes one CONNECT a second from a client id.
CONNECT_GAP_SECONDS = 1.0


class Dialler:
    """Opens connections under one client id, never two in quick succession."""

    def __init__(self, address: MqttAddress, identifier: str) -> None:
        self._address, self._identifier = address, identifier
        self._last_answer = -math.inf

    async def dial(self, at_once: bool = False, **options: Any) -> MqttConnection:
        if not at_once:
            await asyncio.sleep(max(0, self._last_answer + CONNECT_GAP_SECONDS - time.monotonic()))
        connection = MqttConnection(self._address, self._identifier, **options)
        try:
            await connection.open()
        except NotWelcomed:
            self._last_answer = time.monotonic()
            raise
        self._last_answer = time.monotonic()
        return connection


async def stay_connected(
    address: MqttAddress,
    link: Link,
    connect: Callable[[], Awaitable[MqttConnection]],
    work: Callable[[MqttConnection], Awaitable[None]],
    patience: float = math.inf,
) -> None:
    """Run `work` on one connection after another, until it returns or an outage outlasts `patience` seconds.

    `work` sets `link.up` once it is ready, and raises LinkLost to be given a new connection.
    """
    backoff = Backoff(first=0.2, longest=5.0)
    deadline = time.monotonic() + min(patience, FIRST_PATIENCE_SECONDS)
    was_up, trusted_until = False, -math.inf
    while True:
        started = time.monotonic()
        connection = None
        try:
            try:
                connection = await connect()
            except ConnectorError as error:
                if time.monotonic() > trusted_until:
                    raise
                raise LinkLost(str(error).removeprefix(f"{address}: ")) from None
            if was_up:
                link.reconnects += 1
                log.info("%s: connected again", address)
            return await work(connection)
        except LinkLost as error:
            now, link.problem = time.monotonic(), str(error)
            if link.up:
                was_up, deadline, trusted_until = True, now + patience, now + REFUSAL_PATIENCE_SECONDS
                log.warning("%s: %s; reconnecting", address, error)
                if now - started > _SOUND_AFTER_SECONDS:
                    backoff.reset()
            elif now >= deadline:
                raise Unreachable(f"{address}: can't reach the broker: {error}") from None
        finally:
            link.up = False
            if connection:
                await connection.close()
        await backoff.wait()
