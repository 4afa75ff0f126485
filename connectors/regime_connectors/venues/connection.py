"""The one WebSocket loop: connect, subscribe, watch for silence, and come back after a failure."""

import asyncio
import logging
import math
import time
from dataclasses import dataclass

import aiohttp
import msgspec
from aiohttp import WSMsgType
from yarl import URL

from regime_connectors.backoff import Backoff
from regime_connectors.errors import ConnectorError, Unreachable
from regime_connectors.proxies import describe_failure, new_session
from regime_connectors.streams import Link
from regime_connectors.venues.address import VenueAddress
from regime_connectors.venues.inbox import TradeInbox
from regime_connectors.venues.rest import LARGEST_BODY, http_failure
from regime_connectors.venues.venue import MALFORMED, Event, Interrupted, Send, Subscribed

log = logging.getLogger(__name__)

_POLICY_VIOLATION = 1008  # Kraken's close code for a rate limit, too


@dataclass(frozen=True)
class VenueWaits:
    """In seconds. A link must last `sound_after` to reset the waits, so even one that keeps
    flapping settles at two attempts a minute, far below any venue's limit."""

    silence: float = 10.0  # without a frame, from a venue that sends heartbeats
    ping: float = 15.0  # of quiet before we ping; the pong has half as long
    subscribe: float = 20.0
    first_wait: float = 0.5
    longest_wait: float = 60.0
    sound_after: float = 60.0
    after_policy_close: float = 5.0
    never_traded: float = 300.0


class VenueConnection:
    """Feeds an inbox from one socket after another."""

    def __init__(self, address: VenueAddress, inbox: TradeInbox, link: Link, waits: VenueWaits) -> None:
        self._address, self._venue = address, address.venue
        self._inbox, self._link, self._waits = inbox, link, waits
        self._was_up = False

    async def stay_connected(self) -> None:
        """Runs until cancelled, or until it raises what no new attempt would cure."""
        backoff = Backoff(self._waits.first_wait, self._waits.longest_wait)
        first_tried = time.monotonic()
        async with new_session(self._address.stream) as session:
            while True:
                started = time.monotonic()
                try:
                    await self._connect_and_listen(session)
                except Interrupted as error:
                    now, self._link.problem = time.monotonic(), str(error)
                    if self._link.up and now - started > self._waits.sound_after:
                        backoff.reset()
                    if not self._was_up and now - first_tried > error.patience:
                        raise Unreachable(f"{self._address}: {error}") from None
                    delay = backoff.next_delay(error.wait)
                    log.warning("%s: %s; trying again in %.1f s", self._address, error, delay)
                except ConnectorError as error:
                    raise ConnectorError(f"{self._address}: {error}") from None
                finally:
                    self._link.up = False
                await asyncio.sleep(delay)

    async def _connect_and_listen(self, session: aiohttp.ClientSession) -> None:
        url = self._address.stream
        if query := self._venue.stream_query(self._inbox.symbols):
            url = URL(f"{url}{'&' if url.query else '?'}{query}", encoded=True)
        closing = aiohttp.ClientWSTimeout(ws_close=1.0)
        try:
            async with session.ws_connect(
                url, heartbeat=self._waits.ping, max_msg_size=LARGEST_BODY, timeout=closing
            ) as socket:
                await self._listen(socket)
        except aiohttp.WSServerHandshakeError as error:
            raise self._refusal(http_failure(self._venue, error.status, error.headers or {})) from None
        except aiohttp.ClientConnectorCertificateError as error:
            raise self._refusal(
                ConnectorError(f"its certificate is not trusted: {error.certificate_error}")
            ) from None
        except (aiohttp.ClientError, OSError) as error:
            raise Interrupted(describe_failure(error)) from None

    def _refusal(self, error: Exception) -> Exception:
        """An address that has worked is right, so whatever stands in the way now may go again."""
        return Interrupted(str(error)) if self._was_up and isinstance(error, ConnectorError) else error

    async def _listen(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        clock = asyncio.get_running_loop().time
        silence = self._waits.silence if self._venue.sends_heartbeats else math.inf
        subscribe_by = clock() + self._waits.subscribe
        for event in self._venue.opening(self._inbox.symbols):
            await self._handle(event, socket)
        while True:
            deadline = clock() + silence if self._link.up else subscribe_by
            try:
                # aiohttp's own timeout would start again at each ping, though no data flows.
                async with asyncio.timeout_at(deadline if deadline < math.inf else None):
                    message = await socket.receive()
            except TimeoutError:
                reason = f"silent for {silence:g} s" if self._link.up else "no answer to our subscription"
                raise Interrupted(reason) from None
            if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                raise self._closure(message)
            try:
                for event in self._venue.decode(msgspec.json.decode(message.data), self._inbox.symbols):
                    await self._handle(event, socket)
            except MALFORMED as error:
                self._inbox.unreadable(error)

    async def _handle(self, event: Event, socket: aiohttp.ClientWebSocketResponse) -> None:
        if isinstance(event, Send):
            await socket.send_json(event.body)
        elif not isinstance(event, Subscribed):
            self._inbox.take(event)
        elif not self._link.up:
            log.info("%s: %s", self._address, "connected again" if self._was_up else "connected")
            self._link.reconnects += self._was_up
            self._link.up = self._was_up = True
            self._link.problem = ""

    def _closure(self, message: aiohttp.WSMessage) -> Exception:
        if message.type is WSMsgType.CLOSE:
            text = f"it closed the connection (code {message.data}) {message.extra or ''}".strip()
            return Interrupted(
                text, self._waits.after_policy_close if message.data == _POLICY_VIOLATION else 0
            )
        if message.type is WSMsgType.ERROR:
            return Interrupted(f"the connection failed: {message.data}")
        return Interrupted("the connection was lost")
