"""MQTT over a WebSocket.

paho has its own, but that knows no proxy variables and loses a packet that the socket takes only in part.
"""

import asyncio
import contextlib
import socket

import aiohttp
from yarl import URL

from regime_connectors.mqtt.address import MqttAddress
from regime_connectors.mqtt.failures import LinkLost, untrusted
from regime_connectors.proxies import describe_failure, new_session

_CHUNK = 2**15
_CLOSING_SECONDS = 1.0


class WebSocketTunnel:
    """Carries bytes between a broker's WebSocket and a local socket, until either ends."""

    def __init__(self, address: MqttAddress) -> None:
        self._address = address
        self._resources = contextlib.AsyncExitStack()

    async def open(self) -> socket.socket:
        """The socket to speak MQTT on. Call `close` even if this fails."""
        address = self._address
        url = URL(f"{address.scheme}://{address.place}{address.websocket_path}")
        session = await self._resources.enter_async_context(new_session(url))
        try:
            far = await session.ws_connect(
                url,
                protocols=["mqtt"],
                ssl=address.tls or True,
                max_msg_size=0,  # MQTT's own limits apply
                timeout=aiohttp.ClientWSTimeout(ws_close=_CLOSING_SECONDS),
            )
        except aiohttp.ClientConnectorCertificateError as error:
            raise untrusted(address, str(error.certificate_error)) from None
        except aiohttp.WSServerHandshakeError as error:
            raise LinkLost(f"no WebSocket at {url.path} (HTTP {error.status}); is path= right?") from None
        except (aiohttp.ClientError, OSError) as error:
            raise LinkLost(describe_failure(error)) from None
        self._resources.push_async_callback(far.close)
        near, given = socket.socketpair()
        near.setblocking(False)
        self._resources.enter_context(near)
        self._resources.enter_context(given)
        pumps = asyncio.create_task(_pump_out(near, far)), asyncio.create_task(_pump_in(far, near))
        self._resources.push_async_callback(_stop, *pumps)
        return given

    async def close(self) -> None:
        await self._resources.aclose()


async def _pump_out(near: socket.socket, far: aiohttp.ClientWebSocketResponse) -> None:
    with contextlib.suppress(aiohttp.ClientError, OSError):
        while data := await asyncio.get_running_loop().sock_recv(near, _CHUNK):
            await far.send_bytes(data)


async def _pump_in(far: aiohttp.ClientWebSocketResponse, near: socket.socket) -> None:
    with contextlib.suppress(aiohttp.ClientError, OSError):
        async for message in far:
            if message.type is aiohttp.WSMsgType.BINARY:
                await asyncio.get_running_loop().sock_sendall(near, message.data)
    with contextlib.suppress(OSError):
        near.shutdown(socket.SHUT_WR)


async def _stop(outward: asyncio.Task[None], inward: asyncio.Task[None]) -> None:
    try:
        # The last acknowledgements and the goodbye may still be on their way out.
        await asyncio.wait([outward], timeout=_CLOSING_SECONDS)
    finally:
        outward.cancel()
        inward.cancel()
        await asyncio.gather(outward, inward, return_exceptions=True)
