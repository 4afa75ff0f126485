"""Ticks a second through one Kafka worker and two, beside a Quix application that only counts.

The counter has the worker's engine settings. It parses each record's JSON, adds to a count for each symbol in
the state store, and writes nothing. The workers are the real command, with one two-state model.

Workers are paused while a backlog is written to a Tansu broker on loopback, and then let go. Each partition's
backlog begins and ends with a marker that workers answer on the error topic, and the rate is the ticks over the
time between the first answer and the last. The best of two rounds counts. The broker shares the machine, so
two workers need three cores to show what they can do. Needs the extra `test`.
"""

import contextlib
import math
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import confluent_kafka
import msgspec
import numpy as np

from benchmarks.measure import print_table, verdict
from regime_connectors.encoding import format_time
from regime_stream import Model
from regime_stream.cluster.application import make_application
from tests.support.kafka import Tansu
from tests.support.waiting import wait_until

PARTITIONS, SYMBOLS, ROUNDS = 4, 200, 2
TARGET = 0.5
SIZED_FOR = 1_000_000  # ticks a second
HEADROOM = 2
MARKER = b"0"
OPTIONS = {"heartbeat.interval.ms": "500", "fetch.wait.max.ms": "50"}


class Load(NamedTuple):
    name: str
    bar: str | None
    ticks: int
    ticks_a_record: int = 1


EACH = Load("single ticks, a result for each", None, 30_000)
BARS = Load("single ticks into 1min bars", "1min", 40_000)
ARRAYS = Load("arrays of 100 into 1min bars", "1min", 400_000, 100)


def count(servers: str, folder: str) -> None:
    """The peer, run as a process of its own."""
    app = make_application(servers, OPTIONS, Path(folder))
    frame, answers = app.dataframe(app.topic("ticks")), app.topic("regime.error")

    def tally(value: Any, state: Any) -> bool:
        state.set("count", state.get("count", 0) + 1)
        return value == 0

    # An answer would otherwise keep the timestamp of its marker.
    frame.filter(tally, stateful=True).set_timestamp(lambda *_: time.time_ns() // 10**6).to_topic(answers)
    app.run()


class Bench:
    """One broker, with some workers of one kind."""

    def __init__(self, broker: Tansu, processes: list[subprocess.Popen[bytes]]) -> None:
        self._processes = processes
        self._producer = confluent_kafka.Producer(
            broker.settings | {"linger.ms": 50, "enable.idempotence": True}
        )
        self._answers = confluent_kafka.Consumer(broker.settings | {"group.id": "bench"})
        self._answers.assign([confluent_kafka.TopicPartition("regime.error", 0, 0)])
        self._random = np.random.default_rng(1)
        self._clock = 1_600_000_000 * 10**9

    def rate(self, load: Load) -> float:
        records = list(self._records(load))
        self._signal(signal.SIGSTOP)
        self._mark()
        for number, key, body in records:
            self._producer.produce("ticks", body, key, partition=number % PARTITIONS)
        self._mark()
        self._signal(signal.SIGCONT)
        answers: list[Any] = []
        while len(answers) < 2 * PARTITIONS:
            assert all(process.poll() is None for process in self._processes), "a worker has ended"
            answers += self._answers.consume(2 * PARTITIONS, 0.5)
        times = [answer.timestamp()[1] / 1000 for answer in answers]
        return load.ticks / max(max(times) - min(times), 1e-3)

    def _records(self, load: Load) -> Iterator[tuple[int, str, bytes]]:
        """Each symbol ticks ten times a second."""
        for _ in range(load.ticks // SYMBOLS // load.ticks_a_record):
            stamps = [format_time(self._clock + n * 10**8) for n in range(load.ticks_a_record)]
            self._clock += load.ticks_a_record * 10**8
            prices = 100 + self._random.normal(0, 0.002, (SYMBOLS, len(stamps))).round(4)
            for number, row in enumerate(prices.tolist()):
                ticks = [{"time": stamp, "price": price} for stamp, price in zip(stamps, row, strict=True)]
                yield (
                    number,
                    f"S{number}",
                    msgspec.json.encode(ticks if len(ticks) > 1 else ticks[0]),
                )

    def _mark(self) -> None:
        for number in range(PARTITIONS):
            self._producer.produce("ticks", MARKER, f"marker-{number}", partition=number)
        self._producer.flush()

    def _signal(self, number: int) -> None:
        for process in self._processes:
            process.send_signal(number)


def measure(counter: bool, workers: int, loads: list[Load], model: Path) -> dict[Load, float]:
    with Tansu() as broker, contextlib.ExitStack() as stack:
        broker.create("ticks", "regime", partitions=PARTITIONS)
        broker.create("regime.change", "regime.status", "regime.error")
        options = [f"--kafka-option={key}={value}" for key, value in OPTIONS.items()]
        command = ["regime_stream", "cluster", "--broker", broker.address, "--model", str(model), *options]
        command += ["--bar", loads[0].bar or "none"]
        folders = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in range(workers)]
        processes = []
        for folder in folders:
            ours = [*command, "--state-dir", folder, "--log-level=error"]
            words = ["benchmarks.cluster", broker.address, folder] if counter else ours
            processes.append(subprocess.Popen([sys.executable, "-m", *words]))
            stack.callback(processes[-1].wait)
            stack.callback(processes[-1].kill)
        # A worker opens a RocksDB store for each partition that it is given.
        wait_until(
            lambda: all(any(Path(f).rglob("CURRENT")) for f in folders), "each worker to have partitions"
        )
        bench, rates = Bench(broker, processes), {}
        for load in loads:
            bench.rate(load._replace(ticks=5 * SYMBOLS * load.ticks_a_record))  # builds the tables
            rates[load] = max(bench.rate(load) for _ in range(ROUNDS))
        return rates


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.json")
        Model([[-500, 500], [1000, -1000]], [0.1, -0.2], [0.3, 0.9]).save(model)
        counted, ours = {}, {}
        for workers in (1, 2):
            counted[workers] = measure(True, workers, [BARS], model)[BARS]
            ours[workers] = measure(False, workers, [EACH], model) | measure(
                False, workers, [BARS, ARRAYS], model
            )
    rows = []
    for workers, rates in ours.items():
        for load, rate in rates.items():
            ratio = rate / counted[workers]
            figures = (f"{rate:,.0f}", f"{counted[workers]:,.0f}", f"{ratio:.2f}")
            rows.append((load.name, workers, *figures, TARGET, verdict(ratio >= TARGET)))
    header = ("load", "workers", "ticks/s", "counter, single ticks/s", "ratio", "target", "")
    print_table("Kafka workers", header, rows)
    print_table(
        f"Estimate: workers for {SIZED_FOR:,} ticks a second, each at most half busy",
        ("load", "one worker, ticks/s", "workers"),
        [
            (load.name, f"{rate:,.0f}", math.ceil(HEADROOM * SIZED_FOR / rate))
            for load, rate in ours[1].items()
        ],
    )


if __name__ == "__main__":
    count(*sys.argv[1:]) if sys.argv[1:] else main()
