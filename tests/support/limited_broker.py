"""A mock of a hosted MQTT broker, which takes only so many publishes a second."""

import asyncio
import contextlib
import time
from collections import deque

QUOTA_EXCEEDED = 0x97


class LimitedBroker:
    """`async with LimitedBroker("refuse") as broker`. Past `rate` it will "refuse", "drop" or "disconnect".

    The rate is counted over the last second, or with `burst` by a bucket of that many tokens. Only a broker that
    refuses speaks MQTT 5. Like AWS IoT, it turns away a client's second CONNECT within a second.
    """

    def __init__(self, manner, rate=100, burst=None, delay=0.0):
        self.manner, self.rate, self.burst, self.delay = manner, rate, burst, delay
        self.taken = []  # (time, topic, payload)
        self.retained = {}
        self.excess = self.hasty_connects = 0
        self.connects = []  # (time, client id)
        self._last_second = deque()
        self._tokens, self._filled = burst, time.monotonic()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()

    def _has_room(self):
        now = time.monotonic()
        if self.burst:
            self._tokens, self._filled = min(self.burst, self._tokens + (now - self._filled) * self.rate), now
            self._tokens -= (room := self._tokens >= 1)
            return room
        while self._last_second and self._last_second[0] <= now - 1:
            self._last_second.popleft()
        if room := len(self._last_second) < self.rate:
            self._last_second.append(now)
        return room

    async def _serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            _, body = await _packet(reader)
            if not self._welcome(body, writer):
                return
            while True:
                header, body = await _packet(reader)
                match header >> 4:
                    case 3 if not self._publish(header, body, writer):
                        return
                    case 8:
                        writer.write(b"\x90\x03" + body[:2] + b"\x01")
                    case 12:
                        writer.write(b"\xd0\x00")
                    case 14:
                        return

    def _welcome(self, body, writer):
        version5 = body[6] == 5
        if version5 and self.manner != "refuse":
            writer.write(b"\x20\x02\x00\x01")
            return False
        self._version5 = version5
        start = 11 + body[10] if version5 else 10
        client, now = body[start + 2 : start + 2 + int.from_bytes(body[start : start + 2])], time.monotonic()
        if any(client == earlier and now - then < 1 for then, earlier in self.connects):
            self.hasty_connects += 1
            return False
        self.connects.append((now, client))
        writer.write(b"\x20\x03\x00\x00\x00" if version5 else b"\x20\x02\x00\x00")
        return True

    def _publish(self, header, body, writer):
        end = 2 + int.from_bytes(body[:2])
        topic, packet_id, payload = (
            body[2:end].decode(),
            body[end : end + 2],
            body[end + 2 + self._version5 :],
        )
        if self._has_room():
            self.taken.append((time.monotonic(), topic, payload))
            if header & 1:
                self.retained[topic] = payload
            self._answer(writer, b"\x40\x02" + packet_id)
            return True
        self.excess += 1
        if self.manner == "refuse":
            self._answer(writer, b"\x40\x03" + packet_id + bytes([QUOTA_EXCEEDED]))
        return self.manner != "disconnect"

    def _answer(self, writer, packet):
        if self.delay:
            asyncio.get_running_loop().call_later(self.delay, writer.write, packet)
        else:
            writer.write(packet)


async def _packet(reader):
    header, length, shift = (await reader.readexactly(1))[0], 0, 0
    while True:
        digit = (await reader.readexactly(1))[0]
        length, shift = length | (digit & 127) << shift, shift + 7
        if digit < 128:
            return header, await reader.readexactly(length)
