"""Findings in the service, from a venue; and a symbol that was locked."""

import json
import math
from unittest.mock import patch

import pytest

from regime_connectors.records import Observation
from regime_connectors.streams import Rereading, Source
from regime_connectors.venues.source import VenueSource
from regime_stream.engine.engine import Engine
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.monitoring.status import Status
from tests.screening.ways import NOW
from tests.support.services import MODEL, Collector, observations, price_ticks, running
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


@pytest.mark.parametrize("from_file", [False, True])
def test_a_symbol_that_a_future_date_had_locked_is_freed(from_file):
    ticks, source = observations(price_ticks(30)), Source("feed")
    source.rereads, year_2205 = from_file, 7_420_000_000 * 10**9
    engine = Engine(Roster(EngineSettings(), MODEL), Reporter(Status()))
    locking = [Observation("A", year_2205 + n, 100.0 + n) for n in range(2)]
    with patch("time.time_ns", lambda: year_2205):
        engine.take(ticks[:10] + locking, source, year_2205)
    engine.drain()
    engine.roster.symbols["A"].record.bookmark = None  # the first release kept none
    whole_file = [Rereading("A", ticks[0].time, ticks[-1].time, 30, True), *ticks]
    engine.take(whole_file if from_file else ticks[10:], source, NOW)
    *states, error = (json.loads(m.payload) for m in engine.drain() if m.kind in ("state", "error"))
    assert error["cause"] == "wrong_date" and "had locked the symbol" in error["detail"]
    assert states[0]["seq"] == 12 and states[-1]["price"] == ticks[-1].value
    assert len(states) == 19
