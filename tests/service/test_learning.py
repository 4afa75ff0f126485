"""First fits, refits and replaced model files."""

import numpy as np
import pytest

from regime_connectors.records import Observation, Ticks
from regime_stream import DataError, RegimeFilter
from regime_stream.service.assembly import serve
from regime_stream.tracking.policy import FitPolicy
from tests.support.services import (
    MINUTE_YEARS,
    MODEL,
    Collector,
    Feed,
    observations,
    posteriors,
    price_ticks,
    running,
    write_csv,
)
from tests.support.waiting import until


def as_arrays(ticks):
    return Ticks("A", np.array([t["time"] * 10**9 for t in ticks]), np.array([t["price"] for t in ticks]))


async def test_a_symbol_is_fitted_on_its_first_observations_across_restarts(may_fit, tmp_path):
    ticks, sink = price_ticks(700), Collector()
    for part, expected in ((ticks[:50], 0), (ticks[50:600], 599), (ticks[600:], 699)):
        async with running(feed := Feed(), sink, model=None, state_dir=tmp_path):
            feed.put(*observations(part))
            await feed.settled()
            await sink.wait_for(expected)
    states, model = sink.bodies(), FitPolicy().fit(as_arrays(ticks[:500])).model
    assert [state["seq"] for state in states] == list(range(1, 700))
    assert [state.get("warmup", False) for state in states] == [True] * 499 + [False] * 200
    assert all(change["seq"] > 499 for change in sink.bodies("change"))
    np.testing.assert_allclose(
        [state["probabilities"] for state in states], posteriors(ticks, model), atol=1e-6
    )


async def test_candles_come_first_and_a_fit_stalls_no_other_symbol(may_fit):
    ticks = price_ticks(420)

    class Venue(Feed):
        symbols = ("A",)

        async def history(self, symbol, bar, span):
            return as_arrays(ticks[:400]) if symbol == "A" else None

    async with running(feed := Venue(), sink := Collector(), model=None):
        await sink.wait_for(398)
        may_fit.clear()
        feed.put(*observations(price_ticks(500, seed=2), "B"))
        feed.put(*observations(ticks[400:]))
        await sink.wait_for(418, symbol="A")
        assert not sink.bodies(symbol="B")
        may_fit.set()
        await sink.wait_for(499, symbol="B")
    assert [state["price"] for state in sink.bodies(symbol="A")] == [tick["price"] for tick in ticks[1:-1]]
    assert sum(state.get("warmup", False) for state in sink.bodies(symbol="A")) == 399


async def test_a_file_too_short_to_fit_is_an_error(tmp_path):
    with pytest.raises(DataError, match=r"(?s)A: .*--model"):
        await serve(write_csv(tmp_path / "A.csv", price_ticks(5)), Collector())


async def next_state_under_another_model(feed, sink):
    """Send flat ticks, a minute apart, until one is filtered by a new model. Returns it and the one before."""
    while (states := sink.bodies())[-1]["model"] == MODEL.id:
        time = np.datetime64(states[-1]["time"][:-1], "ns").astype(int).item() + 60 * 10**9
        feed.put(Observation("A", time, states[-1]["price"] * (1.0003 if len(states) % 2 else 0.9997)))
        await sink.wait_for(len(states) + 1)
    return states[-2:]


async def test_a_refit_carries_on_and_is_kept_over_a_restart(may_fit, tmp_path):
    sink, settings = Collector(), {"refit": 0.2, "state_dir": tmp_path}
    async with running(feed := Feed(), sink, **settings):
        feed.put(*observations(price_ticks(600)))
        await sink.wait_for(599)
        before, after = await next_state_under_another_model(feed, sink)
    assert after["states"] == before["states"]
    assert (after["seq"], after["regime"], after["since"]) == (before["seq"] + 1, "calm", before["since"])
    async with running(feed := Feed(), sink, **settings | {"refit": 3600}):
        feed.put(Observation("A", 1_700_000_000 * 10**9, 100.0))
        assert (await sink.wait_for(after["seq"] + 1))[-1]["model"] != MODEL.id


async def test_a_replaced_file_carries_the_posterior_and_a_broken_one_changes_nothing(tmp_path):
    MODEL.save(path := tmp_path / "A.json")
    other = MODEL.replace(sigma=[0.35, 1.1])
    async with running(feed := Feed(), sink := Collector(), model=tmp_path):
        feed.put(*observations(price_ticks(100)), *observations(price_ticks(1), "../B"))
        await sink.wait_for(99)
        path.write_text("{")
        await until(
            lambda: [error["cause"] for error in sink.bodies("error")][:2] == ["no_model", "bad_model"]
        )
        other.save(path)
        before, after = await next_state_under_another_model(feed, sink)
    carried = RegimeFilter(other.replace(initial=before["probabilities"]))
    assert after["model"] == other.id
    assert after["probabilities"] == pytest.approx(
        carried.update(after["log_return"], MINUTE_YEARS).probabilities
    )
    assert after["since"] == before["since"]
