"""What every venue's connector must do, against its mock."""

import asyncio
import time

import numpy as np
import pytest
from aiohttp import web

from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.venues.coinbase import Coinbase
from regime_connectors.venues.source import VenueSource
from tests.support.venues import MockAlpaca, MockBinance, MockCoinbase, MockKraken
from tests.support.waiting import until

T = 1_700_000_000_125
MINUTE = 60 * 10**9
DAY = 1440 * MINUTE
KINDS = (MockBinance, MockCoinbase, MockKraken, MockAlpaca)


@pytest.fixture(params=KINDS)
async def venue(request):
    async with request.param() as mock:
        yield mock


def only(*kinds):
    return pytest.mark.parametrize("venue", kinds, indirect=True)


async def history(venue, bar, span=0):
    source = VenueSource(venue.address())
    try:
        return await source.history(venue.listed[0], bar, span)
    finally:
        await source.close()


async def test_trades_arrive_with_their_symbol_time_and_price(venue, listen):
    listener = listen(venue.address(*(symbol.lower() for symbol in venue.listed)))
    await venue.subscribed()
    await venue.trade(5, T, 101.25)
    await venue.trade(6, T, 101.25)
    await venue.trade(900, T + 1, 7.5, venue.listed[1])
    await listener.until_price(7.5)
    first, second = venue.listed
    assert [(item.symbol, item.time, item.value) for item in listener.items] == [
        (first, T * 10**6, 101.25),
        (first, T * 10**6, 101.25),
        (second, (T + 1) * 10**6, 7.5),
    ]
    assert listener.source.link.up


@pytest.mark.parametrize("ending", ["closed", "cut"])
async def test_trades_repeated_after_a_reconnect_come_once(venue, listen, ending):
    listener = listen(venue.address())
    await venue.subscribed()
    for number in (1, 2, 3):
        await venue.trade(number, T + number, number)
    await listener.until_price(3)
    await venue.close() if ending == "closed" else venue.cut()
    await venue.subscribed(2)
    for number in (2, 3, 4):
        await venue.trade(number, T + number, number)
    await listener.until_price(4)
    assert (listener.prices, listener.source.link.reconnects) == ([1, 2, 3, 4], 1)
    assert listener.rejects == [(venue.listed[0], "repeat")] * 2


@only(MockBinance, MockCoinbase, MockKraken)
async def test_a_gap_is_reported_with_its_size(venue, listen):
    listener = listen(venue.address())
    await venue.subscribed()
    await venue.trade(10, T, 1)
    await venue.trade(14, T + 1, 2)
    await listener.until_price(2)
    assert listener.rejects == [(venue.listed[0], "gap")]
    assert listener.items[1].detail.startswith("3 of")


async def test_bad_frames_and_prices_are_skipped_on_the_same_connection(venue, listen):
    listener = listen(venue.address())
    await venue.subscribed()
    await venue.send("{not json")
    await venue.send("17")
    await venue.send([{"T": "new"}] if venue.name == "alpaca" else {"type": "new", "channel": "new"})
    await venue.trade(1, T, 0)
    await venue.trade(2, T + 1, 5)
    await listener.until_price(5)
    assert listener.rejects == [("", "malformed"), ("", "malformed"), (venue.listed[0], "bad_value")]
    assert len(venue.connections) == 1


async def test_a_trade_from_the_future_does_not_hide_later_ones(venue, listen):
    listener = listen(venue.address())
    await venue.subscribed()
    await venue.trade(1, T * 2, 1)
    await venue.trade(2, T, 2)
    await listener.until_price(2)
    assert listener.prices == [1, 2]


async def test_a_silent_link_is_replaced(venue, listen):
    venue.deaf = 1
    listener = listen(venue.address(), **{"silence" if venue.heartbeat else "ping": 0.3})
    await until(lambda: listener.source.link.reconnects)
    assert len(venue.connections) >= 2


async def test_a_quiet_market_keeps_its_link(listen):
    async def stay_quiet(kind):
        async with kind() as venue:
            listener = listen(venue.address(), silence=1.5, ping=1.5)
            await venue.subscribed()
            await asyncio.sleep(2.5)
            await venue.trade(1, T, 1)
            await listener.until_price(1)
            return len(venue.connections)

    assert await asyncio.gather(*map(stay_quiet, KINDS)) == [1] * len(KINDS)


@only(MockCoinbase, MockKraken, MockAlpaca)
async def test_an_unanswered_subscription_is_tried_again(venue, listen):
    venue.mute = 1
    listener = listen(venue.address(), subscribe=0.3)
    await until(lambda: listener.source.link.up)
    assert len(venue.connections) >= 2


async def test_a_rate_limit_is_waited_out_and_a_server_error_retried(venue, listen):
    venue.handshake_answers = [
        web.Response(status=503),
        web.Response(status=429, headers={"Retry-After": "1"}),
    ]
    listen(venue.address())
    await venue.subscribed()
    assert venue.connections[2] - venue.connections[1] >= 1


async def test_waits_grow_while_a_link_keeps_dropping(venue, listen):
    listen(venue.address(), first_wait=0.04, longest_wait=10)
    for count in range(1, 5):
        await venue.subscribed(count)
        await venue.close()
    await venue.subscribed(5)
    assert np.all(np.diff(venue.connections) >= [0.02, 0.04, 0.08, 0.16])


@pytest.mark.parametrize(("status", "words"), [(451, "doesn't serve this country"), (404, "HTTP 404")])
async def test_a_final_refusal_is_not_retried(venue, listen, status, words):
    venue.handshake_answers = [web.Response(status=status)]
    with pytest.raises(ConnectorError, match=f"{venue.name}:.*{words}"):
        await listen(venue.address()).task
    assert len(venue.connections) == 1


async def test_a_refusal_from_an_address_that_has_worked_is_retried(venue, listen):
    listener = listen(venue.address())
    await until(lambda: listener.source.link.up)
    venue.handshake_answers = [web.Response(status=404)]
    await venue.close()
    await until(lambda: listener.source.link.reconnects)
    assert len(venue.connections) == 3


@only(MockBinance, MockCoinbase, MockKraken)
async def test_an_unknown_symbol_costs_only_itself(venue, listen):
    unknown = venue.listed[0].replace("BTC", "NOPE")
    listener = listen(venue.address(unknown, venue.listed[0]))
    await venue.subscribed()
    await venue.trade(1, T, 1)
    await listener.until_price(1)
    assert await until(lambda: listener.rejects) == [(unknown, "unknown_symbol")]
    with pytest.raises(InputError, match=f"won't serve {unknown}"):
        await listen(venue.address(unknown)).task


async def test_candles_are_finished_traded_and_stamped_with_their_end(venue):
    venue.volume_of = lambda start: float(start % 3000 != 0)
    before = time.time_ns()
    closes = await history(venue, 5 * MINUTE)
    starts = closes.times // 10**9 - 300
    assert len(starts) >= (640 if venue.name == "kraken" else 1350)
    assert set(np.diff(starts)) == {300, 600}
    assert not np.any(starts % 3000 == 0)
    assert closes.values.tolist() == [venue.close_of(start) for start in starts]
    assert before - 10 * MINUTE <= closes.times[-1] <= time.time_ns()
    assert closes.stamps == "end"


async def test_candles_bring_their_range_unless_it_is_impossible(venue):
    venue.high_of = lambda start: venue.close_of(start) + (2 if start % 900 else -0.01)
    venue.volume_of = lambda start: 1.0 + start % 7
    candles = await history(venue, 5 * MINUTE)
    starts = candles.times // 10**9 - 300
    np.testing.assert_array_equal(candles.highs, np.where(starts % 900, candles.values + 2, np.nan))
    np.testing.assert_array_equal(candles.lows, np.where(starts % 900, candles.values * 0.9998, np.nan))
    np.testing.assert_array_equal(candles.volumes, 1 + starts % 7)


async def test_a_span_is_covered_as_far_as_the_venue_goes(venue, monkeypatch):
    monkeypatch.setattr(Coinbase, "rest_interval", 0.01)
    days = 10 if venue.name == "alpaca" else 60
    started = time.monotonic()
    candles = await history(venue, 5 * MINUTE, days * DAY)
    assert len(candles.times) == (719 if venue.name == "kraken" else days * 288)
    assert set(np.diff(candles.times)) == {5 * MINUTE}
    calls, pause = {"binance": (18, 0.05), "coinbase": (58, 0.01), "kraken": (1, 1), "alpaca": (4, 0.35)}[
        venue.name
    ]
    assert len(venue.requests) == calls
    assert time.monotonic() - started >= (calls - 1) * pause


@only(MockBinance)
async def test_a_failure_deep_in_history_keeps_the_newer_pages(venue, caplog):
    serve = venue.candles
    venue.candles = lambda request: serve(request) if len(venue.requests) < 3 else web.Response(status=404)
    assert len((await history(venue, 5 * MINUTE, 60 * DAY)).times) == 2000
    assert "only 2000 candles for BTCUSDT" in caplog.text


@only(MockAlpaca)
async def test_history_ends_at_a_price_that_was_really_traded(venue):
    venue.split_since = 4
    candles = await history(venue, 5 * MINUTE)
    starts = candles.times // 10**9 - 300
    np.testing.assert_allclose(candles.values, [venue.close_of(start) for start in starts])
    np.testing.assert_allclose(candles.highs, [venue.high_of(start) for start in starts])


@only(MockBinance, MockKraken)
@pytest.mark.parametrize(
    ("bar", "width"), [(None, MINUTE), (7 * MINUTE, MINUTE), (120 * MINUTE, 60 * MINUTE)]
)
async def test_candles_divide_the_bar(venue, bar, width):
    assert set(np.diff((await history(venue, bar)).times)) == {width}


async def test_candles_are_retried_and_failing_that_done_without(venue, caplog):
    venue.rest_answers = [web.Response(status=502), web.json_response({"odd": "shape"})]
    assert await history(venue, MINUTE) is None
    assert len(venue.requests) == 2
    assert "not in the form we know" in caplog.text


@only(MockBinance)
async def test_a_ban_stops_all_rest_calls(venue, caplog):
    venue.rest_answers = [web.Response(status=418, headers={"Retry-After": "7200"})]
    assert await history(venue, MINUTE) is None
    assert len(venue.requests) == 1
    assert "stay away" in caplog.text
