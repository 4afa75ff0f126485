"""The real command and a real Mosquitto, with both cut down while ticks flow."""

import csv
import io
import json
import random
import threading
import time
from collections import defaultdict
from itertools import pairwise

import pytest
from click.testing import CliRunner

from regime_stream.cli import main
from tests.support.brokers import Client, Mosquitto
from tests.support.processes import Running
from tests.support.services import MODEL, START, price_ticks, returns
from tests.support.waiting import wait_until

COUNT, EACH_LIFE = 1300, 120


def streams():
    """Three ticks to a timestamp make the hard case for recognising repeats."""
    shared = [
        {"time": START + 20 * (n // 3), "log_return": z} for n, z in enumerate(returns(COUNT, 3).tolist())
    ]
    return {
        "PLAIN": price_ticks(COUNT, seed=1),
        "BARS": price_ticks(COUNT, seed=2, spacing=25),
        "IDS": [tick | {"id": n} for n, tick in enumerate(shared)],
        "NOIDS": shared,
    }


def filtered(folder, symbol, ticks):
    column = "price" if "price" in ticks[0] else "log_return"
    path = folder / f"{symbol}.csv"
    path.write_text(f"time,{column}\n" + "".join(f"{tick['time']},{tick[column]!r}\n" for tick in ticks))
    result = CliRunner().invoke(main, ["filter", str(path), "--model", str(folder / "models")])
    assert result.exit_code == 0, result.output
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    return rows[:-1] if symbol == "BARS" else rows  # the service can't know that the last old bar is over


class Publisher(threading.Thread):
    """Sends each stream as far as it is allowed. It pauses for the broker, so that it repeats nothing itself."""

    def __init__(self, client, ticks):
        super().__init__(daemon=True)
        self.client, self.ticks, self.allowed, self.sent = client, ticks, 0, 0
        self.turn = threading.Lock()

    def run(self):
        while self.sent < COUNT:
            time.sleep(0.001)
            with self.turn:
                if self.sent < self.allowed:
                    sends = [self.client.publish(f"ticks/{s}", t[self.sent]) for s, t in self.ticks.items()]
                    sends[-1].wait_for_publish(120)
                    self.sent += 1


def test_ten_kills_and_two_broker_restarts_lose_nothing(tmp_path):
    ticks, chance = streams(), random.Random(1)
    (tmp_path / "models").mkdir()
    for symbol in ticks:
        MODEL.replace(bar="1min" if symbol == "BARS" else None).save(tmp_path / "models" / f"{symbol}.json")
    expected = {symbol: filtered(tmp_path, symbol, ticks[symbol]) for symbol in ticks}

    with (
        Mosquitto(tmp_path) as broker,
        Client(broker.port, "regime/#") as client,
        Client(broker.port) as feed,
    ):
        arguments = ["run", "--source", f"{broker.url}/ticks", "--sink", f"{broker.url}/regime"]
        arguments += ["--model", tmp_path / "models", "--state-dir", tmp_path / "state"]
        publisher = Publisher(feed, ticks)
        publisher.start()

        def newest_seq():
            recent = (m for m in reversed(client.received[-200:]) if m.topic == "regime/PLAIN/state")
            return next((json.loads(message.payload)["seq"] for message in recent), 0)

        for life in range(10):
            with Running(tmp_path, *arguments):
                if life == 0:
                    client.wait_for("regime/_service/default")
                publisher.allowed = (life + 1) * EACH_LIFE
                target = life * EACH_LIFE + chance.randrange(10, 70)
                wait_until(lambda target=target: newest_seq() >= target, f"seq {target}")
                if life in (3, 7):
                    with publisher.turn:
                        before = feed.connections
                        broker.stop()
                        broker.start()
                        wait_until(lambda before=before: feed.connections > before)
                    if life == 3:  # the other time, it is killed while still cut off
                        wait_until(lambda target=target: newest_seq() >= target + 40, "a reconnect")

        with Running(tmp_path, *arguments) as service:
            publisher.allowed = COUNT
            wait_until(lambda: newest_seq() == COUNT - 1, "the last message")
            publisher.join()
            assert service.stop() == 0
        feed.publish("regime/end", {})
        wait_until(lambda: client.received[-1].topic == "regime/end")

    assert client.bodies("regime/_service/default")[-1] == {"online": False}
    assert not client.bodies("regime/_service/default/error")
    for symbol, rows in expected.items():
        payloads = defaultdict(set)
        for message in client.received:
            if message.topic == f"regime/{symbol}/state":
                payloads[json.loads(message.payload)["seq"]].add(message.payload)
        assert list(payloads) == list(range(1, len(rows) + 1)), "every seq, and first seen in order"
        assert all(len(copies) == 1 for copies in payloads.values()), "repeats are identical"
        states = [json.loads(copies.pop()) for copies in payloads.values()]
        assert [s["probabilities"][0] for s in states] == pytest.approx(
            [float(r["p_calm"]) for r in rows], abs=1e-9
        )
        changes = {n + 2 for n, (old, new) in enumerate(pairwise(rows)) if old["regime"] != new["regime"]}
        assert changes and {change["seq"] for change in client.bodies(f"regime/{symbol}/change")} == changes
