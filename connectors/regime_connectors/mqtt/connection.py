"""One connection to a broker. This is the only file that reaches into aiomqtt's private parts.

aiomqtt acknowledges a message before its user sees it, and spends a task on each publish. So it makes and
watches the connection, while messages go through the paho client underneath.
"""

import asyncio
import contextlib
import logging
import re
import socket
from collections.abc import Callable, Iterable
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage

from regime_connectors.errors import ConnectorError
from regime_connectors.mqtt.address import MqttAddress

KEEPALIVE_SECONDS = 15
_BAD_CREDENTIALS, _NOT_AUTHORISED, _BANNED = 134, 135, 138
_CERTIFICATE_TROUBLE = re.compile("CERTIFICATE|UNKNOWN_CA")

# Failures are reported once, by whoever catches them.
_unheard = logging.Logger(__name__, logging.CRITICAL)

Publication = tuple[str, bytes, bool]  # topic, payload, retain


class LinkLost(Exception):
    """A failure that may pass, unlike a ConnectorError."""


class NotWelcomed(LinkLost):
    """Something listens at the address, but it did not accept the connection."""


class MqttConnection:
    """Used once: open it, work, close it. It is made inside a running event loop."""

    def __init__(
        self,
        address: MqttAddress,
        identifier: str,
        *,
        persistent: bool = False,
        version5: bool = False,
        will: tuple[str, bytes] | None = None,
        on_message: Callable[[MQTTMessage], None] | None = None,
    ) -> None:
        self._address = address
        self._loop = asyncio.get_running_loop()
        self._client = aiomqtt.Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls,
            identifier=identifier,
            protocol=aiomqtt.ProtocolVersion.V5 if version5 else aiomqtt.ProtocolVersion.V311,
            clean_session=None if version5 else not persistent,
            will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
            keepalive=KEEPALIVE_SECONDS,
            max_inflight_messages=0,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_unheard,
        )
        self._paho = paho = self._client._client
        paho.disable_logger()
        paho.manual_ack_set(True)
        paho.on_connect = self._on_connect
        paho.on_disconnect = self._on_disconnect
        paho.on_publish = self._on_publish
        paho.on_log = self._on_log
        if on_message:
            paho.on_message = lambda _client, _data, message: on_message(message)
        self.window = 500  # how many publications may await acknowledgement
        self.lost = self._client._disconnected
        self.lost.add_done_callback(self._on_lost)
        self._last_error = ""
        self._unconfirmed: dict[int, str] = {}
        self._confirmed: asyncio.Future[None] | None = None
        self._flush_due = False

    async def open(self) -> None:
        try:
            await self._client.__aenter__()
        except aiomqtt.MqttError as error:
            self._abandon()
            raise self._explain(error) from None
        self._paho.on_log = None
        self._paho.on_socket_register_write = self._flush_soon

    async def close(self) -> None:
        """Say goodbye if the broker is still there, which cancels the will."""
        self._client.timeout = 1
        try:
            with contextlib.suppress(aiomqtt.MqttError, OSError):
                await self._client.__aexit__(None, None, None)
        finally:
            self._abandon()

    async def subscribe(self, topic: str) -> None:
        request: asyncio.Future[Any] = asyncio.ensure_future(self._client.subscribe(topic, qos=1))
        try:
            await asyncio.wait([request, self.lost], return_when=asyncio.FIRST_COMPLETED)
            if not request.done() or request.exception():
                raise LinkLost("the broker did not answer the subscription")
        finally:
            request.cancel()
        if any(getattr(code, "is_failure", False) for code in request.result()):
            raise ConnectorError(f"{self._address}: the broker refused a subscription to {topic}")

    def read_one(self) -> None:
        """Take a packet that has already arrived, without a turn of the event loop."""
        self._paho.loop_read()

    def acknowledge(self, packet_id: int) -> None:
        if not self.lost.done():
            self._paho.ack(packet_id, 1)

    async def publish(self, publications: Iterable[Publication]) -> None:
        """Send up to `window` messages at QoS 1, and wait until the broker has them all."""
        if self.lost.done():
            raise LinkLost("the connection was lost")
        self._flush_due = True
        for topic, payload, retain in publications:
            self._unconfirmed[self._paho.publish(topic, payload, 1, retain).mid] = topic
        self._confirmed = self._loop.create_future()
        self._flush()
        if self._unconfirmed:
            await self._confirmed

    def _flush_soon(self, *_: Any) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flush_due = False
        self._paho.loop_write()
        if self._paho.want_write() and (link := self._paho.socket()):
            self._loop.add_writer(link.fileno(), self._flush)

    def _abandon(self) -> None:
        self._paho._sock_close()

    def _explain(self, error: aiomqtt.MqttError) -> Exception:
        code = getattr(getattr(error, "rc", None), "value", None)
        if code in (_BAD_CREDENTIALS, _NOT_AUTHORISED, _BANNED):
            who = "this user and password" if self._address.username else "a client with no user and password"
            return ConnectorError(f"{self._address}: the broker refused {who}")
        cause = self._last_error or str(error)
        if _CERTIFICATE_TROUBLE.search(cause):
            return ConnectorError(f"{self._address}: a certificate was refused or is missing: {cause}")
        return (NotWelcomed if isinstance(error, aiomqtt.MqttCodeError) else LinkLost)(cause)

    def _fail_publish(self, error: Exception) -> None:
        if self._confirmed and not self._confirmed.done():
            self._confirmed.set_exception(error)

    def _on_log(self, _client: Any, _data: Any, _level: int, text: str) -> None:
        # paho tells of a TLS alert nowhere else.
        if text.startswith("failed to"):
            self._last_error = text.partition(": ")[2]

    def _on_connect(self, client: Any, data: Any, flags: Any, code: Any, properties: Any) -> None:
        self.window = min(self.window, getattr(properties, "ReceiveMaximum", self.window))
        self._client._on_connect(client, data, flags, code, properties)

    def _on_disconnect(self, client: Any, data: Any, flags: Any, code: Any, properties: Any) -> None:
        if not self._client._connected.done():
            # aiomqtt would wait out its timeout.
            cause = (
                "the connection was closed before any answer; does that port speak MQTT, with or without TLS?"
            )
            self._client._connected.set_exception(aiomqtt.MqttCodeError(None, cause))
            self._last_error = self._last_error or cause
        self._client._on_disconnect(client, data, flags, code, properties)

    def _on_lost(self, lost: asyncio.Future[None]) -> None:
        if not lost.cancelled():
            lost.exception()
        self._fail_publish(LinkLost("the connection was lost"))

    def _on_publish(self, _client: Any, _data: Any, packet_id: int, code: Any, _properties: Any) -> None:
        topic = self._unconfirmed.pop(packet_id, "")
        if code.value == _NOT_AUTHORISED:
            self._fail_publish(ConnectorError(f"{self._address}: this user may not publish on {topic}"))
        elif code.is_failure:
            self._fail_publish(LinkLost(f"the broker refused a message on {topic}: {code}"))
        elif not self._unconfirmed and self._confirmed and not self._confirmed.done():
            self._confirmed.set_result(None)
