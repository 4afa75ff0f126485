"""`make soak`: the real service and a real Mosquitto, cut down at random while ticks flow.

One symbol sends candles with no ids. The other sends shorter ones with ids, which go into bars. Both have an
automatic model. No `seq` may go missing, no repeat may differ, and every result must be what `filter` gives.
With --learn the service fits and refits its own models, so there is nothing for `filter` to be compared with.
"""

import json
import random
import tempfile
import threading
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

import click

from tests.support.brokers import Client, Mosquitto
from tests.support.candles import as_ticks, assert_agree, candles, command, distinct, fit_auto, read_table
from tests.support.processes import Running
from tests.support.waiting import wait_until

TICKS_A_LIFE = 60
WAYS = {
    "killed at work": 6,
    "killed while starting": 1,
    "killed with the broker away": 1,
    "broker restarted": 2,
}


class Publisher(threading.Thread):
    """Sends every stream as far as it is allowed, waiting for each acknowledgement."""

    def __init__(self, client, streams):
        super().__init__(daemon=True)
        self.client, self.streams, self.allowed, self.sent = client, streams, 0, 0
        self.ending = threading.Event()

    def run(self):
        while not self.ending.wait(0.002):
            if self.sent < self.allowed:
                for symbol, ticks in self.streams.items():
                    self.client.publish(f"ticks/{symbol}", ticks[self.sent])
                self.sent += 1
                wait_until(lambda: self.client.acknowledged >= self.sent * len(self.streams), "the broker")


def prepare(folder, count):
    """Each symbol's ticks, and the rows that `filter` makes of them."""
    streams, rows = {}, {}
    (models := folder / "models").mkdir()
    for seed, (symbol, minutes) in enumerate({"CANDLES": 15, "BARS": 5}.items()):
        table = candles(minutes, seed, first="2015-01-01", last="2025-01-01")
        fit_auto(table[:3000], models / f"{symbol}.json", "--bar=15min")
        table[:count].to_csv(file := folder / f"{symbol}.csv", index=False)
        rows[symbol] = read_table(command("filter", file, "--model", models, "--stamps=end"))
        streams[symbol] = as_ticks(table[:count].assign(id=range(count)) if minutes == 5 else table[:count])
    return streams, rows


def maltreat(start, broker, client, publisher, kills, chance):
    """Returns how often each thing was done."""
    done = Counter()

    def let_it_work(service):
        publisher.allowed += chance.randrange(TICKS_A_LIFE // 2, TICKS_A_LIFE)
        wanted = len(client.received) + chance.randrange(1, TICKS_A_LIFE // 2)
        service.wait_for(lambda: len(client.received) >= wanted, "results")
        time.sleep(chance.uniform(0, 0.02))

    for life in range(1, kills + 1):
        (way,) = chance.choices(list(WAYS), list(WAYS.values()))
        with start() as service:
            if way == "killed while starting":
                time.sleep(chance.uniform(0, 1.5))
            else:
                let_it_work(service)
            if "broker" in way:
                broker.stop()
                time.sleep(chance.uniform(0, 0.5))
                if way == "killed with the broker away":
                    service.kill()
                broker.start()
                if way == "broker restarted":
                    let_it_work(service)
        done[way] += 1
        click.echo(f"\r{life} of {kills} kills", nl=life == kills, err=True)
    return done


@click.command(help=__doc__)
@click.option("--kills", type=click.IntRange(1, 500), default=200, show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--learn", is_flag=True, help="Give the service --auto instead of models.")
def main(kills, seed, learn):
    warmup = 1600 if learn else 10
    count = warmup + (2 * kills + 1) * TICKS_A_LIFE
    with (
        tempfile.TemporaryDirectory() as name,
        Mosquitto(folder := Path(name)) as broker,
        Client(broker.port, "regime/#") as client,
        Client(broker.port) as feed,
    ):
        streams, rows = prepare(folder, count)
        words = [
            "run",
            "--source",
            f"{broker.url}/ticks",
            "--sink",
            f"{broker.url}/regime",
            "--state-dir=state",
        ]
        words += ["--auto", "--bar=15min"] if learn else ["--model=models"]

        def start():
            return Running(folder, *words)

        def work_through(ticks):
            """With a clean stop, once each symbol's last whole bar is out."""
            with start() as service:
                service.wait_for(lambda: client.bodies("regime/_service/default"))
                publisher.allowed = ticks
                for symbol, stream in streams.items():
                    last = rows[symbol].time[rows[symbol].time < stream[ticks - 1]["time"]].max()
                    wait_for_time(service, client, symbol, last)
                assert (status := service.stop()) == 0, f"exit status {status}\n{service.log}"

        (publisher := Publisher(feed, streams)).start()
        work_through(warmup)
        done = maltreat(start, broker, client, publisher, kills, random.Random(seed))
        work_through(publisher.allowed + TICKS_A_LIFE)
        publisher.ending.set()

    click.echo(", ".join(f"{way}: {times}" for way, times in done.most_common()))
    for symbol in streams:
        states = distinct(bodies := client.bodies(f"regime/{symbol}/state"))
        assert [state["time"] for state in states] == rows[symbol].time[: len(states)].tolist()
        if not learn:
            assert_agree(states, rows[symbol][: len(states)])
            changes = {new["seq"] for old, new in pairwise(states) if old["regime"] != new["regime"]}
            assert {change["seq"] for change in client.bodies(f"regime/{symbol}/change")} == changes
        models = len({state["model"] for state in states})
        click.echo(
            f"{symbol}: {len(states):,} results with no gap, {len(bodies) - len(states):,} identical repeats, "
            f"models: {models}"
        )


def wait_for_time(service, client, symbol, stamp):
    """Patient for as long as results keep coming."""
    topic, seen = f"regime/{symbol}/state", 0
    while True:
        service.wait_for(lambda seen=seen: len(client.received) > seen, f"{symbol} at {stamp}")
        seen += len(news := client.received[seen:])
        if any(each.topic == topic and json.loads(each.payload)["time"] >= stamp for each in news):
            return


if __name__ == "__main__":
    main()
