"""The source and the sink, on a real broker."""

import asyncio
import json
from contextlib import aclosing

import pytest

from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.kafka import carries_ticks, client
from regime_connectors.kafka.address import parse_address
from regime_connectors.kafka.sink import KafkaSink
from regime_connectors.kafka.source import KafkaSource
from regime_connectors.records import Observation
from regime_connectors.streams import Message
from regime_stream.service.endpoints import Endpoints
from tests.support.kafka import TopicReader
from tests.support.programs import free_port
from tests.support.waiting import until


async def take(source, count, acknowledged=0):
    batches = []
    async with asyncio.timeout(120), aclosing(source.batches()) as groups:
        while len(batches) < count:
            batches += await anext(groups)
    for batch in batches[:acknowledged]:
        batch.acknowledge()
    await source.close()
    return batches


async def test_a_source_resumes_after_what_was_acknowledged(broker):
    broker.create("ticks")
    for price in (1, 2, 3):
        broker.produce("ticks", [("A", {"time": price, "price": price})])

    def source(resumed):
        return KafkaSource(f"kafka://{broker.address}/ticks", {}, "one", resumed=resumed)

    first = await take(source(True), 3, acknowledged=2)
    (again,) = await take(source(True), 1)
    assert (again.items, again.receipt) == ([Observation("A", 3 * 10**9, 3.0)], first[2].receipt)
    assert len({batch.receipt for batch in first}) == 3
    assert [batch.items for batch in await take(source(False), 3)] == [batch.items for batch in first]


async def test_a_clusters_group_in_shared_options_is_not_taken_for_the_sources_own(broker):
    broker.create("ticks")
    for price in (1, 2):
        broker.produce("ticks", [("A", {"time": price, "price": price})])
    address = f"kafka://{broker.address}/ticks"
    (source,) = Endpoints([address], ["-"], kafka_options={"group.id": "workers"}).make_sources("a", "b")
    await take(source, 2, acknowledged=1)
    (next_one,) = await take(KafkaSource(address, {}, "workers-run-a-b", resumed=True), 1)
    assert next_one.items[0].value == 2


async def test_a_commit_that_fails_is_logged_once(caplog):
    source = KafkaSource(f"kafka://127.0.0.1:{free_port()}", {}, "own", resumed=True)
    for code in ("_NO_OFFSET", "UNKNOWN_MEMBER_ID", "UNKNOWN_MEMBER_ID"):
        source._note_commit(client.kafka.KafkaError(getattr(client.kafka.KafkaError, code)), [])
    await source.close()
    assert caplog.text.count("can't save our place in the group own") == 1


async def test_bad_records_become_rejects(broker):
    broker.create("ticks")
    tick = {"time": 1, "price": 1}
    broker.produce("ticks", [(None, tick), (b"\xff", tick), ("A", None), ("A", b"{")])
    batches = await take(KafkaSource(f"kafka://{broker.address}", {}, "one", resumed=False), 4)
    assert [batch.items[0].cause for batch in batches] == ["bad_symbol", "bad_symbol", "not_json", "not_json"]


async def test_results_keep_their_kind_and_states_have_a_topic_to_themselves(broker):
    messages = [
        Message(kind, "BTC/USD", json.dumps({"symbol": "BTC/USD", "kind": kind}).encode())
        for kind in ("change", "error", "state", "status")
    ]
    sink = KafkaSink(f"kafka://{broker.address}/regime", {})
    await sink.open()
    await sink.send(messages)
    await sink.close()
    with TopicReader(broker, "regime") as reader:
        reader.wait_for(1)
        assert reader.records == [("BTC/USD", {"symbol": "BTC/USD", "kind": "state"})]
    batches = await take(KafkaSource(f"kafka://{broker.address}/regime", {}, "one", resumed=False), 4)
    assert sorted((batch.items[0] for batch in batches), key=lambda message: message.kind) == messages


async def test_a_sink_waits_while_the_broker_is_away(broker):
    sink = KafkaSink(f"kafka://{broker.address}/ticks", {})
    await sink.open()
    await sink.send_ticks([Observation("A", 0, 1.0)])
    broker.process.kill()
    await until(lambda: not sink.link.up)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(sink.send_ticks([Observation("A", 1, 1.0)]), 1)
    await sink.close()


async def test_a_broker_that_never_answers_is_reported(monkeypatch):
    monkeypatch.setattr(client, "_FIRST_PATIENCE_SECONDS", 0)
    sink = KafkaSink(f"kafka://127.0.0.1:{free_port()}", {})
    with pytest.raises(ConnectorError, match=r"can't reach the brokers.*refused"):
        await sink.open()
    await sink.close()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"no.such": "1"}, "No such configuration property"),
        ({"enable.auto.commit": "true"}, "sets itself"),
        ({"security.protocol": "SSL", "ssl.ca.location": "/no/such/file"}, "ssl.ca.location"),
        ({"security.protocol": "SASL_SSL", "sasl.mechanism": "SCRAM-SHA-256"}, "sasl.username"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        KafkaSink(f"kafka://127.0.0.1:{free_port()}", options)


def test_the_topic_says_what_it_carries_unless_told():
    assert str(parse_address("kafka://a,[::1]:1", "ticks")) == "kafka://a:9092,[::1]:1/ticks"
    assert all(map(carries_ticks, ["kafka://a/ticks", "kafka://a/trades?carries=ticks"]))
    assert not any(map(carries_ticks, ["kafka://a", "kafka://a/trades", "mqtt://a/ticks"]))


@pytest.mark.parametrize(
    "text", ["kafka://", "kafka://me:hunter2@a", "kafka://a:0", "kafka://a/x/y", "kafka://a?p=hunter2"]
)
def test_a_bad_address_is_refused_without_its_secrets(text):
    with pytest.raises(InputError) as failure:
        parse_address(text, "ticks")
    assert "hunter2" not in str(failure.value)
