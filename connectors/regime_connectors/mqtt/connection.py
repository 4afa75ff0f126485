"""One connection to a broker."""

import asyncio
import contextlib
import logging
import re
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.client import MQTTMessage

from regime_connectors.errors import ConnectorError
from regime_connectors.mqtt.address import MqttAddress
from regime_connectors.mqtt.failures import LinkLost, NotWelcomed, untrusted
from regime_connectors.mqtt.internals import ExposedClient

KEEPALIVE_SECONDS = 15
_WINDOW = 500
_BAD_CREDENTIALS, _NOT_AUTHORISED, _BANNED = 134, 135, 138
_CERTIFICATE_TROUBLE = re.compile("CERTIFICATE|UNKNOWN_CA")

# Failures are reported once, by whoever catches them.
_unheard = logging.Logger(__name__, logging.CRITICAL)


class Publication(NamedTuple):
    """A message for a topic. `number` is its place among the results, if it is one."""

    topic: str
    payload: bytes
    retain: bool
    number: int = 0


class Verdicts(NamedTuple):
    """What came of publishing. `refused` and `unanswered` are places in the list that was sent."""

    refused: list[int]
    unanswered: list[int]
    refusal: str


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
        on_message: Callable[["MqttConnection", MQTTMessage], None] | None = None,
    ) -> None:
        self._address = address
        self._loop = asyncio.get_running_loop()
        direct = not address.websocket_path
        self._client = ExposedClient(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls if direct else None,
            identifier=identifier,
            protocol=aiomqtt.ProtocolVersion.V5 if version5 else aiomqtt.ProtocolVersion.V311,
            clean_session=None if version5 else not persistent,
            will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
            keepalive=KEEPALIVE_SECONDS,
            max_inflight_messages=0,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)] if direct else [],
            logger=_unheard,
        )
        self._paho = paho = self._client.paho
        paho.disable_logger()
        paho.manual_ack_set(True)
        paho.on_publish = self._on_publish
        paho.on_log = self._on_log
        if on_message:
            paho.on_message = lambda _client, _data, message: on_message(self, message)
        self.lost = self._client.ended
        self.lost.add_done_callback(self._on_lost)
        self._tunnel = contextlib.AsyncExitStack()
        self._last_error = ""
        self._unanswered: dict[int, int] = {}  # packet numbers, and their places
        self._refusals: dict[int, Any] = {}  # places, and their reason codes
        self._last_answer = 0.0
        self._settled = asyncio.Event()
        self._flush_due = False

    @property
    def window(self) -> int:
        """How many publications may await acknowledgement."""
        return min(_WINDOW, self._client.receive_maximum)

    @property
    def session_present(self) -> bool:
        return self._client.session_present

    async def open(self) -> None:
        try:
            if self._address.websocket_path:
                from regime_connectors.mqtt.tunnel import WebSocketTunnel  # aiohttp is slow to import

                tunnel = WebSocketTunnel(self._address)
                self._tunnel.push_async_callback(tunnel.close)
                self._client.talk_through(await tunnel.open())
            await self._client.__aenter__()
        except BaseException as error:
            await self.abandon()
            if isinstance(error, aiomqtt.MqttError):
                raise self._explain(error) from None
            raise
        self._paho.on_log = None
        self._paho.on_socket_register_write = self._flush_soon

    async def close(self) -> None:
        """Say goodbye if the broker is still there, which cancels the will."""
        self._client.timeout = 1
        try:
            with contextlib.suppress(aiomqtt.MqttError, OSError):
                await self._client.__aexit__(None, None, None)
        finally:
            await self.abandon()

    async def abandon(self) -> None:
        """Leave without a goodbye, so that the broker publishes the will."""
        self._client.abandon()
        await self._tunnel.aclose()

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

    async def publish(self, publications: Sequence[Publication], silence: float) -> Verdicts:
        """Send up to `window` messages at QoS 1, and wait for the broker's answers.

        The wait ends early if the link is lost, or `silence` seconds pass without any answer.
        """
        self._flush_due, self._refusals = True, {}
        self._unanswered = {
            self._paho.publish(topic, payload, 1, retain).mid: place
            for place, (topic, payload, retain, _) in enumerate(publications)
        }
        self._settled.clear()
        self._flush()
        self._last_answer = time.monotonic()
        while self._unanswered and not self.lost.done():
            if (wait := self._last_answer + silence - time.monotonic()) <= 0:
                break
            timer = self._loop.call_later(wait, self._settled.set)
            await self._settled.wait()
            timer.cancel()
            self._settled.clear()
        refusal = ""
        for place, code in self._refusals.items():
            topic = publications[place].topic
            if code.value == _NOT_AUTHORISED:
                raise ConnectorError(f"{self._address}: this user may not publish on {topic}")
            refusal = refusal or f"the broker refused a message on {topic}: {code}"
        return Verdicts(list(self._refusals), list(self._unanswered.values()), refusal)

    def _flush_soon(self, *_: Any) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flush_due = False
        self._paho.loop_write()
        if self._paho.want_write() and (link := self._paho.socket()):
            self._loop.add_writer(link.fileno(), self._flush)

    def _explain(self, error: aiomqtt.MqttError) -> Exception:
        code = getattr(getattr(error, "rc", None), "value", None)
        if code in (_BAD_CREDENTIALS, _NOT_AUTHORISED, _BANNED):
            who = "this user and password" if self._address.username else "a client with no user and password"
            return ConnectorError(f"{self._address}: the broker refused {who}")
        cause = self._last_error or str(error).removeprefix("[code:None] ")
        if _CERTIFICATE_TROUBLE.search(cause):
            return untrusted(self._address, cause)
        return (NotWelcomed if isinstance(error, aiomqtt.MqttCodeError) else LinkLost)(cause)

    def _on_log(self, _client: Any, _data: Any, _level: int, text: str) -> None:
        # paho tells of a TLS alert nowhere else.
        if text.startswith("failed to"):
            self._last_error = text.partition(": ")[2]

    def _on_lost(self, lost: asyncio.Future[None]) -> None:
        if not lost.cancelled():
            lost.exception()
        self._settled.set()

    def _on_publish(self, _client: Any, _data: Any, packet_id: int, code: Any, _properties: Any) -> None:
        self._last_answer = time.monotonic()
        place = self._unanswered.pop(packet_id, None)
        if place is not None and code.is_failure:
            self._refusals[place] = code
        if not self._unanswered:
            self._settled.set()
