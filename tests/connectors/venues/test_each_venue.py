"""What is peculiar to one venue."""

import pytest
from aiohttp import web

from regime_connectors.errors import ConnectorError
from tests.support.venues import MockAlpaca, MockBinance, MockCoinbase, MockKraken
from tests.support.waiting import until

T = 1_700_000_000_000


async def test_binance_reconnects_when_told_of_a_shutdown(listen):
    async with MockBinance() as venue:
        listener = listen(venue.address())
        await venue.subscribed()
        await venue.send({"stream": "!serverShutdown", "data": {"e": "serverShutdown", "E": T}})
        await until(lambda: listener.source.link.reconnects == 1)


async def test_binance_subscribes_to_its_most_streams_in_few_messages(listen):
    async with MockBinance() as venue:
        venue.listed = [f"C{number}USDT" for number in range(1024)]
        listen(venue.address())
        await venue.subscribed()
        await until(lambda: len(set(venue.streams)) == 1024)
        assert len(venue.received) == 3


async def test_binance_streams_although_symbols_cannot_be_checked(listen, caplog):
    async with MockBinance() as venue:
        venue.rest_answers = [web.Response(status=500)]
        listener = listen(venue.address())
        await until(lambda: "can't check the symbols" in caplog.text and venue.subscriptions)
        await venue.trade(1, T, 1)
        await listener.until_price(1)


@pytest.mark.parametrize(
    ("kind", "frame", "words"),
    [
        (MockBinance, {"code": 2, "msg": "Invalid request"}, "Invalid request"),
        (MockBinance, {"error": {"code": 2, "msg": "Invalid request"}, "id": 2}, "Invalid request"),
        (MockCoinbase, {"type": "error", "message": "Message too big"}, "several sources"),
        (
            MockKraken,
            {"method": "subscribe", "success": False, "error": "Subscription name invalid"},
            "invalid",
        ),
        (MockAlpaca, [{"T": "error", "code": 409, "msg": "insufficient subscription"}], "feed=iex"),
    ],
)
async def test_fatal_errors_come_after_the_trades_before_them(listen, kind, frame, words):
    async with kind() as venue:
        listener = listen(venue.address())
        await venue.subscribed()
        await venue.trade(1, T, 1)
        await venue.send(frame)
        with pytest.raises(ConnectorError, match=words):
            await listener.task
        assert listener.prices == [1]


@pytest.mark.parametrize(
    ("kind", "frame"),
    [
        (MockCoinbase, {"type": "error", "message": "ErrSlowConsume"}),
        (MockAlpaca, [{"T": "error", "code": 406, "msg": "connection limit exceeded"}]),
        (MockAlpaca, [{"T": "error", "code": 407, "msg": "slow client"}]),
    ],
)
async def test_passing_errors_are_retried(listen, kind, frame):
    async with kind() as venue:
        listener = listen(venue.address())
        await venue.subscribed()
        await venue.send(frame)
        await until(lambda: listener.source.link.reconnects == 1)


async def test_coinbase_last_match_counts_only_after_a_reconnect(listen):
    async with MockCoinbase() as venue:
        venue.last_match = venue.trade_frame("BTC-USD", 1, T, 1)
        listener = listen(venue.address())
        await venue.subscribed()
        await venue.trade(2, T + 1, 2)
        await listener.until_price(2)
        venue.last_match = venue.trade_frame("BTC-USD", 3, T + 2, 3)
        await venue.close()
        await listener.until_price(3)
        assert (listener.prices, listener.rejects) == ([2, 3], [])


async def test_coinbase_keeps_its_symbols_through_an_empty_list_of_subscriptions(listen):
    async with MockCoinbase() as venue:
        listener = listen(venue.address())
        await venue.subscribed()
        await venue.send({"type": "subscriptions", "channels": []})
        await venue.trade(1, T, 1)
        await listener.until_price(1)
        assert listener.rejects == []


async def test_coinbase_heartbeats_reveal_lost_trades_once(listen):
    async with MockCoinbase() as venue:
        listener = listen(venue.address())
        await venue.subscribed()
        await venue.trade(7, T, 1)
        venue.heartbeat["last_trade_id"] = 9
        await until(lambda: listener.rejects)
        await venue.trade(10, T + 1, 2)
        await listener.until_price(2)
        assert listener.rejects == [("BTC-USD", "gap")]
        assert listener.items[1].detail.startswith("2 of")


async def test_kraken_sorts_a_frame_and_comes_back_slowly_after_a_policy_close(listen):
    async with MockKraken() as venue:
        listener = listen(venue.address(), after_policy_close=0.3)
        await venue.subscribed()
        trades = [venue.trade_frame("BTC/USD", number, T, number)["data"][0] for number in (2, 3, 1)]
        await venue.send({"channel": "trade", "type": "update", "data": trades})
        await venue.close(1008)
        await venue.subscribed(2)
        assert venue.connections[1] - venue.connections[0] >= 0.3
        assert listener.prices == [1, 2, 3]


async def test_kraken_is_left_alone_for_five_seconds_in_maintenance(listen, caplog):
    async with MockKraken() as venue:
        listener = listen(venue.address())
        await venue.subscribed()
        await venue.send({"channel": "status", "type": "update", "data": [{"system": "maintenance"}]})
        await until(lambda: "maintenance; trying again in 5.0 s" in caplog.text)
        assert not listener.source.link.up


async def test_alpaca_refuses_a_wrong_key_without_showing_it(listen, monkeypatch, caplog):
    monkeypatch.setenv("APCA_API_SECRET_KEY", "wrong-secret")
    async with MockAlpaca() as venue:
        listener = listen(venue.address())
        with pytest.raises(ConnectorError, match=r"auth failed.*APCA_API_KEY_ID") as failure:
            await listener.task
        assert await listener.source.history("AAPL", None) is None
        assert "wrong-secret" not in str(failure.value) + caplog.text


async def test_alpaca_keeps_only_trades_at_the_present_price(listen):
    async with MockAlpaca() as venue:
        listener = listen(venue.address() + "&feed=sip")
        await venue.subscribed()
        trade = venue.trade_frame("AAPL", 1, T, 1)[0] | {"t": "2023-11-14T22:13:20.12345678Z"}
        await venue.send([{"T": "error", "code": 403, "msg": "already authenticated"}])
        await venue.send(
            [
                trade,
                trade | {"T": "x", "i": 2, "p": 50},
                trade | {"c": ["@", "W"], "i": 3, "p": 51},
                trade | {"t": "2023-11-14T22:13:19.000Z", "i": 4, "p": 52},
                trade | {"x": "K", "p": 2},
            ]
        )
        await listener.until_price(2)
        assert (listener.prices, venue.feed, len(venue.connections)) == ([1, 2], "sip", 1)
        assert listener.items[0].time == T * 10**6 + 123_456_780


async def test_alpaca_warns_of_a_symbol_that_never_trades(listen, caplog):
    async with MockAlpaca() as venue:
        listen(venue.address("NOPE"), never_traded=0.01)
        await until(lambda: "no trade yet in NOPE" in caplog.text)
