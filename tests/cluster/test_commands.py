"""The command line: forwarding, refusals, and life without the extra."""

import asyncio
import os

import pytest
from click.testing import CliRunner

from regime_connectors.records import Observation
from regime_stream.cli import main
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.service.endpoints import Endpoints
from regime_stream.service.forwarding import forward
from regime_stream.service.settings import ServiceSettings
from tests.support.brokers import Client, Mosquitto
from tests.support.kafka import TopicReader
from tests.support.processes import Running
from tests.support.programs import free_port, regime_stream
from tests.support.services import MODEL, Feed, price_ticks, write_csv
from tests.support.venues import MockKraken
from tests.support.waiting import until


def invoke(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


@pytest.fixture
def model(tmp_path):
    MODEL.save(tmp_path / "model.json")
    return tmp_path / "model.json"


async def test_a_venue_and_a_feed_are_forwarded_as_ticks(broker):
    broker.create("ticks")
    stop, feed = asyncio.Event(), Feed()
    async with MockKraken() as venue:
        endpoints = Endpoints([venue.address(), feed], [f"kafka://{broker.address}/ticks"])
        task = asyncio.create_task(forward(endpoints, ServiceSettings(), MonitoringSettings(), stop))
        feed.put(Observation("A", 1, 0.5, "log_return"), Observation("A", 2, 0.25, "log_return"))
        await feed.settled()
        await venue.subscribed()
        await venue.trade(7, 1_700_000_000_125, 101.25)
        with TopicReader(broker, "ticks") as reader:
            await until(lambda: len(reader.bodies()) == 2)
        stop.set()
        await task
    assert [tick["log_return"] for tick in reader.records[0][1]] == [0.5, 0.25]
    assert reader.records[1] == ("BTC/USD", {"time": "2023-11-14T22:13:20.125Z", "price": 101.25, "id": 7})


def test_a_forwarder_with_a_state_folder_gets_what_came_while_it_was_dead(broker, tmp_path):
    broker.create("ticks")
    with (
        Mosquitto(tmp_path) as mosquitto,
        Client(mosquitto.port) as feed,
        TopicReader(broker, "ticks") as reader,
    ):
        words = [
            "run",
            f"--source={mosquitto.url}",
            f"--sink=kafka://{broker.address}/ticks",
            "--state-dir=s",
        ]
        with Running(tmp_path, *words) as first:
            first.wait_for(lambda: feed.publish("ticks/A", {"time": 1, "price": 1}) and reader.bodies())
        feed.publish("ticks/B", {"time": 2, "price": 2}).wait_for_publish()
        with Running(tmp_path, *words) as second:
            second.wait_for(lambda: {"time": "1970-01-01T00:00:02Z", "price": 2} in reader.bodies())


def test_a_file_goes_to_kafka_as_ticks_or_as_results(broker, model, tmp_path):
    ticks = price_ticks(1500)
    source = write_csv(tmp_path / "A.csv", ticks)
    for topic, flags in (("ticks", ()), ("regime", ("--model", model))):
        result = invoke("run", "--source", source, "--sink", f"kafka://{broker.address}/{topic}", *flags)
        assert result.exit_code == 0, result.output
    with TopicReader(broker, "ticks") as forwarded, TopicReader(broker, "regime") as results:
        assert [body["seq"] for body in results.wait_for(1499)] == list(range(1, 1500))
        prices = [tick["price"] for body in forwarded.wait_for(2) for tick in body]
        assert prices == pytest.approx([tick["price"] for tick in ticks], rel=1e-14)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--broker", "host:port"], "HOST:PORT"),
        (["--kafka-option", "hunter2"], "number 1 is not KEY=VALUE"),
        (["--kafka-option", "sasl.pasword=hunter2"], "sasl.pasword"),
        (["--ticks-topic", "regime"], "read their own results"),
    ],
)
def test_cluster_refuses_bad_settings(model, arguments, words):
    result = invoke("cluster", "--broker", f"127.0.0.1:{free_port()}", "--model", model, *arguments)
    assert result.exit_code == 2
    assert words in result.output
    assert "hunter2" not in result.output


def test_options_come_from_a_file_too(model, tmp_path):
    (tmp_path / "kafka.properties").write_text(
        "# TLS\n\nsecurity.protocol = SSL\nssl.ca.location=/no/such/file\n"
    )
    arguments = ("--model", model, "--kafka-option-file", tmp_path / "kafka.properties")
    result = invoke("cluster", "--broker", f"127.0.0.1:{free_port()}", *arguments)
    assert (result.exit_code, "ssl.ca.location failed" in result.output) == (2, True)


@pytest.mark.parametrize("flags", [("--sink", "-"), ("--bar", "5min")])
def test_a_run_that_forwards_ticks_refuses_to_filter_too(flags, tmp_path):
    source = write_csv(tmp_path / "A.csv", price_ticks(3))
    result = invoke("run", "--source", source, "--sink", f"kafka://127.0.0.1:{free_port()}/ticks", *flags)
    assert (result.exit_code, "filters nothing" in result.output) == (2, True)


@pytest.mark.parametrize(
    "command",
    [
        "cluster --broker {place} --model {model}",
        "run --source kafka://{place} --sink -",
        "run --source - --sink kafka://{place}/ticks",
    ],
)
def test_without_the_extra_it_says_what_to_install(command, model, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.modules.update(quixstreams=None, confluent_kafka=None)\n"
    )
    words = [word.format(place=f"127.0.0.1:{free_port()}", model=model) for word in command.split()]
    paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    done = regime_stream(*words, env=os.environ | {"PYTHONPATH": paths}, input="")
    assert done.returncode == 2
    assert "pip install '.[kafka]'" in done.stderr
    assert "Traceback" not in done.stderr
