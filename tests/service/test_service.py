"""The service in this process, between a source and a sink that the test controls."""

import json
import time

import numpy as np
import pytest

from regime_connectors.errors import ConnectorError
from regime_connectors.records import Observation
from regime_connectors.streams import Batch, Message, Reject
from regime_connectors.venues import inbox
from regime_stream.engine import deadlines, reports
from regime_stream.service import loop
from regime_stream.service.assembly import serve
from tests.support.services import (
    MODEL,
    START,
    Collector,
    Feed,
    observations,
    posteriors,
    price_ticks,
    running,
)
from tests.support.venues import MockKraken
from tests.support.waiting import until

SECOND = 10**9


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(deadlines, "SETTLING", SECOND // 10)
    monkeypatch.setattr(loop, "DRAIN_PATIENCE_SECONDS", 0.2)


async def test_an_async_iterator_is_a_source(tmp_path):
    ticks = price_ticks(200)

    async def feed():
        for tick in ticks[:100]:
            yield {"symbol": "A", **tick}
        yield "nonsense"
        yield [{"symbol": "A", **tick} for tick in ticks[100:]]

    await serve(feed(), tmp_path / "out.jsonl", model=MODEL)
    states = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [state["seq"] for state in states] == list(range(1, 200))
    np.testing.assert_allclose([state["probabilities"] for state in states], posteriors(ticks), atol=1e-9)


async def test_an_iterators_own_error_reaches_its_caller_after_the_output():
    async def feed():
        yield [{"symbol": "A", **tick} for tick in price_ticks(5)]
        raise LookupError("mine")

    sink = Collector()
    with pytest.raises(LookupError, match="mine"):
        await serve(feed(), sink, model=MODEL)
    assert len(sink.bodies()) == 4


async def test_bad_input_is_counted_reported_and_spoils_nothing():
    feed, sink, ticks = Feed(), Collector(), price_ticks(50)
    good = observations(ticks)
    async with running(feed, sink, max_symbols=1) as status:
        feed.put(*good[:20])
        feed.put(
            good[3],
            Observation("A", time.time_ns() + 86_400 * SECOND, 5.0),
            Observation("A", good[20].time, 0.1, "log_return"),
            Observation("B", good[20].time, 5.0),
            Reject("A", "not_json", "rubbish"),
        )
        feed.put(*good[20:])
        await feed.settled()
    causes = ["late", "future", "wrong_kind", "too_many_symbols", "not_json"]
    assert [error["cause"] for error in sink.bodies("error")] == causes
    assert status.rejects == dict.fromkeys(causes, 1) and status.ticks == 50
    np.testing.assert_allclose(
        [state["probabilities"] for state in sink.bodies()], posteriors(ticks), atol=1e-9
    )


async def test_a_flood_of_bad_input_floods_neither_topic_nor_log(caplog):
    feed, sink = Feed(), Collector()
    async with running(feed, sink) as status:
        feed.put(*[Reject("A", "not_json", "rubbish")] * 20_000)
        await feed.settled()
    assert status.rejects["not_json"] == 20_000
    assert reports.ERRORS_AT_ONCE <= len(sink.messages) == 20_000 - status.dropped["error_message"] < 10_000
    assert len([record for record in caplog.records if "not_json" in record.message]) == 2


async def test_a_redelivery_is_told_from_a_twin(tmp_path):
    """Log-returns that share a time and have no ids: only the delivery can tell a repeat."""
    pair = [Observation("A", (START + 60) * SECOND, z, "log_return") for z in (0.001, 0.002)]
    first, last = (Observation("A", (START + s) * SECOND, 0.0, "log_return") for s in (0, 120))
    sink = Collector()
    async with running(feed := Feed(), sink, state_dir=tmp_path):
        feed.put(first, *pair, receipt=1)
        feed.put(*pair, receipt=2)
        await feed.settled()
    async with running(feed := Feed(), sink, state_dir=tmp_path):
        feed.put(*pair, receipt=2, redelivered=True)
        feed.put(last, receipt=3, redelivered=True)
        await feed.settled()
    assert [state["log_return"] for state in sink.bodies()] == pytest.approx([0, 0.001, 0.005])


async def test_without_checkpoints_input_is_acknowledged_only_once_delivered():
    feed, sink = Feed(), Collector()
    sink.present.clear()
    async with running(feed, sink) as status:
        feed.put(*observations(price_ticks(10)))
        await until(lambda: status.ticks == 10)
        assert feed.acknowledged == 0
        sink.present.set()
        await feed.settled()


async def test_input_is_held_back_while_a_sink_is_away(tmp_path):
    feed, sink = Feed(), Collector()
    sink.present.clear()
    async with running(feed, sink, state_dir=tmp_path, max_queued=20) as status:
        for observation in observations(price_ticks(200)):
            feed.put(observation)
        await until(lambda: status.queues["outbox"]() >= 20 and feed.acknowledged == status.ticks)
        assert status.ticks <= 21
        sink.present.set()
        assert [state["seq"] for state in await sink.wait_for(199)] == list(range(1, 200))


@pytest.mark.parametrize("sink_returns", [True, False])
async def test_a_venues_trades_wait_for_a_sink_and_any_that_cannot_are_counted(
    sink_returns, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(inbox, "CAPACITY", 50)
    sink, ticks = Collector(), price_ticks(200)
    sink.present.clear()
    async with (
        MockKraken() as venue,
        running(venue.address(), sink, state_dir=tmp_path, max_queued=5) as status,
    ):
        for number, tick in enumerate(ticks):
            await venue.trade(number, tick["time"] * 1000, tick["price"])
            await until(lambda: status.ticks >= min(number + 1, 5))  # noqa: B023
        await venue.close()
        await venue.subscribed(2)  # so every trade has been read
        assert status.ticks == 5
        if sink_returns:
            sink.present.set()
            await until(lambda: ticks[-1]["price"] in [state["price"] for state in sink.bodies()])
    assert status.ticks + status.dropped["queue_full"] == 200
    assert status.ticks > 55 if sink_returns else status.ticks == 5
    assert "queue_full" in caplog.text


async def test_stopping_with_a_sink_away_keeps_the_output_or_fails(tmp_path):
    async def stop_undelivered(**settings):
        feed, sink = Feed(), Collector()
        sink.present.clear()
        async with running(feed, sink, **settings) as status:
            feed.put(*observations(price_ticks(10)))
            await until(lambda: status.ticks == 10)

    with pytest.raises(ConnectorError, match="not delivered"):
        await stop_undelivered()
    await stop_undelivered(state_dir=tmp_path)
    sink, to_retain = Collector(), []
    sink.remember = lambda messages: to_retain.append([m.kind for m in messages])
    for _ in range(2):
        async with running(Feed(), sink, state_dir=tmp_path):
            await sink.wait_for(9)
    assert to_retain == [[], ["state", "status"]], "the latest must not overtake those still unsent"
    assert [state["seq"] for state in sink.bodies()] == list(range(1, 10))


async def test_a_live_bar_closes_with_no_later_tick_and_an_old_one_does_not():
    feed, sink = Feed(), Collector()
    async with running(feed, sink, bar="200ms", grace=0.05):
        now = time.time_ns()
        feed.put(*observations(price_ticks(2), "OLD"))
        feed.put(Observation("LIVE", now - SECOND, 100.0), Observation("LIVE", now, 100.01))
        [state] = await sink.wait_for(1, symbol="LIVE")
        assert time.time_ns() >= np.datetime64(state["time"][:-1], "ns").astype(int) >= now
        assert state["price"] == 100.01
        assert not sink.bodies(symbol="OLD")


async def test_an_open_bar_survives_a_restart_and_waits_for_its_backlog(tmp_path, monkeypatch):
    monkeypatch.setattr(deadlines, "SETTLING", 2 * SECOND)
    sink, end = Collector(), time.time_ns() // SECOND * SECOND
    async with running(feed := Feed(), sink, bar="1s", grace=600, state_dir=tmp_path):
        feed.put(Observation("A", end - 2 * SECOND, 100.0), Observation("A", end - 2, 100.01))
        await feed.settled()
    feed = Feed()
    feed.put(Observation("A", end - 1, 100.02))
    async with running(feed, sink, bar="1s", grace=0.01, state_dir=tmp_path):
        assert [state["price"] for state in await sink.wait_for(1)] == [100.02]


def test_no_bar_closes_while_its_source_is_down_or_working_through_a_backlog():
    end, now = 1000 * SECOND, 2000 * SECOND

    def holds(**progress):
        return deadlines.SourceProgress(**progress).may_hold_more(end, end - SECOND, now, SECOND)

    assert holds(up_since=None)
    assert holds(up_since=0, heard=now, tick_time=end - 1)
    assert not holds(up_since=0, heard=now, tick_time=end + 1)
    assert not holds(up_since=0, heard=now, tick_time=0), "another symbol's replay of long ago"
    assert not holds(up_since=0, heard=now - 2 * SECOND, tick_time=end - 1)


async def test_a_quiet_symbol_is_stale_until_its_next_tick():
    feed, sink = Feed(), Collector()
    first, second = observations(price_ticks(2))
    async with running(feed, sink, stale_after=0.1):
        feed.put(first)
        await sink.wait_for(2, "status")
        feed.put(second)
        flags = await sink.wait_for(3, "status")
    assert [flag["stale"] for flag in flags[:3]] == [False, True, False]


async def test_finished_messages_pass_through():
    feed, sink, message = Feed(), Collector(), Message("state", "A", b'{"seq": 1}')
    async with running(feed, sink, model=None):
        feed.put(message)
        await feed.settled()
    assert sink.messages == [message]


async def test_a_slow_group_is_taken_in_turns_and_each_is_committed(monkeypatch):
    monkeypatch.setattr(loop, "_TURN_SECONDS", 0)
    ticks, sink, sent_by_then = observations(price_ticks(20)), Collector(), []

    class OneGroup(Feed):
        async def batches(self):
            yield [Batch([tick], lambda: sent_by_then.append(len(sink.messages))) for tick in ticks]

    await serve(OneGroup(), sink, model=MODEL)
    assert [state["seq"] for state in sink.bodies()] == list(range(1, 20))
    assert len(sent_by_then) == 20 and len(set(sent_by_then)) > 5
