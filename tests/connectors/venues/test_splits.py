"""Alpaca's trades aren't adjusted for splits, though its candles are."""

import math
import time

import pytest
from aiohttp import web

from regime_connectors.venues.source import VenueSource
from regime_connectors.venues.venue import MINUTE
from tests.support.services import Collector, running
from tests.support.venues import MockAlpaca

T, NIGHT = 1_700_000_000_000, 17 * 3_600_000


@pytest.mark.parametrize(
    ("split", "answers", "expected", "causes"),
    [(4, True, 1.02, ["readjusted"]), (1, True, 0.255, ["jump"]), (4, False, 0.255, ["jump"])],
    ids=["a split", "a crash", "no answer"],
)
async def test_a_fall_overnight_is_published_unless_the_venue_knows_of_a_split(
    split, answers, expected, causes
):
    sink = Collector()
    async with MockAlpaca() as venue, running(VenueSource(venue.address("AAPL")), sink):
        await venue.subscribed()
        await venue.trade(1, T, 100.1)
        await venue.trade(2, T + 60_000, 100)
        await sink.wait_for(1)
        venue.split_since, venue.rest_answers = split, [] if answers else [web.Response(status=500)]
        await venue.trade(3, T + NIGHT, 25.5)
        states = await sink.wait_for(2)
    assert states[1]["log_return"] == pytest.approx(math.log(expected))
    assert [error["cause"] for error in sink.bodies("error")] == causes


@pytest.mark.parametrize("live", [100, 25])
async def test_candles_are_in_the_shares_of_the_live_trades(listen, live):
    async with MockAlpaca() as venue:
        venue.split_since, listener = 4, listen(venue.address("AAPL"))
        await venue.subscribed()
        await venue.trade(1, time.time_ns() // 10**6, live)
        await listener.until_price(live)
        candles = await listener.source.history("AAPL", MINUTE)
    assert candles.values[-1] == pytest.approx(live, rel=0.011)
