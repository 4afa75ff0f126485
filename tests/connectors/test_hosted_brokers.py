"""Brokers that limit the rate, speak only WebSockets, or have a home-made authority."""

import asyncio
import json
import ssl
from collections import defaultdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regime_connectors import proxies
from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.mqtt import pace, reconnecting
from regime_connectors.mqtt.address import parse_address
from regime_connectors.mqtt.backlog import Backlog
from regime_connectors.mqtt.connection import Publication
from regime_connectors.mqtt.sink import MqttSink
from regime_connectors.mqtt.subscription import Subscription
from regime_connectors.streams import Message
from tests.support.brokers import Client, Mosquitto
from tests.support.limited_broker import LimitedBroker
from tests.support.network import MockProxy, home_made_certificates
from tests.support.programs import free_port
from tests.support.waiting import until


def states(symbols, each):
    return [Message("state", f"S{n}", b"%d" % seq) for seq in range(1, each + 1) for n in range(symbols)]


async def publish(url, messages, **options):
    sink = MqttSink(parse_address(url, "regime"), "one", **options)
    try:
        await sink.open()
        sink.announce(True)
        await sink.send(messages)
    finally:
        await sink.close()


def sequences(broker):
    found = defaultdict(list)
    for _, topic, payload in broker.taken:
        if topic.endswith("/state"):
            found[topic].append(int(payload))
    return found


async def test_a_limit_is_found_however_the_broker_shows_it():
    async def check(manner, burst):
        async with LimitedBroker(manner, 100, burst) as broker:
            await publish(broker.url, states(200, 4))
        found = sequences(broker)
        assert len(found) == 200
        assert all(seqs == sorted(seqs) and set(seqs) == {1, 2, 3, 4} for seqs in found.values())
        assert {broker.retained[topic] for topic in found} == {b"4"}
        assert broker.retained["regime/_service/one"] == b'{"online": false}'
        # Those whose acknowledgements went down with a link come twice, and no others.
        assert sum(map(len, found.values())) <= (920 if manner == "disconnect" else 800)
        assert broker.taken[-1][0] - broker.taken[-600][0] < 600 / 50
        assert not broker.hasty_connects

    await asyncio.gather(
        *(check(m, burst) for m in ("refuse", "drop", "disconnect") for burst in (None, 100))
    )


async def test_one_symbols_messages_never_overtake_each_other_at_a_limit():
    async with LimitedBroker("refuse", 200, burst=50) as broker:
        await publish(broker.url, states(1, 80))
    assert broker.excess
    assert sequences(broker) == {"regime/S0/state": list(range(1, 81))}


async def test_a_stated_rate_is_kept_from_the_start():
    async with LimitedBroker("refuse", 10**6) as broker:
        await publish(f"{broker.url}?rate=100", states(150, 1))
    assert broker.taken[-1][0] - broker.taken[0][0] > 1.45


async def test_a_distant_broker_is_not_held_to_one_message_a_round_trip():
    async with LimitedBroker("refuse", 10**6, delay=0.02) as broker:
        await publish(broker.url, states(1, 2000))
    assert broker.taken[-1][0] - broker.taken[0][0] < 2000 * 0.02 / 4


@pytest.mark.parametrize(
    ("manner", "words"), [("drop", "acknowledged nothing"), ("refuse", "Quota exceeded")]
)
async def test_a_broker_that_takes_nothing_ends_a_finite_run(manner, words, monkeypatch):
    monkeypatch.setattr(pace, "_SHORTEST_SILENCE", 0.1)
    async with LimitedBroker(manner, 0) as broker:
        with pytest.raises(ConnectorError, match=words):
            await publish(broker.url, states(1, 1), patience=0.05)


@settings(max_examples=50)
@given(st.text("ABC", max_size=20), st.integers(1, 5), st.randoms(use_true_random=False))
def test_whatever_fails_all_arrive_and_the_latest_comes_last(symbols, depth, random):
    backlog, arrived, rounds = Backlog(), defaultdict(list), 0
    backlog.results.extend(Publication(f"r/{s}/state", b"", True, n) for n, s in enumerate(symbols))
    while sent := backlog.take(6, depth):
        failed = {place for place in range(len(sent)) if rounds < 20 and random.random() < 0.3}
        for place in sorted(set(range(len(sent))) - failed):
            arrived[sent[place].topic[2]].append(sent[place].number)
        backlog.settle(sent, failed)
        rounds += 1
    for symbol in set(symbols):
        wanted = [n for n, each in enumerate(symbols) if each == symbol]
        later = iter(arrived[symbol])
        assert all(n in later for n in wanted) and arrived[symbol][-1] == wanted[-1]
        assert depth > 1 or arrived[symbol] == wanted


async def listen(feed, count):
    received = []
    async for group in feed.groups():
        received += group
        if len(received) >= count:
            return received
    return received


async def test_a_source_without_a_state_folder_connects_once_a_second_at_most():
    async with LimitedBroker("drop") as broker:
        feed = Subscription(parse_address(broker.url, "ticks"), identifier="same")
        listening = asyncio.create_task(listen(feed, 1))
        await feed.ready.wait()
        assert len(broker.connects) == 1
        listening.cancel()
        await feed.close()
    assert (len(broker.connects), broker.hasty_connects) == (2, 0)


async def test_a_source_without_a_state_folder_ignores_what_a_crashed_run_left(tmp_path, monkeypatch):
    monkeypatch.setattr(reconnecting, "CONNECT_GAP_SECONDS", 0)
    with Mosquitto(tmp_path) as broker, Client(broker.port) as client:
        for resumed in (True, False):
            feed = Subscription(parse_address(broker.url, "ticks"), identifier="same", resumed=resumed)
            listening = asyncio.create_task(listen(feed, 1))
            await feed.ready.wait()
            client.publish("ticks/A", resumed)
            assert [json.loads(delivery.payload) for delivery in await listening] == [resumed]
            await feed.close()


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_websockets_in_and_out(scheme, tmp_path, monkeypatch):
    port, (authority, certificate, key) = free_port(), home_made_certificates(tmp_path)
    listener = f"allow_anonymous true\nlistener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n"
    tls = f"certfile {certificate}\nkeyfile {key}" if scheme == "wss" else ""
    url = f"{scheme}://127.0.0.1:{port}/regime" + (f"?ca={authority}" if tls else "")
    messages = [*states(3, 200), Message("state", "S0", b"7" * 20_000)]
    async with MockProxy() as proxy:
        if tls:
            monkeypatch.setattr(proxies, "is_local", lambda url: False)
            monkeypatch.setenv("https_proxy", proxy.place)
            monkeypatch.setenv("no_proxy", "")
        with Mosquitto(tmp_path, f"max_inflight_messages 0\n{listener}{tls}") as broker:
            feed = Subscription(parse_address(url, ""))
            listening = asyncio.create_task(listen(feed, len(messages) + 2))
            await feed.ready.wait()
            await publish(url, messages)
            received = [delivery.payload for delivery in await listening]
            assert received == [b'{"online": true}', *(m.payload for m in messages), b'{"online": false}']
            assert bool(proxy.requests) == bool(tls)
            if tls:
                with pytest.raises(ConnectorError, match="ca=FILE"):
                    await publish(url.partition("?")[0], [])
            broker.stop()
            await until(lambda: not feed.link.up)
            broker.start()
            await until(lambda: feed.link.up)
            await feed.close()


async def test_a_home_made_authority_is_trusted_under_strict_defaults(tmp_path, monkeypatch):
    def as_in_python_3_13(usual=ssl.create_default_context, **options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    authority, certificate, key = home_made_certificates(tmp_path)
    stranger, misnamed, its_key = home_made_certificates(tmp_path / "other", "IP:127.0.0.2")
    with Mosquitto(tmp_path, f"allow_anonymous true\ncertfile {certificate}\nkeyfile {key}") as broker:
        await publish(f"mqtts://127.0.0.1:{broker.port}?ca={authority}", states(1, 1))
        with pytest.raises(ConnectorError, match="certificate was refused"):
            await publish(f"mqtts://127.0.0.1:{broker.port}?ca={stranger}", [])
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\ncertfile {misnamed}\nkeyfile {its_key}") as broker,
        pytest.raises(ConnectorError, match=r"must list 127\.0\.0\.1"),
    ):
        await publish(f"mqtts://127.0.0.1:{broker.port}?ca={stranger}", [])


def test_a_websockets_address():
    address = parse_address("wss://127.0.0.1/a/b?path=/ws%3Ftoken=s3cret&rate=50", "ticks")
    assert (str(address), address.websocket_path, address.rate) == (
        "wss://127.0.0.1:443/a/b",
        "/ws?token=s3cret",
        50,
    )
    assert "s3cret" not in repr(address)


@pytest.mark.parametrize("query", ["rate=0", "rate=nan", "rate=", "rate=fast", "path=/mqtt"])
def test_a_bad_option_is_refused(query):
    with pytest.raises(InputError, match=query[:4]):
        parse_address(f"mqtt://127.0.0.1?{query}", "ticks")
