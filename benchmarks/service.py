"""The service with checkpoints on, beside a bare aiomqtt loop that only republishes.

Each runs in a process of its own against one Mosquitto on loopback, at QoS 1 in and out. The bare loop has
two connections, TCP_NODELAY and 100 publishes in flight. The load comes from a client that writes ready-made
packets to a socket, so that it takes little of the machine.

- Rate: 10,000 single ticks over 50 symbols are sent at once, and timed until the last result arrives.
- Arrays: 500,000 ticks, in arrays of 500, go into bars of 300 ticks.
- Latency: 3,000 ticks at 500 a second, each timed from its sending to the arrival of its result.
- Memory: the service's resident size before and after 10,000 symbols, and over a million ticks with ids.

Rates and latencies are the best of three rounds, in which the two take turns.
"""

import asyncio
import contextlib
import json
import select
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import aiomqtt
import numpy as np
import psutil

from benchmarks.measure import print_table, verdict

ROUNDS = 3
START = np.datetime64("2024-01-01T00:00:00.000")
MODEL = {
    "generator": [[-8000, 8000], [12000, -12000]],
    "drift": [0.1, -0.2],
    "sigma": [0.3, 1.2],
    "step": 1 / (365.25 * 86_400),
}
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


async def republish(port: int, name: str) -> None:
    options = {"hostname": "127.0.0.1", "port": port, "socket_options": [NO_DELAY]}
    async with (
        aiomqtt.Client(**options) as source,
        aiomqtt.Client(**options, max_inflight_messages=100) as sink,
    ):
        sink.pending_calls_threshold = 1000
        await source.subscribe(f"{name}-in/#", qos=1)
        await sink.publish(f"{name}/_service/default", "{}", qos=1)
        window: deque[asyncio.Task[None]] = deque()
        async for message in source.messages:
            topic = f"{name}/{message.topic.value.partition('/')[2]}/state"
            window.append(asyncio.create_task(sink.publish(topic, message.payload, qos=1, retain=True)))
            while window and (window[0].done() or len(window) >= 100):
                await window.popleft()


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
        packet_id = (next(self._ids) % 65_535 + 1).to_bytes(2)
        body = json.dumps(ticks if size > 1 else ticks[0]).encode()
        return packet(0x32, text(f"{self.name}-in/{symbol}") + packet_id + body)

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


@contextlib.contextmanager
def contestant(port: int, folder: Path, name: str, *flags: str) -> Iterator[tuple[Load, psutil.Process]]:
    url = f"mqtt://127.0.0.1:{port}/{name}"
    command = ["benchmarks.service", str(port), name]
    if name != "bare":
        command = ["regime_stream", "run", "--source", f"{url}-in", "--sink", url, "--log-level", "error"]
        command += ["--model", str(folder / "model.json"), "--state-dir", str(folder / name), *flags]
    load = Load(port, name)
    with subprocess.Popen([sys.executable, "-m", *command]) as process:
        try:
            load.burst([], 1)
            yield load, psutil.Process(process.pid)
        finally:
            process.kill()


def singles(load: Load, total: int) -> list[bytes]:
    return [load.ticks(f"S{n % 50}") for n in range(total)]


def single_ticks(port: int, folder: Path) -> tuple[dict[str, float], dict[str, float]]:
    """Each one's messages a second, and its p99 latency in milliseconds."""
    with contestant(port, folder, "bare") as (bare, _), contestant(port, folder, "ours") as (ours, _):
        bare.burst(singles(bare, 1000), 1000)
        ours.burst(singles(ours, 1000), 1000 - 50)
        rates, delays = {"bare": 0.0, "ours": 0.0}, {"bare": np.inf, "ours": np.inf}
        for load in [bare, ours] * ROUNDS:
            rates[load.name] = max(rates[load.name], 10_000 / load.burst(singles(load, 10_000), 10_000))
        for load in [bare, ours] * ROUNDS:
            p99 = 1000 * np.quantile(load.latencies(singles(load, 3000), 500), 0.99)
            delays[load.name] = min(delays[load.name], p99)
    return rates, delays


def arrays(load: Load, sweeps: int, ids: bool = False) -> tuple[list[bytes], int]:
    """Each sweep is 1,500 ticks, or five bars, for each of 20 symbols. Returns the packets and the bars."""
    return [load.ticks(f"S{n % 20}", 500, ids) for n in range(60 * sweeps)], 100 * sweeps


def arrays_into_bars(port: int, folder: Path) -> tuple[float, float]:
    """Ticks a second, and the megabytes that a further million ticks add."""
    with contestant(port, folder, "bars", "--bar", "5min") as (load, process):
        packets, bars = arrays(load, 3)
        load.burst(packets, bars - 2 * 20)  # a first bar has no return, and the last is open
        rate = max(17 * 30_000 / load.burst(*arrays(load, 17)) for _ in range(ROUNDS))
        load.burst(*arrays(load, 4, ids=True))
        before = process.memory_info().rss
        for _ in range(2):
            load.burst(*arrays(load, 17, ids=True))
        return rate, (process.memory_info().rss - before) / 1e6


def megabytes_for_symbols(port: int, folder: Path) -> float:
    with contestant(port, folder, "many") as (load, process):
        load.burst([load.ticks("first", 100)], 99)
        before = process.memory_info().rss
        load.burst([load.ticks(f"S{n}", 3, ids=True) for n in range(10_000)], 20_000)
        return (process.memory_info().rss - before) / 1e6


def main() -> None:
    from tests.support.brokers import Mosquitto

    with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
        (folder / "model.json").write_text(json.dumps(MODEL))
        rates, delays = single_ticks(broker.port, folder)
        tick_rate, growth = arrays_into_bars(broker.port, folder)
        many = megabytes_for_symbols(broker.port, folder)
    bare, share, lag = f"{rates['bare']:,.0f}", rates["ours"] / rates["bare"], delays["ours"] - delays["bare"]
    times = tick_rate / rates["bare"]
    ours_p99, bare_p99 = (f"{delays[name]:.2f}" for name in ("ours", "bare"))
    rows = [
        ("messages a second", f"{rates['ours']:,.0f}", bare, f"{share:.0%}", "at least 70%", share >= 0.7),
        ("p99 latency, ms", ours_p99, bare_p99, f"{lag:+.2f}", "within 2", lag <= 2),
        (
            "ticks a second, arrays into bars",
            f"{tick_rate:,.0f}",
            bare,
            f"{times:.0f}x",
            "at least 30x",
            times >= 30,
        ),
        ("MB for 10,000 symbols", f"{many:.1f}", "", "", "under 100", many < 100),
        ("MB added by a million ticks", f"{growth:.1f}", "", "", "flat (under 5)", growth < 5),
    ]
    print_table(
        "The service, with checkpoints, through Mosquitto",
        ["measure", "service", "bare aiomqtt", "comparison", "target", ""],
        [(*row[:-1], verdict(row[-1])) for row in rows],
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        asyncio.run(republish(int(sys.argv[1]), sys.argv[2]))
    else:
        main()
