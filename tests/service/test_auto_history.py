"""How much `run --auto` takes from a venue, and how much it keeps."""

import time

import numpy as np
import pandas as pd
import pytest

from regime_stream.fitting.options import FitOptions
from regime_stream.service.assembly import serve
from tests.support.candles import candles, distinct
from tests.support.services import Collector, price_ticks, running, write_csv
from tests.support.venues import MockBinance, MockKraken
from tests.support.waiting import until

AUTO = {"model": None, "fitting": FitOptions(auto=True)}
WIDTH, DAY = 300, 288


def serve_candles(venue):
    """Gives it a market that never shuts, with a daily pattern, from ten weeks ago until tomorrow."""
    today = pd.Timestamp.now("UTC").tz_localize(None).normalize()
    days = [today + pd.Timedelta(days=n) for n in (-70, 2)]
    table = candles(5, first=days[0], last=days[1], zone="UTC", sessions=())
    starts = [int(end.timestamp()) - WIDTH for end in pd.to_datetime(table.time)]
    venue.high_of, venue.low_of, venue.close_of = (
        dict(zip(starts, table[name], strict=True)).__getitem__ for name in ("high", "low", "close")
    )


async def test_sixty_days_come_from_the_venue_once_and_a_refit_after_a_restart_sees_them(may_fit, tmp_path):
    sink = Collector()
    async with MockBinance() as venue:
        serve_candles(venue)
        async with running(venue.address("BTCUSDT"), sink, state_dir=tmp_path, **AUTO):
            await until(lambda: len(sink.messages) >= 60 * DAY - 2)
        async with running(venue.address("BTCUSDT"), sink, state_dir=tmp_path, refit=0.2, **AUTO):
            await until(lambda: len(may_fit.models) > 1)
    assert sum(request.query["interval"] == "5m" for request in venue.requests) == 18
    assert all(state["warmup"] for state in distinct(sink.bodies()))
    for model in may_fit.models:
        design = model.fit["auto"]["design"]
        assert model.fit["returns"] == pytest.approx(60 * DAY, abs=2)
        assert model.bar == "5min" and model.profile and design["ranges"] and design["slow"]


async def test_few_candles_give_a_simple_model_that_moves_up_across_a_restart(may_fit, tmp_path):
    sink, newest = Collector(), (int(time.time()) // WIDTH - 15 * DAY) * WIDTH
    async with MockKraken() as venue:
        serve_candles(venue)
        venue.starts = lambda width, _, count: range(newest - (count - 1) * width, newest + 1, width)
        for life, bars in enumerate(np.split(np.arange(14 * DAY), [5 * DAY])):
            async with running(venue.address("BTC/USD"), sink, state_dir=tmp_path, **AUTO):
                await until(lambda: sink.bodies())
                for bar in bars.tolist():
                    start = newest + bar * WIDTH
                    for n, price in enumerate([venue.high_of, venue.low_of, venue.close_of]):
                        await venue.trade(3 * bar + n + 1, 1000 * (start + 90 * n + 1), price(start))
                last = 718 + bar
                await until(lambda last=last: len(sink.messages) >= last and len(sink.bodies()) >= last)
                if life:
                    await until(lambda: may_fit.models[-1].fit["returns"] > 10 * DAY)
    first, *_, latest = may_fit.models
    assert (first.fit["returns"], first.fit["auto"]["design"]["slow"], first.profile) == (718, False, None)
    assert latest.fit["auto"]["design"]["slow"] and latest.profile
    assert len(distinct(sink.bodies())) == last and len(venue.requests) == 1


async def test_python_can_ask_for_it_too(may_fit, tmp_path):
    await serve(write_csv(tmp_path / "A.csv", price_ticks(300)), sink := Collector(), auto=True)
    (model,) = may_fit.models
    assert model.stepwise and {state["model"] for state in sink.bodies()} == {model.id}
