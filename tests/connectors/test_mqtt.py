"""The MQTT connectors against real brokers."""

import asyncio
import json
import ssl
import subprocess
from itertools import pairwise

import numpy as np
import pytest

from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.mqtt import reconnecting, subscription
from regime_connectors.mqtt.address import parse_address
from regime_connectors.mqtt.embedded import embedded_broker
from regime_connectors.mqtt.sink import MqttSink
from regime_connectors.mqtt.subscription import Subscription
from regime_connectors.streams import Message
from regime_stream.service.assembly import serve
from tests.support.brokers import Client, Mosquitto
from tests.support.programs import free_port, require_program
from tests.support.services import MODEL, Collector, posteriors, price_ticks, running, write_csv
from tests.support.waiting import until

STATE = Message("state", "A", b'{"seq": 1}')


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture(params=["mosquitto", "mosquitto with its defaults", "embedded"])
def any_port(request, tmp_path):
    if request.param == "embedded":
        with embedded_broker() as port:
            yield port
    else:
        settings = ["allow_anonymous true"] if "defaults" in request.param else []
        with Mosquitto(tmp_path, *settings) as broker:
            yield broker.port


def check(states, ticks):
    assert [state["seq"] for state in states] == list(range(1, len(ticks)))
    np.testing.assert_allclose([state["probabilities"] for state in states], posteriors(ticks), atol=1e-9)


async def test_a_file_reaches_a_subscriber_whole_and_in_order(any_port, tmp_path):
    ticks = price_ticks(700)
    with Client(any_port, "regime/#") as client:
        await serve(write_csv(tmp_path / "A.csv", ticks), f"mqtt://127.0.0.1:{any_port}", model=MODEL)
        await until(lambda: {"online": False} in client.bodies("regime/_service/default"))
        check(states := client.wait_for("regime/A/state", 699), ticks)
    changes = [after["seq"] for before, after in pairwise(states) if before["regime"] != after["regime"]]
    assert changes and [change["seq"] for change in client.bodies("regime/A/change")] == changes


async def test_ticks_in_and_states_out(any_port, tmp_path):
    ticks, url = price_ticks(400), f"mqtt://127.0.0.1:{any_port}"
    with Client(any_port, "regime/#") as client:
        async with running(f"{url}/ticks", f"{url}/regime", state_dir=tmp_path / "state", name="one"):
            await until(lambda: client.bodies("regime/_service/one") == [{"online": True}])
            for tick in ticks[:300]:
                client.publish("ticks/BTC%2FUSD", tick)
            client.publish("ticks/BTC%2FUSD", b"rubbish")
            client.publish("ticks/BTC%2FUSD", b" " * (2**20 + 5))
            client.publish("ticks/BTC%2FUSD", ticks[300:])
            await until(lambda: len(client.bodies("regime/BTC%2FUSD/state")) == 399)
        check(client.bodies("regime/+/state"), ticks)
        assert [error["cause"] for error in client.bodies("regime/_service/one/error")] == [
            "not_json",
            "oversized",
        ]
        assert client.wait_for("regime/_service/one", 2)[-1] == {"online": False}
    assert client.bodies("regime/+/state")[0]["symbol"] == "BTC/USD"


async def test_only_what_was_not_acknowledged_comes_again(broker):
    """This holds the private parts of aiomqtt that the adapter relies on."""

    async def receive(count, acknowledged, publish=()):
        feed, received = Subscription(parse_address(broker.url, "ticks"), identifier="same", resumed=True), []

        async def read():
            async for group in feed.groups():
                received.extend(group)

        reading = asyncio.create_task(read())
        await feed.ready.wait()
        for number in publish:
            client.publish("ticks/A", number)
        await until(lambda: len(received) >= count)
        for delivery in received[:acknowledged]:
            delivery.acknowledge()
        reading.cancel()
        await feed.close()
        return [(json.loads(delivery.payload), delivery.redelivered) for delivery in received]

    with Client(broker.port) as client:
        assert await receive(5, 3, range(5)) == [(n, False) for n in range(5)]
        assert await receive(3, 3, [5]) == [(3, True), (4, True), (5, False)]


async def test_qos_0_beyond_the_bound_is_counted(broker, monkeypatch):
    monkeypatch.setattr(subscription, "MAX_WAITING", 10)
    sink = Collector()
    sink.present.clear()
    with Client(broker.port) as client:
        async with running(broker.url, sink, max_queued=1) as status:
            for tick in price_ticks(100):
                client.publish("ticks/A", tick, qos=0)
            await until(lambda: status.dropped["queue_full"] >= 60)
            sink.present.set()
            await until(lambda: status.ticks + status.dropped["queue_full"] == 100)


async def test_a_broker_that_forgot_gets_the_retained_messages_again(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true") as broker:
        sink = MqttSink(parse_address(broker.url, "regime"), "one")
        await sink.open()
        sink.announce(True)
        await sink.send([STATE])
        broker.stop()
        sending = asyncio.create_task(sink.send([Message("state", "B", b'{"seq": 7}')]))
        await until(lambda: not sink.link.up)
        assert not sending.done()
        broker.start()
        await sending
        with Client(broker.port, "regime/#") as client:
            assert sorted(state["seq"] for state in client.wait_for("regime/+/state", 2)) == [1, 7]
            assert client.wait_for("regime/_service/one") == [{"online": True}]
        await sink.close()
    assert sink.link.reconnects == 1


async def publish(url):
    sink = MqttSink(parse_address(url, "regime"), "one")
    try:
        await sink.open()
        await sink.send([STATE])
    finally:
        await sink.close()


async def test_an_unreachable_broker_is_named(monkeypatch):
    monkeypatch.setattr(reconnecting, "FIRST_PATIENCE_SECONDS", 0.1)
    with pytest.raises(ConnectorError, match=rf"127.0.0.1:{(port := free_port())}.*can't reach"):
        await publish(f"mqtt://127.0.0.1:{port}")


async def test_a_finite_run_gives_up_on_a_broker_that_stays_away(broker):
    sink = MqttSink(parse_address(broker.url, "regime"), "one", patience=0.1)
    await sink.open()
    broker.stop()
    with pytest.raises(ConnectorError, match="can't reach"):
        await sink.send([STATE])


async def test_passwords_and_access_rules(tmp_path, monkeypatch):
    command = [require_program("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "ann", "s3cret"]
    subprocess.run(command, check=True)
    (tmp_path / "acl").write_text("user ann\ntopic write regime/#\n")
    (tmp_path / "secret").write_text("s3cret\n")
    with Mosquitto(tmp_path, f"password_file {tmp_path}/users\nacl_file {tmp_path}/acl") as broker:
        url = f"mqtt://ann@127.0.0.1:{broker.port}"
        await publish(f"{url}?password_file={tmp_path}/secret")
        monkeypatch.setenv("REGIME_STREAM_MQTT_PASSWORD", "s3cret")
        await publish(url)
        with pytest.raises(ConnectorError, match="may not publish on other/A/state"):
            await publish(f"{url}/other")
        monkeypatch.setenv("MINE", "wr0ng")
        with pytest.raises(ConnectorError, match="refused this user") as refusal:
            await publish(f"{url}?password_env=MINE")
        assert "wr0ng" not in str(refusal.value)


def certificate(folder, name):
    """Self-signed, so it is its own authority."""
    files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.crt"]
    names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    subprocess.run(
        [require_program("openssl"), "req", "-x509", *key, *names, *files], check=True, capture_output=True
    )
    return folder / f"{name}.crt", folder / f"{name}.key"


async def test_tls_with_client_certificates_in_and_out(tmp_path, monkeypatch):
    (server, server_key), (mine, key) = certificate(tmp_path, "server"), certificate(tmp_path, "client")
    settings = f"certfile {server}\nkeyfile {server_key}\ncafile {mine}\nrequire_certificate true\nallow_anonymous true"
    context = ssl.create_default_context(cafile=server)
    context.load_cert_chain(mine, key)
    ticks = price_ticks(900)
    with Mosquitto(tmp_path, settings) as broker, Client(broker.port, "regime/#", tls=context) as client:
        base, options = f"mqtts://127.0.0.1:{broker.port}", f"?ca={server}&cert={mine}&key={key}"
        async with running(f"{base}/ticks{options}", f"{base}/regime{options}"):
            client.publish("ticks/A", ticks)
            await until(lambda: len(client.received) > 899 and len(client.bodies("regime/A/state")) == 899)
        check(client.bodies("regime/A/state"), ticks)
        with pytest.raises(ConnectorError, match="certificate was refused"):
            await publish(f"{base}?ca={mine}&cert={mine}&key={key}")
        monkeypatch.setattr(reconnecting, "FIRST_PATIENCE_SECONDS", 0.1)
        with pytest.raises(ConnectorError, match=r"certificate|can't reach"):
            await publish(f"{base}?ca={server}")
        with pytest.raises(ConnectorError, match="can't reach"):
            await publish(broker.url)


@pytest.mark.parametrize(
    "text",
    [
        "mqtt://",
        "mqtt://ann:s3cret@127.0.0.1:port/x",
        "mqtt://ann:s3cret/x@127.0.0.1/x",
        "mqtt://127.0.0.1/a/+/b",
        "mqtt://127.0.0.1?password=s3cret",
        "mqtt://127.0.0.1?ca=file",
        "mqtts://127.0.0.1?ca=missing",
        "mqtt://ann@127.0.0.1?password_file=missing",
    ],
)
def test_a_bad_address_is_refused_without_its_secret(text):
    with pytest.raises(InputError) as refusal:
        parse_address(text, "ticks")
    assert "s3cret" not in str(refusal.value)


def test_an_address_shows_no_secret():
    address = parse_address("mqtt://ann:s3%40cret@127.0.0.1/a/b/#", "ticks")
    assert (str(address), address.password) == ("mqtt://127.0.0.1:1883/a/b", "s3@cret")
    assert "cret" not in repr(address)
