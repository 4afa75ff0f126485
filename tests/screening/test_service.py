"""Findings on the error topic and in the metrics, from a venue."""

import math

import pytest

from regime_connectors.venues.source import VenueSource
from tests.support.services import Collector, price_ticks, running
from tests.support.venues import MockBinance


async def test_a_venues_bad_trade_is_published_undone_and_reported():
    ticks, sink = price_ticks(60), Collector()
    async with MockBinance() as venue, running(VenueSource(venue.address("BTCUSDT")), sink) as status:
        await venue.subscribed()
        for n, tick in enumerate(ticks):
            await venue.trade(n + 1, tick["time"] * 1000, tick["price"] * (1.3 if n == 40 else 1))
            if n == 40:
                assert (await sink.wait_for(40))[-1]["regime"] == "turbulent"
        states = await sink.wait_for(59)
    assert [error["cause"] for error in sink.bodies("error")] == ["spike"] and status.findings == {"spike": 1}
    assert states[40]["withdraws"] == 1 and states[40]["correction"] == -states[39]["log_return"]
    assert states[40]["log_return"] == pytest.approx(math.log(ticks[41]["price"] / ticks[39]["price"]))
