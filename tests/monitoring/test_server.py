import asyncio
import contextlib
import json
import tracemalloc

import aiohttp
import pytest

from regime_connectors.errors import ConnectorError
from regime_connectors.streams import Link
from regime_stream.monitoring import push
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from tests.monitoring.samples import TOKEN, state
from tests.support.waiting import until

ROUTES = ["/", "/api/state", "/metrics", "/healthz", "/page/history?symbol=USD", "/page/chart.js"]


@pytest.fixture(autouse=True)
def quick_frames(monkeypatch):
    monkeypatch.setattr(push, "FRAME_SECONDS", 0.002)
    monkeypatch.setattr(push, "HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr(push, "_ROWS_A_SECOND", 10**9)


@contextlib.asynccontextmanager
async def served(status=None, **settings):
    async with (
        Monitor(MonitoringSettings(port=0, **settings), status or Status()) as monitor,
        aiohttp.ClientSession(monitor.url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as client,
    ):
        monitor.state(state(1))
        yield monitor, client


async def statuses(client, method="GET", **options):
    return {(await client.request(method, route, **options)).status for route in ROUTES}


async def test_it_serves_the_latest_message_of_each_symbol_on_loopback():
    async with served() as (monitor, client):
        messages = [state(7, symbol="JPY", unknown=[1]), state(2, 0.9)]
        for message in messages:
            monitor.state(message)
        assert monitor.url.startswith("http://127.0.0.1:")
        assert await (await client.get("/api/state")).json() == list(map(json.loads, messages))
        assert await statuses(client) == {200}
        assert (await client.get("/page/history?symbol=none")).status == 404
        assert "default-src 'none'" in (await client.get("/")).headers["Content-Security-Policy"]


async def test_it_is_read_only():
    async with served() as (_, client):
        for method in ("POST", "PUT", "DELETE", "PATCH"):
            assert await statuses(client, method) == {405}


@pytest.mark.parametrize("role", ["source", "sink"])
async def test_health_fails_while_a_link_is_down(role):
    link = Link(role)
    async with served(Status(links={"a": Link("source", up=True), "b": link})) as (_, client):
        reply = await client.get("/healthz")
        assert (reply.status, await reply.json()) == (503, {"ok": False, "down": [f"{role} b"]})
        link.up = True
        assert (await client.get("/healthz")).status == 200


async def test_other_sites_cannot_read_it_through_the_browser():
    async with served() as (_, client):
        assert await statuses(client, headers={"Host": "rebound.example"}) == {403}
        assert await statuses(client, headers={"Host": "localhost:9000"}) == {200}
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await client.ws_connect("/page/live", origin="http://other.example")


async def test_a_token_guards_every_route():
    async with served(token=TOKEN) as (_, client):
        assert await statuses(client) == {401}
        assert await statuses(client, headers={"Authorization": "Bearer wröng"}) == {401}
        assert await statuses(client, headers={"Authorization": f"Bearer {TOKEN}", "Host": "box"}) == {200}
        with pytest.raises(aiohttp.WSServerHandshakeError, match="401"):
            await client.ws_connect("/page/live")
        assert (await client.get("/?token=wrong")).status == 401
        reply = await client.get(f"/?token={TOKEN}")
        assert (reply.status, reply.url.query_string) == (200, "")
        assert TOKEN not in reply.history[0].headers["Set-Cookie"]
        assert await statuses(client) == {200}


async def test_a_request_that_cannot_be_parsed_stays_out_of_the_log(caplog):
    async with served(token=TOKEN) as (monitor, _):
        reader, writer = await asyncio.open_connection("127.0.0.1", monitor.url.split(":")[2][:-1])
        writer.write(f"GET /?token={TOKEN} x HTTP/1.1\r\n\r\n".encode())
        assert b" 400 " in await reader.readline()
        writer.close()
    assert TOKEN not in caplog.text


async def test_a_port_in_use_is_named():
    async with served() as (monitor, _):
        port = int(monitor.url.split(":")[2][:-1])
        with pytest.raises(ConnectorError, match=f"can't listen on 127.0.0.1:{port}: Address already in use"):
            await Monitor(MonitoringSettings(port=port), Status()).__aenter__()


async def next_frame(page):
    await page.send_str("next")
    return await page.receive_json()


async def test_a_page_gets_everything_and_then_only_news():
    async with served() as (monitor, client), client.ws_connect("/page/live") as page:
        assert (await page.receive_json())["whole"]
        await next_frame(page)
        monitor.state(state(1, symbol="JPY"))
        while not (frame := await next_frame(page))["rows"]:
            pass
        assert (frame["whole"], [row[0] for row in frame["rows"]]) == (False, ["JPY"])
        monitor.remove("USD")
        while not (frame := await next_frame(page))["whole"]:
            pass
        assert [row[0] for row in frame["rows"]] == ["JPY"]


async def test_a_stalled_page_costs_no_memory_and_catches_up():
    async with served() as (monitor, client), client.ws_connect("/page/live") as stalled:

        async def frames(numbers):
            for seq in numbers:
                for symbol in range(50):
                    monitor.state(state(1, seq / 1000, f"S{symbol}"))
                await until(lambda: not monitor.board.touched)

        tracemalloc.start()
        try:
            await frames(range(5))
            before, _ = tracemalloc.get_traced_memory()
            await frames(range(5, 105))
            after, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert after - before < 100_000  # the frames that it missed come to 500 kB
        await stalled.receive_json()
        frame = await next_frame(stalled)
        assert frame["whole"]
        assert {row[5][1] for row in frame["rows"][1:]} == {0.104}


async def test_pages_are_limited_and_a_stalled_one_loses_its_place(monkeypatch):
    monkeypatch.setattr(push, "MOST_PAGES", 1)
    async with served() as (_, client):
        async with client.ws_connect("/page/live") as page:
            with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
                await client.ws_connect("/page/live")
            await page.receive_json()
            monkeypatch.setattr(push, "STALLED_SECONDS", 0.01)
            await next_frame(page)
            assert (await page.receive()).type is not aiohttp.WSMsgType.TEXT
        monkeypatch.setattr(push, "STALLED_SECONDS", 60)
        async with client.ws_connect("/page/live") as page:
            assert (await page.receive_json())["whole"]
