"""Real workers on a real broker."""

import contextlib
import io
import json
import re
import threading
import time
from collections import defaultdict
from urllib.request import urlopen

import numpy as np
import pandas as pd
from click.testing import CliRunner

from regime_stream import Model
from regime_stream.cli import main
from tests.support.brokers import Client, Mosquitto
from tests.support.kafka import WORKER_FLAGS, TopicReader
from tests.support.processes import Running
from tests.support.programs import free_port
from tests.support.services import MODEL, price_ticks

PARTITIONS = 4
PLAIN, BARRED = ["A", "B", "BTC/USD", "D", "E", "F"], ["G", "H", "I", "J"]


def worker(folder, broker, *arguments):
    return Running(folder, "cluster", "--broker", broker.address, *WORKER_FLAGS, *arguments)


def partitions_of(running):
    latest = re.findall(r"working on partitions (.*) of", running.log)[-1:]
    return {int(number) for text in latest for number in text.split(", ")}


@contextlib.contextmanager
def flowing(broker, ticks):
    """Sends each symbol's ticks, two to a record, for as long as the block lasts. Yields those sent."""
    sent, done = defaultdict(list), threading.Event()

    def send():
        for first in range(0, 20_000, 2):
            broker.produce("ticks", [(symbol, series[first : first + 2]) for symbol, series in ticks.items()])
            for symbol, series in ticks.items():
                sent[symbol] += series[first : first + 2]
            if done.wait(0.25):
                return

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield sent
    finally:
        done.set()
        thread.join()


def filtered(folder, sent):
    rows = [{"symbol": symbol, **tick} for symbol, series in sent.items() for tick in series]
    pd.DataFrame(rows).sort_values("time", kind="stable").to_csv(folder / "ticks.csv", index=False)
    result = CliRunner().invoke(
        main, ["filter", str(folder / "ticks.csv"), "--model", str(folder / "models")]
    )
    assert result.exit_code == 0, result.output
    table = pd.read_csv(io.StringIO(result.stdout))
    # The end of a file closes the last bar, which a stream leaves open.
    return {symbol: rows[:-1] if symbol in BARRED else rows for symbol, rows in table.groupby("symbol")}


def test_a_worker_is_killed_and_another_added(broker, tmp_path):
    (tmp_path / "models").mkdir()
    for symbol in PLAIN + BARRED:
        model = Model.from_dict(MODEL.to_dict() | ({"bar": "5min"} if symbol in BARRED else {}))
        model.save(tmp_path / "models" / f"{symbol.replace('/', '%2F')}.json")
    ticks = {symbol: price_ticks(4000, seed) for seed, symbol in enumerate(PLAIN + BARRED)}
    broker.create("ticks", "regime", partitions=PARTITIONS)
    everything = set(range(PARTITIONS))

    with contextlib.ExitStack() as stack:
        first, second = (
            stack.enter_context(worker(tmp_path, broker, "--model=models", f"--state-dir={n}")) for n in "12"
        )

        def shared_by(one, other):
            ours, theirs = partitions_of(one), partitions_of(other)
            return ours and theirs and ours ^ theirs == everything

        def wait_for_a_checkpoint(running):
            before = broker.committed(PARTITIONS)
            running.wait_for(lambda: all(np.greater(broker.committed(PARTITIONS), before)), "a checkpoint")

        first.wait_for(lambda: shared_by(first, second), "two workers")
        results = stack.enter_context(TopicReader(broker, "regime"))
        with flowing(broker, ticks) as sent:
            wait_for_a_checkpoint(first)
            seen = len(results.bodies())
            results.wait_for(seen + 30)
            first.kill()
            second.wait_for(lambda: partitions_of(second) == everything, "the takeover")
            wait_for_a_checkpoint(second)
            third = stack.enter_context(worker(tmp_path, broker, "--model=models"))
            third.wait_for(lambda: shared_by(second, third), "the newcomer")
            wait_for_a_checkpoint(third)

        expected = filtered(tmp_path, sent)
        wanted = {(symbol, seq) for symbol, rows in expected.items() for seq in range(1, len(rows) + 1)}
        second.wait_for(
            lambda: wanted <= {(body["symbol"], body["seq"]) for body in results.bodies()}, "every seq"
        )
        assert (second.stop(), third.stop()) == (0, 0)

    unique = {}
    for key, body in results.records:
        assert unique.setdefault((key, body["seq"]), body) == body
    assert unique.keys() == wanted
    for symbol, rows in expected.items():
        bodies = [unique[symbol, seq] for seq in range(1, len(rows) + 1)]
        got = [body["probabilities"] for body in bodies]
        np.testing.assert_allclose(got, rows[["p_calm", "p_turbulent"]], rtol=0, atol=1e-9)
        assert [body["regime"] for body in bodies] == rows["regime"].tolist()


def test_live_bars_close_on_time_and_results_reach_mqtt_and_the_dashboard(broker, tmp_path):
    MODEL.save(tmp_path / "model.json")
    broker.create("ticks", "regime", "regime.change", "regime.status", "regime.error")
    http_port = free_port()
    with (
        Mosquitto(tmp_path) as mosquitto,
        Client(mosquitto.port, "regime/#") as subscriber,
        worker(tmp_path, broker, "--model=model.json", "--bar=1s", "--stale-after=3s") as running,
        Running(
            tmp_path,
            *("run", f"--source=kafka://{broker.address}/regime", f"--sink={mosquitto.url}/regime"),
            f"--http={http_port}",
        ) as relay,
    ):
        running.wait_for(lambda: partitions_of(running))
        now = int(time.time())
        ticks = [{"time": now - 1, "price": 100, "id": 1}, {"time": now + 0.5, "price": 100.01, "id": 2}]
        broker.produce("ticks", [("BTC/USD", ticks), ("BTC/USD", ticks[1]), ("BTC/USD", b"{")])
        relay.wait_for(lambda: len(subscriber.bodies("regime/BTC%2FUSD/status")) == 2)
        (state,) = subscriber.wait_for("regime/BTC%2FUSD/state")
        assert (state["seq"], state["price"], pd.Timestamp(state["time"]).timestamp()) == (1, 100.01, now + 1)
        assert [body["stale"] for body in subscriber.bodies("regime/+/status")] == [False, True]
        assert [body["cause"] for body in subscriber.wait_for("regime/_service/+/error")] == ["not_json"]
        with urlopen(f"http://127.0.0.1:{http_port}/api/state") as page:
            assert json.load(page) == [state]

        Model.from_dict(MODEL.to_dict() | {"sigma": [0.4, 1.3]}).save(tmp_path / "model.json")
        running.wait_for(lambda: "now using model" in running.log)
        broker.produce("ticks", [("BTC/USD", {"time": time.time(), "price": 100.02})])
        later = subscriber.wait_for("regime/BTC%2FUSD/state", 2)[1]
        assert (later["seq"], later["model"]) == (2, Model.load(tmp_path / "model.json").id)
        assert (running.stop(), relay.stop()) == (0, 0)
