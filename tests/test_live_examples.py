"""The docs' examples that need a broker, a venue or a scheduler, with each address moved to one on loopback."""

import asyncio
import re
import shlex
import subprocess
from contextlib import ExitStack

import pytest

from regime_connectors.decoding import decode_ticks
from tests.support.brokers import Client, Mosquitto
from tests.support.kafka import Tansu
from tests.support.network import home_made_certificates
from tests.support.processes import Running
from tests.support.programs import free_port, regime_stream, require_program
from tests.support.services import MODEL, price_ticks, write_csv
from tests.support.venues import MockBinance
from tests.test_docs import PAGES, blocks

LINES = [line for page in PAGES for _, code in blocks(page, "console") for line in code.splitlines()]
READY = {
    "run": "online: reading|forwarding ticks",
    "watch": "regime/BAD/state",
    "cluster": "working on partitions",
}


def starting(*words):
    return [line for line in LINES if line.startswith(words)]


def on_loopback(line, places):
    for documented, local in places.items():
        line = line.replace(documented, local)
    hosts = re.findall(r"(?:://(?:\w+@)?|--broker )([\w.]+)", line)
    assert set(hosts) <= {"127.0.0.1"}, line
    return shlex.split(line)[1:]


def test_every_example_is_run_by_some_test():
    tested_elsewhere = "make ", "pip install ", "mosquitto_sub "
    here = (f"regime-stream {name} " for name in (*READY, "backtest"))
    assert starting(*tested_elsewhere, *here, "mosquitto_pub ") == LINES


@pytest.mark.parametrize("line", starting(*(f"regime-stream {name} " for name in READY)))
async def test_a_command_that_never_ends_comes_up_and_stops_cleanly(line, tmp_path):
    (tmp_path / "models").mkdir()
    MODEL.save(tmp_path / "models" / "A.json")
    (tmp_path / "password").write_text("secret")
    secure, (authority, certificate, key) = free_port(), home_made_certificates(tmp_path)
    listener = f"listener {secure} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n"
    settings = f"allow_anonymous true\n{listener}certfile {certificate}\nkeyfile {key}"
    async with MockBinance() as venue:
        with ExitStack() as stack:
            port = stack.enter_context(Mosquitto(tmp_path, settings)).port
            with Client(port) as client:  # `watch` logs nothing until it meets a bad message
                client.publish("regime/BAD/state", "?", retain=True).wait_for_publish()
            mqtt = f"127.0.0.1:{port}"
            kafka = stack.enter_context(Tansu()).address if "kafka" in line else ""
            places = {"localhost:1883": mqtt, "127.0.0.1:1883": mqtt, "--http 8080": "--http 0"}
            places |= {"kafka1:9092": kafka, "kafka2:9092": kafka}
            places |= {"broker.example.com": f"127.0.0.1:{secure}", "/run/secrets/mqtt": "password"}
            environment = {
                "REGIME_STREAM_BINANCE_URL": f"ws://127.0.0.1:{venue.port}",
                "REGIME_STREAM_BINANCE_REST": f"http://127.0.0.1:{venue.port}",
                "REGIME_STREAM_MQTT_CA": str(authority) if "wss:" in line else "",
            }
            words = on_loopback(line, places)
            running = stack.enter_context(Running(tmp_path, *words, environment=environment))
            await asyncio.to_thread(running.wait_for, lambda: re.search(READY[words[0]], running.log))
            assert await asyncio.to_thread(running.stop) == 0, running.log


def test_the_backtest_on_a_scheduler(tmp_path):
    from distributed import LocalCluster

    (line,) = starting("regime-stream backtest ")
    write_csv(tmp_path / "market.csv", price_ticks(700))
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, memory_limit=0, **local) as cluster:
        words = on_loopback(line, {"tcp://10.0.0.1:8786": cluster.scheduler_address})
        done = regime_stream(*words, cwd=tmp_path)
    assert done.returncode == 0 and (tmp_path / "report" / "report.html").exists(), done.stderr


def test_the_published_tick_is_one_that_the_service_takes(tmp_path):
    (line,) = starting("mosquitto_pub ")
    with Mosquitto(tmp_path) as broker, Client(broker.port, "ticks/#") as client:
        place = ["-h", "127.0.0.1", "-p", str(broker.port)]
        subprocess.run([require_program("mosquitto_pub"), *place, *shlex.split(line)[1:]], check=True)
        client.wait_for("ticks/AAPL")
    assert [tick.value for tick in decode_ticks("AAPL", client.received[0].payload)] == [101.25]
