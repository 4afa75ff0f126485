"""An MQTT client that writes ready-made packets to a socket, so that it takes little of the machine."""

import json
import select
import socket
import threading
import time
from itertools import count

import numpy as np

START = np.datetime64("2024-01-01T00:00:00.000")
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def packet(header: int, body: bytes) -> bytes:
    length, size = b"", len(body)
    while size > 127:
        length, size = length + bytes([size & 127 | 128]), size >> 7
    return bytes([header]) + length + bytes([size]) + body


def text(content: str) -> bytes:
    return len(content).to_bytes(2) + content.encode()


class Load:
    """Sends ticks to one contestant, and counts its results."""

    def __init__(self, port: int, name: str) -> None:
        self.name, self._ids, self._clocks = name, count(), {}
        self._random = np.random.default_rng(1)
        self._out, self._in = (socket.create_connection(("127.0.0.1", port), timeout=120) for _ in range(2))
        for link in (self._out, self._in):
            link.setsockopt(*NO_DELAY)
            link.sendall(packet(0x10, text("MQTT") + b"\x04\x02\x00\x00" + text("")))
            link.recv(4)
        topics = text(f"{name}/+/state") + b"\x00" + text(f"{name}/_service/+") + b"\x00"
        self._in.sendall(packet(0x82, b"\x00\x01" + topics))
        self._in.recv(6)
        self._marker, self._tail = f"{name}/".encode(), b""

    def ticks(self, symbol: str, size: int = 1, ids: bool = False) -> bytes:
        """One packet with the symbol's next ticks, a second apart."""
        first, price = self._clocks.get(symbol, (0, 100.0))
        prices = (price * np.exp(np.cumsum(self._random.normal(0, 1e-4, size)))).round(4).tolist()
        self._clocks[symbol] = first + size, prices[-1]
        times = np.datetime_as_string(START + (np.arange(first, first + size) * 1000 + 500)).tolist()
        ticks = [
            {"time": f"{stamp}Z", "price": price} | ({"id": first + n} if ids else {})
            for n, (stamp, price) in enumerate(zip(times, prices, strict=True))
        ]
        return self.message(symbol, ticks if size > 1 else ticks[0])

    def message(self, symbol: str, body: object) -> bytes:
        packet_id = (next(self._ids) % 65_535 + 1).to_bytes(2)
        return packet(0x32, text(f"{self.name}-in/{symbol}") + packet_id + json.dumps(body).encode())

    def receive(self, wait: float = 120) -> int:
        """How many results one read brings."""
        ready = select.select([self._in, self._out], [], [], wait)[0]
        if not ready and wait >= 120:
            raise TimeoutError(f"{self.name} has stopped answering")
        if self._out in ready:
            self._out.recv(2**16)
        if self._in not in ready:
            return 0
        data = self._tail + self._in.recv(2**18)
        self._tail = data[1 - len(self._marker) :]
        return data.count(self._marker)

    def burst(self, packets: list[bytes], results: int) -> float:
        """Seconds until that many results have come."""
        sender = threading.Thread(target=self._out.sendall, args=(b"".join(packets),))
        start = time.perf_counter()
        sender.start()
        while results > 0:
            results -= self.receive()
        sender.join()
        return time.perf_counter() - start

    def latencies(self, packets: list[bytes], rate: float) -> np.ndarray:
        sent: list[float] = []
        arrived: list[float] = []
        start = time.perf_counter()
        while len(arrived) < len(packets):
            wait = start + len(sent) / rate - time.perf_counter() if len(sent) < len(packets) else 120
            if wait <= 0:
                sent.append(time.perf_counter())
                self._out.sendall(packets[len(sent) - 1])
            elif results := self.receive(wait):
                arrived += [time.perf_counter()] * results
        return np.subtract(arrived, sent)
