"""Sources that fail, sinks that stall, and brokers that go away."""

import asyncio
import os

import aiohttp
import pytest

from regime_connectors import streams
from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.mqtt import pace, reconnecting
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.service import endpoints, loop
from regime_stream.service.assembly import run_service, serve
from regime_stream.service.settings import ServiceSettings
from tests.support.brokers import Client, Mosquitto
from tests.support.limited_broker import LimitedBroker
from tests.support.programs import free_port
from tests.support.services import MODEL, Collector, price_ticks, running, write_csv
from tests.support.venues import MockKraken
from tests.support.waiting import until


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(reconnecting, "CONNECT_GAP_SECONDS", 0)
    monkeypatch.setattr(reconnecting, "FIRST_PATIENCE_SECONDS", 0.1)
    for module in (endpoints, loop):
        monkeypatch.setattr(module, "FINITE_PATIENCE_SECONDS", 0.2)


async def ticks_from(queue):
    while (tick := await queue.get()) is not None:
        if isinstance(tick, Exception):
            raise tick
        yield {"symbol": "A", **tick}


async def test_a_venue_that_gives_up_leaves_the_other_source_running():
    queue, sink = asyncio.Queue(), Collector()
    async with MockKraken() as venue, running([venue.address("NOPE/USD"), ticks_from(queue)], sink) as status:
        (error,) = await sink.wait_for(1, "error")
        for tick in price_ticks(5):
            queue.put_nowait(tick)
        await sink.wait_for(4)
        assert error["cause"] == "source_failed"
        assert "won't serve NOPE/USD" in status.why_down()["source kraken:NOPE/USD"]


async def test_a_users_iterator_may_raise_and_the_last_fault_ends_the_run():
    first, second, sink = asyncio.Queue(), asyncio.Queue(), Collector()
    serving = asyncio.create_task(serve([ticks_from(first), ticks_from(second)], sink, model=MODEL))
    first.put_nowait(RuntimeError("s3cret"))
    assert (await sink.wait_for(1, "error"))[0]["detail"] == "iterator 1: it raised RuntimeError"
    second.put_nowait(KeyError("last"))
    with pytest.raises(KeyError):
        await serving


async def test_a_bad_file_fails_the_run_once_the_good_one_is_through(tmp_path):
    (bad := tmp_path / "bad.csv").write_text("no,prices\nat,all\n")
    sink = Collector()
    with pytest.raises(InputError, match=r"bad\.csv"):
        await serve([bad, write_csv(tmp_path / "A.csv", price_ticks(5))], sink, model=MODEL)
    assert len(sink.bodies()) == 4


async def test_a_broker_that_starts_late_joins_a_live_run(tmp_path, caplog):
    broker, sink = Mosquitto(tmp_path), Collector()
    async with running([ticks_from(asyncio.Queue()), broker.url], sink) as status:
        await until(lambda: "still trying" in caplog.text)
        with broker, Client(broker.port) as client:
            await until(lambda: not status.down())
            client.publish("ticks/B", price_ticks(3))
            await sink.wait_for(2)


async def test_a_broker_that_refuses_us_for_a_while_is_waited_for(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true") as broker:
        async with running(broker.url, Collector()) as status:
            settings = broker._config.read_text()
            broker.stop()
            broker._config.write_text(settings.replace("true", "false"))
            broker.start()
            await until(lambda: "refused a client" in str(status.why_down()))
            broker.stop()
            broker._config.write_text(settings)
            broker.start()
            await until(lambda: not status.down())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
async def test_a_pipe_outlasts_its_broker_until_it_ends(tmp_path):
    os.mkfifo(pipe := tmp_path / "A.csv")
    with Mosquitto(tmp_path) as broker, Client(broker.port, "regime/#") as client:
        serving = asyncio.create_task(serve(pipe, broker.url, model=MODEL))
        with await asyncio.to_thread(pipe.open, "w", 1) as writer:
            writer.write("date,close\n2025-01-02,100\n2025-01-03,101\n")
            await until(lambda: client.bodies("regime/A/state"))
            broker.stop()
            writer.write("2025-01-06,102\n")
            await asyncio.sleep(1)
            assert not serving.done()
        with pytest.raises(ConnectorError, match=rf"{broker.port}.*refused"):
            await serving


async def test_a_sink_without_progress_fails_the_health_check_and_says_why(monkeypatch):
    monkeypatch.setattr(streams, "STALL_SECONDS", 0.3)
    monkeypatch.setattr(pace, "_PAUSE_SECONDS", 0.05)
    queue, port = asyncio.Queue(), free_port()
    for tick in price_ticks(3):
        queue.put_nowait(tick)
    async with LimitedBroker("refuse", 0) as broker, aiohttp.ClientSession() as http:

        async def health(status):
            while True:
                await asyncio.sleep(0.05)
                if status == 200 or broker.excess:
                    reply = await http.get(f"http://127.0.0.1:{port}/healthz")
                    if reply.status == status and (status == 200 or "why" in await reply.json()):
                        return await reply.json()

        places = endpoints.Endpoints([ticks_from(queue)], [broker.url])
        monitoring = MonitoringSettings(port)
        serving = asyncio.create_task(
            run_service(places, MODEL, ServiceSettings(), monitoring, asyncio.Event())
        )
        cause = (await health(503))["why"][f"sink {broker.url}/regime"]
        assert "has taken nothing for" in cause and "Quota exceeded" in cause
        broker.rate = 100
        assert await health(200) == {"ok": True, "down": []}
        queue.put_nowait(None)
        await serving


async def test_a_slow_sink_that_makes_progress_is_healthy_and_is_drained_at_a_stop(monkeypatch):
    monkeypatch.setattr(streams, "STALL_SECONDS", 0.8)
    monkeypatch.setattr(loop, "DRAIN_PATIENCE_SECONDS", 0.8)

    async def burst():
        yield [{"symbol": "A", **tick} for tick in price_ticks(201)]
        await asyncio.Event().wait()

    async with LimitedBroker("refuse", 1000) as broker, running(burst(), f"{broker.url}?rate=100") as status:
        await until(lambda: len(broker.taken) > 90)
        assert not status.down()
    assert sum(topic == "regime/A/state" for _, topic, _ in broker.taken) == 200
