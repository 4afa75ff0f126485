"""A live basket: members that come in any order, late, or not at all."""

import numpy as np
import pytest

from regime_connectors.files import ReadOptions
from regime_connectors.records import Observation, Ticks
from regime_stream.engine.engine import Engine
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.errors import DataError
from regime_stream.monitoring.status import Status
from regime_stream.tracking.baskets.whole import BasketPlan
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.tracker import SymbolTracker
from tests.engine.test_engine import FEED, LATER, NOW, SECOND, Store, bodies
from tests.support.services import MODEL

MINUTE = 60 * SECOND


def make(basket="MIX=A,B", bar=None, saved=None):
    roster = Roster(EngineSettings(tracking=TrackerSettings(basket=basket, bar=bar)), MODEL)
    if saved:
        roster.restore(saved)
    engine = Engine(roster, Reporter(Status()))
    engine.progress[FEED].note_contact(True, NOW - MINUTE)
    return engine


def of_basket(engine):
    return [state for state in bodies(engine) if state["symbol"] == "MIX"]


def at_minute(engine, minute, late=0, **prices):
    time = NOW + minute * MINUTE
    engine.take(
        [Observation(name, time, price) for name, price in prices.items()], FEED, time + late * SECOND
    )


def uneven(name, rng, count=200):
    times = NOW + np.cumsum(rng.integers(0, 4, count)) * 10 * MINUTE
    prices = 100 * np.exp(rng.normal(0, 0.002, count).cumsum())
    prices[rng.integers(60, count - 5)] *= 1.3
    return Ticks(name, times, prices)


@pytest.mark.parametrize("bar", [None, "1h"])
@pytest.mark.parametrize("seed", range(4))
def test_live_equals_the_file_in_any_order_of_arrival_and_across_restarts(seed, bar):
    rng, basket = np.random.default_rng(seed), "MIX=A:5,B:3,C:2"
    series = {name: uneven(name, rng) for name in "ABC"}
    settings = TrackerSettings(basket=basket, bar=bar)
    whole = BasketPlan(ReadOptions(), settings).added_to(series, lambda note: None)["MIX"]
    expected = SymbolTracker("MIX", MODEL, settings).extend(whole)

    engine, store, states = make(basket, bar), Store(), []
    while series := {name: ticks for name, ticks in series.items() if len(ticks.times)}:
        name, count = rng.choice(list(series)), rng.integers(1, 20)
        part, series[name] = series[name].select(slice(count)), series[name].select(slice(count, None))
        engine.take([part] if rng.random() < 0.5 else part.observations(), FEED, LATER)
        states += of_basket(engine)
        store.save(engine)
        if rng.random() < 0.2:
            engine = make(basket, bar, store)
    engine.take([], FEED, LATER)
    assert engine.end_input(LATER) == []
    states += of_basket(engine)
    assert len(states) > 40
    assert [state["log_return"] for state in states] == expected.z.tolist()
    assert [state["probabilities"] for state in states] == expected.probabilities.tolist()


def test_a_row_waits_a_step_for_a_silent_member_and_then_only_the_grace():
    engine = make()
    at_minute(engine, 0, A=100.0, B=50.0)
    at_minute(engine, 1, A=101.0)
    at_minute(engine, 1, late=30, B=50.5)
    assert [state["price"] for state in of_basket(engine)] == pytest.approx([101])
    at_minute(engine, 2, A=103.0)
    engine.advance(NOW + 3 * MINUTE - 1)
    assert of_basket(engine) == []
    engine.advance(NOW + 3 * MINUTE)
    assert [state["price"] for state in of_basket(engine)] == pytest.approx([102])
    at_minute(engine, 3, A=105.0)
    engine.advance(NOW + 3 * MINUTE + SECOND)
    assert [state["price"] for state in of_basket(engine)] == pytest.approx([103])
    at_minute(engine, 2, late=90, B=55.0)
    assert of_basket(engine) == [], "what was published stands"
    at_minute(engine, 4, A=105.0)
    engine.advance(NOW + 4 * MINUTE + SECOND)
    assert [state["price"] for state in of_basket(engine)] == pytest.approx([107.5])


def test_a_bar_stays_open_for_a_row_that_waits():
    engine = make(bar="2min")
    start = -(NOW // MINUTE % 2)
    for minute in range(start, start + 2):
        at_minute(engine, minute, A=100.0, B=50.0)
    at_minute(engine, start + 2, A=102.0)
    engine.advance(NOW + (start + 2) * MINUTE + 10 * SECOND)
    at_minute(engine, start + 2, late=20, B=51.0)
    engine.advance(NOW + (start + 3) * MINUTE)
    assert [state["price"] for state in of_basket(engine)] == pytest.approx([102])


def test_a_member_that_never_comes_is_named_and_nothing_piles_up():
    engine = make("MIX=A,TYPO")
    for minute in range(3):
        at_minute(engine, minute, A=100.0 + minute)
    engine.advance(NOW + 2 * 86_400 * SECOND)
    (error,) = bodies(engine, "error")
    assert (error["symbol"], error["cause"]) == ("MIX", "no_member") and "TYPO" in error["detail"]
    assert len(engine.roster.baskets["MIX"].members["A"].queue) == 0
    assert "TYPO" in engine.end_input(LATER)[0]


def test_a_basket_of_one_is_that_symbol_and_no_feed_can_take_its_name():
    engine = make("MIX=A")
    for minute in range(5):
        at_minute(engine, minute, A=100.0 + minute, MIX=1.0)
    states = bodies(engine)
    own, copied = ([s | {"symbol": ""} for s in states if s["symbol"] == name] for name in ("A", "MIX"))
    assert own == copied and len(own) == 4
    assert engine.reporter.status.rejects["basket_name"] == 5


def test_candles_from_before_the_start_join_the_live_prices_without_a_gap():
    engine = make()
    at_minute(engine, 0, A=110.0, B=50.0)
    times = NOW + np.arange(-2, 0) * MINUTE
    past = engine.roster.baskets["MIX"].past(
        [Ticks("A", times, np.array([90.0, 100.0])), Ticks("B", times, np.array([50.0, 50.0]))]
    )
    assert past.values[-1] == pytest.approx(50 * 100 / 110 + 50)
    assert past.values[1] / past.values[0] == pytest.approx((100 / 90 + 1) / 2)


def test_a_checkpoint_refuses_other_members_under_the_same_name():
    at_minute(engine := make(), 0, A=100.0, B=50.0)
    with pytest.raises(DataError, match="made of A, B"):
        make("MIX=A,C", saved=Store().save(engine))


def test_a_slip_in_a_members_name_is_told_of_within_minutes():
    engine = make("MIX=A,b")
    at_minute(engine, 0, A=100, B=50)
    engine.progress[FEED].note_contact(True, NOW + 2 * MINUTE)
    engine.advance(NOW + 2 * MINUTE)
    assert any(b"none yet for b" in message.payload for message in engine.drain())
