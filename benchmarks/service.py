"""The service with checkpoints on, beside a bare aiomqtt loop that only republishes.

Each runs in a process of its own against one Mosquitto on loopback, at QoS 1 in and out. The bare loop has
two connections, TCP_NODELAY and 100 publishes in flight.

- Rate: 10,000 single ticks over 50 symbols are sent at once, and timed until the last result arrives.
- Arrays: 500,000 ticks, in arrays of 500, go into bars of 300 ticks.
- Latency: 3,000 ticks at 500 a second, each timed from its sending to the arrival of its result.
- Memory: the service's resident size before and after 10,000 symbols, and over a million ticks with ids.
- Automatic models: 50 and then 1,000 symbols, each with a model file of its own, get 15-minute candles with highs
  and lows, beside as many on one two-state model. These go by the service's CPU time.
- Limits: 800 results of 200 symbols go to mock brokers that take 100 a second. The last 600 are timed.

Rates and latencies are the best of three rounds, in which the two take turns. Name parts to run only those:
`python -m benchmarks.service automatic limits`.
"""

import asyncio
import contextlib
import json
import logging
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from pathlib import Path

import aiomqtt
import numpy as np
import psutil

from benchmarks.measure import print_table, verdict
from benchmarks.mqtt_load import NO_DELAY, Load
from regime_stream import Model, serve
from tests.support.brokers import Mosquitto
from tests.support.candles import as_ticks, candles, fit_auto
from tests.support.limited_broker import LimitedBroker

ROUNDS = 3
MODEL = {
    "generator": [[-8000, 8000], [12000, -12000]],
    "drift": [0.1, -0.2],
    "sigma": [0.3, 1.2],
    "step": 1 / (365.25 * 86_400),
}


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


@contextlib.contextmanager
def contestant(
    port: int, folder: Path, name: str, *flags: str, model: str = "model.json"
) -> Iterator[tuple[Load, psutil.Process]]:
    url = f"mqtt://127.0.0.1:{port}/{name}"
    command = ["benchmarks.service", "republish", str(port), name]
    if name != "bare":
        command = ["regime_stream", "run", "--source", f"{url}-in", "--sink", url, "--log-level", "error"]
        command += ["--model", str(folder / model), "--state-dir", str(folder / name), *flags]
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


def beside_a_bare_loop(port: int, folder: Path) -> None:
    rates, delays = single_ticks(port, folder)
    tick_rate, growth = arrays_into_bars(port, folder)
    many = megabytes_for_symbols(port, folder)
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


def write_automatic_models(folder: Path, count: int) -> list[dict[str, object]]:
    """One fit, varied so that no two symbols can share a table. Returns later candles of its market."""
    table = candles(first="2024-01-01", last="2025-06-01")
    model, random = fit_auto(table[:6000], folder / "auto.json"), np.random.default_rng(1)
    (folder / "models").mkdir()
    for n in range(count):
        pace, size, shape = random.uniform(0.9, 1.1, 3)
        profile = replace(model.profile, day=tuple(np.power(model.profile.day, shape).tolist()))
        own = model.replace(generator=model.generator * pace, sigma=model.sigma * size, profile=profile)
        own.save(folder / "models" / f"S{n}.json")
    (folder / "two.json").write_text(json.dumps(MODEL | {"step": 1 / (365.25 * 96)}))
    print(f"An automatic model has {len(model.states)} states.")
    return as_ticks(table[6000:])


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def own_models(port: int, folder: Path, ticks: list[dict[str, object]], symbols: int) -> list[list[float]]:
    """For two states and for automatic models: ticks a second, megabytes, and seconds to start and to restart."""
    names, each = [f"S{n}" for n in range(symbols)], 10_000 // symbols
    models = {f"two{symbols}": "two.json", f"auto{symbols}": "models"}

    def seconds_for(load: Load, process: psutil.Process, first: int, count: int, results: int) -> float:
        packets = [load.message(name, tick) for tick in ticks[first : first + count] for name in names]
        before = cpu_seconds(process)
        load.burst(packets, results * symbols)
        return cpu_seconds(process) - before

    figures = [[0.0] * 4 for _ in models]
    with contextlib.ExitStack() as stack:
        runs = [stack.enter_context(contestant(port, folder, n, model=m)) for n, m in models.items()]
        for row, (load, process) in zip(figures, runs, strict=True):
            row[2] = cpu_seconds(process) + seconds_for(load, process, 0, 2, 1)
        for first in range(2, 2 + ROUNDS * each, each):
            for row, (load, process) in zip(figures, runs, strict=True):
                row[0] = max(row[0], each * symbols / seconds_for(load, process, first, each, each))
                row[1] = process.memory_info().rss / 1e6
        for _, process in runs:
            process.terminate()
            process.wait()
    for row, (name, model) in zip(figures, models.items(), strict=True):
        # Under new topics, or the retained messages would pass for results.
        again = (folder / name).rename(folder / f"re{name}").name
        with contestant(port, folder, again, model=model) as (load, process):
            row[3] = cpu_seconds(process) + seconds_for(load, process, 2 + ROUNDS * each, 1, 1)
    return figures


def automatic_models(port: int, folder: Path) -> None:
    ticks, rows = write_automatic_models(folder, 1000), []
    for symbols in (50, 1000):
        two, auto = own_models(port, folder, ticks, symbols)
        share = auto[0] / two[0]
        measures = [
            ("ticks a second", 0, f"{share:.0%}", "at least 50%", verdict(share >= 0.5)),
            ("MB in all", 0, "", "under 1,000", verdict(auto[1] < 1000)),
            ("seconds to a result for every symbol", 1, "", "", ""),
            ("the same after a restart", 1, "", "", ""),
        ]
        rows += [
            (f"{symbols:,}", measure, f"{ours:,.{digits}f}", f"{plain:,.{digits}f}", *rest)
            for (measure, digits, *rest), ours, plain in zip(measures, auto, two, strict=True)
        ]
    print_table(
        "A model of its own for each symbol, by CPU time",
        ["symbols", "measure", "automatic", "two states", "comparison", "target", ""],
        rows,
    )


async def at_a_limit(manner: str, burst: int | None) -> tuple[object, ...]:
    async def ticks() -> AsyncIterator[list[dict[str, object]]]:
        for second in range(5):
            yield [{"symbol": f"S{n}", "time": 1.7e9 + second, "price": 100} for n in range(200)]

    async with LimitedBroker(manner, 100, burst) as broker:
        await serve(ticks(), broker.url, model=Model(**MODEL))
    results = [payload for _, topic, payload in broker.taken if topic.endswith("/state")]
    rate = 599 / (broker.taken[-1][0] - broker.taken[-600][0])
    met = len(set(results)) == 800 and rate >= 50
    counted = "a bucket" if burst else "the last second"
    return manner, counted, len(set(results)), len(results) - len(set(results)), f"{rate:.0f}", verdict(met)


def limited_brokers(*_: object) -> None:
    logging.getLogger("regime_connectors").setLevel(logging.ERROR)
    print_table(
        "Mock brokers that take 100 messages a second; all 800 must arrive, at 50 a second or more",
        ["past that they", "counting by", "results", "repeats", "messages a second", ""],
        (asyncio.run(at_a_limit(m, b)) for m in ("refuse", "drop", "disconnect") for b in (None, 100)),
    )


PARTS = {"bare": beside_a_bare_loop, "automatic": automatic_models, "limits": limited_brokers}


def main(parts: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
        (folder / "model.json").write_text(json.dumps(MODEL))
        for part in parts or PARTS:
            PARTS[part](broker.port, folder)


if __name__ == "__main__":
    if sys.argv[1:2] == ["republish"]:
        asyncio.run(republish(int(sys.argv[2]), sys.argv[3]))
    else:
        main(sys.argv[1:])
