"""All that we use of the private parts of aiomqtt 2 and paho 2.

aiomqtt acknowledges a message before its user sees it, and spends a task on each publish. So it makes and
watches the connection, while messages go through the paho client underneath.
"""

import asyncio
import socket
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

_NO_ANSWER = "the connection was closed before any answer; does that port speak MQTT, with or without TLS?"


class ExposedClient(aiomqtt.Client):
    """A client that shows its paho client, its end, and what the broker said in its welcome."""

    session_present = False
    receive_maximum = 65_535

    @property
    def paho(self) -> paho.Client:
        return self._client

    @property
    def ended(self) -> asyncio.Future[None]:
        return self._disconnected

    def talk_through(self, link: socket.socket) -> None:
        """Use a socket that is already connected."""
        self._client._create_socket = lambda: link  # type: ignore[method-assign]

    def abandon(self) -> None:
        """Close the socket without a goodbye."""
        self._client._sock_close()
        if not self._disconnected.done():
            self._disconnected.set_result(None)

    def _on_connect(self, client: Any, data: Any, flags: Any, code: Any, properties: Any = None) -> None:
        self.session_present = flags.session_present
        self.receive_maximum = getattr(properties, "ReceiveMaximum", self.receive_maximum)
        super()._on_connect(client, data, flags, code, properties)

    def _on_disconnect(self, client: Any, data: Any, flags: Any, code: Any, properties: Any = None) -> None:
        if not self._connected.done():
            # aiomqtt would wait out its timeout.
            self._connected.set_exception(aiomqtt.MqttCodeError(None, _NO_ANSWER))
        super()._on_disconnect(client, data, flags, code, properties)
