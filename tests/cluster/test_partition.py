"""One partition's symbols, with no broker and a clock that the test sets."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.decoding import decode_ticks
from regime_stream.cluster.partition import Partition
from regime_stream.cluster.stored import StoredSymbols
from regime_stream.engine.reports import Reporter
from regime_stream.engine.settings import EngineSettings
from regime_stream.errors import DataError
from regime_stream.monitoring.status import Status
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.settings import TrackerSettings
from tests.support.services import MODEL, START, Collector, Feed, price_ticks, running

SAMPLE = Path(__file__).parents[1] / "data" / "cluster-format-1.bin"
SECOND = 10**9


@pytest.fixture(scope="module")
def restore(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.json"
    MODEL.save(path)

    def make(store, bar="1min"):
        settings = EngineSettings(tracking=TrackerSettings(bar=bar))
        return Partition(
            StoredSymbols("the store", store.items()), settings, ModelFiles(path), Reporter(Status())
        )

    return make


def take(partition, tick, at=START + 10**6):
    return partition.take("A", [json.dumps(tick).encode()], at * SECOND)


def states(messages):
    return [json.loads(message.payload) for message in messages if message.kind == "state"]


def with_a_live_bar(restore):
    partition = restore({})
    partition.pass_time(START * SECOND)
    take(partition, {"time": START, "price": 100}, at=START)
    take(partition, {"time": START + 30, "price": 100.1}, at=START + 30)
    return partition


async def test_it_says_what_run_says_of_the_same_records(restore):
    ticks = [tick | {"id": number} for number, tick in enumerate(price_ticks(60, spacing=25))]
    odd = [
        ticks[29],
        ticks[3] | {"id": "late"},
        {"time": 4 * 10**9, "price": 1},
        ticks[30] | {"price": -1},
        "?",
    ]
    payloads = [json.dumps(body).encode() for body in (*ticks[:30], *odd, ticks[30:])]
    partition, feed, sink = restore({}), Feed(), Collector()
    ours = [
        message
        for payload in payloads
        for message in partition.take("A", [payload], (START + 10**6) * SECOND)
    ]
    async with running(feed, sink, bar="1min"):
        for payload in payloads:
            feed.put(*decode_ticks("A", payload))
        await feed.settled()

    def gist(messages):
        return [json.loads(m.payload)["cause"] if m.kind == "error" else m for m in messages]

    assert gist(ours) == gist(sink.messages)
    assert {"late", "future", "bad_value", "malformed"} <= set(gist(ours))


@given(st.sets(st.integers(0, 39)), st.sampled_from(["none", "1min"]))
def test_changing_hands_changes_no_result(restore, handovers, bar):
    steady, moving, store = restore({}, bar), restore({}, bar), {}
    for number, tick in enumerate(price_ticks(40, spacing=25)):
        assert take(moving, tick) == take(steady, tick)
        if number in handovers:
            store.update(moving.take_changes())
            moving = restore(store, bar)


def test_a_bar_that_the_clock_closed_outlives_a_crash_until_it_has_been_sent(restore):
    partition = with_a_live_bar(restore)
    partition.pass_time((START + 60) * SECOND)
    assert partition.unsent == []
    partition.pass_time((START + 62) * SECOND)
    assert [state["price"] for state in states(partition.unsent)] == [100.1]

    store = dict(partition.take_changes())
    heir = restore(store)
    assert heir.unsent == partition.unsent
    (refusal,) = take(heir, {"time": START + 59, "price": 90}, at=START + 70)
    assert json.loads(refusal.payload)["cause"] == "late"
    heir.mark_sent()
    store.update(heir.take_changes())
    assert restore(store).unsent == []


def test_feeds_get_a_moment_after_an_outage(restore):
    partition = with_a_live_bar(restore)
    partition.pass_time(None)
    partition.pass_time((START + 100) * SECOND)
    assert partition.unsent == []
    partition.pass_time((START + 103) * SECOND)
    assert len(states(partition.unsent)) == 1


def test_the_first_format_is_still_read(restore):
    partition = restore({b"A": SAMPLE.read_bytes()})
    assert [state["seq"] for state in states(partition.unsent)] == [1]
    (state,) = states(
        take(partition, {"time": START + 120, "price": 100.1})
        + take(partition, {"time": START + 121, "price": 1})
    )
    assert (state["seq"], state["log_return"]) == (2, 0)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: b"\x63" + data[1:], "upgrade"),
        (lambda data: data[:40], "damaged"),
        (lambda data: b"", "damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused(restore, spoil, words):
    with pytest.raises(DataError, match=f"the store.*{words}"):
        restore({b"A": spoil(SAMPLE.read_bytes())})
