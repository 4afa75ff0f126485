"""The engine with no event loop, no broker, and a clock that the test sets."""

import json

import numpy as np
import pytest

from regime_connectors.records import Observation
from regime_connectors.streams import Reject, Source
from regime_stream import Model
from regime_stream.engine import learning
from regime_stream.engine.engine import Engine
from regime_stream.engine.learning import Learner
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.engine.symbols import Waiting
from regime_stream.fitting.estimation import fit_with
from regime_stream.fitting.options import FitOptions
from regime_stream.monitoring.status import Status
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.settings import TrackerSettings
from tests.support.services import MODEL, START, observations, price_ticks

SECOND = 10**9
NOW = START * SECOND
LATER = NOW + 10**7 * SECOND
FEED = Source("feed")


def make(model=MODEL, bar=None, saved=None, **settings):
    roster = Roster(EngineSettings(tracking=TrackerSettings(bar=bar), **settings), model)
    if saved:
        roster.restore(saved)
    engine = Engine(roster, Reporter(Status()))
    engine.progress[FEED].note_contact(True, NOW - 60 * SECOND)
    return engine


def bodies(engine, kind="state"):
    return [json.loads(message.payload) for message in engine.drain() if message.kind == kind]


def fitted_on(returns):
    return MODEL.replace(fit={"returns": returns, "warnings": {"key": "Beware."}}), ()


class Store(dict):
    path = "the store"

    def save(self, engine):
        self.update({(table, key): body for table, key, body in engine.roster.take_changes()})
        return self

    def rows(self, table):
        return sorted((key, body) for (its_table, key), body in self.items() if its_table == table and body)


def test_time_closes_a_live_bar_after_the_grace_and_then_calls_the_symbol_stale():
    engine = make(bar="1min")
    for seconds, price in ((0, 100.0), (30, 100.1)):
        engine.take([Observation("A", NOW + seconds * SECOND, price)], FEED, NOW + seconds * SECOND)
    engine.advance(NOW + 61 * SECOND - 1)
    assert bodies(engine) == []
    engine.advance(NOW + 61 * SECOND)
    assert [state["price"] for state in bodies(engine)] == [100.1]
    engine.advance(NOW + 330 * SECOND)
    assert engine.drain() == []
    engine.advance(NOW + 331 * SECOND)
    assert [status["stale"] for status in bodies(engine, "status")] == [True]


def test_bars_that_end_together_can_be_closed_a_few_at_a_time():
    engine = make(bar="1min")
    for time in (NOW, NOW + 30 * SECOND):
        engine.take([Observation(name, time, 100.0) for name in "ABCDE"], FEED, time)
    turns = [(engine.advance(NOW + 61 * SECOND, most_bars=2), bodies(engine)) for _ in range(3)]
    assert [(done, len(states)) for done, states in turns] == [(False, 2), (False, 2), (True, 1)]
    assert sorted(state["symbol"] for _, states in turns for state in states) == list("ABCDE")


def test_ticks_that_come_during_a_first_fit_are_not_lost():
    ticks, given = observations(price_ticks(200, spacing=20)), make(bar="1min")
    given.take(ticks, FEED, LATER)
    engine = make(None, bar="1min", fit_after=30)
    learner = Learner(engine)
    engine.take(ticks[:88], FEED, LATER)
    assert isinstance(engine.roster.symbols["A"].phase, Waiting)
    (candles,) = learner.due(LATER)
    learner.settle(candles, None, LATER)
    assert learner.due(LATER) == [], "the thirtieth bar is still open"
    engine.take(ticks[88:90], FEED, LATER)
    (job,) = learner.due(LATER)
    engine.take(ticks[90:150], FEED, LATER)
    assert learner.due(LATER) == []
    engine.drain()
    learner.settle(job, fitted_on(29), LATER)
    engine.take(ticks[150:], FEED, LATER)
    messages = engine.drain()
    states = [json.loads(message.payload) for message in messages if message.kind == "state"]
    assert [state.pop("warmup", False) for state in states].count(True) == 29
    assert states == bodies(given)
    assert [json.loads(m.payload)["warnings"] for m in messages if m.kind == "status"] == [["Beware."]]


def test_a_failed_first_fit_is_tried_again_on_twice_as_much_and_logs_no_empty_count(caplog):
    ticks, engine = observations(price_ticks(200)), make(None, fit_after=50)
    learner, sizes = Learner(engine), []
    engine.take(ticks, FEED, LATER)
    while jobs := learner.due(LATER):
        sizes += [len(job.data.times) for job in jobs if job.data]
        learner.settle(jobs[0], "too flat", LATER)
    assert sizes == [50, 100, 200]
    assert [error["cause"] for error in bodies(engine, "error")] == ["no_model"] * 3
    engine.reporter.catch_up(LATER, everything=True)
    assert "more skipped" not in caplog.text


def test_auto_moves_up_as_its_history_grows_and_the_history_survives_a_restart():
    ticks, settings = observations(price_ticks(400)), {"fitting": FitOptions(auto=True), "fit_after": 100}
    engine, store = make(None, **settings), Store()
    learner = Learner(engine)
    engine.take(ticks[:120], FEED, LATER)
    learner.settle(*learner.due(LATER), None, LATER)
    store.save(engine)
    learner.settle(*learner.due(LATER), fitted_on(99), LATER)
    assert learner.due(LATER) == []

    engine = make(None, saved=store.save(engine), **settings)
    learner = Learner(engine)
    engine.take(ticks[120:160], FEED, LATER)
    (job,) = learner.due(LATER)
    assert job.data.ends.tolist() == [tick.time for tick in ticks[1:160]]


def test_a_replacement_that_is_refused_serves_no_symbol_old_or_new(tmp_path):
    MODEL.save(path := tmp_path / "model.json")
    files, ticks = ModelFiles(path), price_ticks(2)
    engine, vet = make(files), FitPolicy(tracking=TrackerSettings(method="pde")).vet
    engine.take(observations(ticks, "old"), FEED, LATER)
    Model([[0.0]], [0], 1.0, jumps={"rate": 1, "mean": 0, "sigma": 0.1}).save(path)
    (refusal,) = files.refresh(vet)
    assert isinstance(refusal, Reject) and refusal.cause == "bad_model"
    engine.follow_given_models()
    engine.take(observations(ticks, "new"), FEED, LATER)
    assert [symbol.model for symbol in engine.roster.symbols.values()] == [MODEL, MODEL]


@pytest.mark.parametrize("bar", [None, "1min"])
def test_a_symbol_that_waited_takes_a_model_that_is_given_later(bar):
    ticks, waiting, steady = observations(price_ticks(50, spacing=25)), make(None, bar), make(bar=bar)
    waiting.take(ticks[:31], FEED, LATER)
    engine = make(bar=bar, saved=Store().save(waiting))
    engine.take(ticks[31:], FEED, LATER)
    steady.take(ticks, FEED, LATER)
    assert bodies(engine) == bodies(steady) != []


def test_a_refit_never_trades_an_automatic_model_for_one_that_has_seen_far_less(monkeypatch):
    ticks = observations(price_ticks(1000))
    returns = np.diff(np.log([tick.value for tick in ticks[:801]]))
    model = fit_with(returns, np.full(800, MODEL.step), FitOptions(auto=True), None).model
    for name in ("REFIT_RETURNS", "MOST_REFIT_RETURNS"):
        monkeypatch.setattr(learning, name, 600)
    engine = make(model, refit=1, fit_after=100)
    learner, sizes = Learner(engine), []
    learner.due_refit(LATER)
    for period, part in enumerate([ticks[:300], ticks[300:301], ticks[301:]], start=1):
        engine.take(part, FEED, LATER)
        learner.due(LATER)
        if job := learner.due_refit(LATER + period * SECOND):
            learner.settle(job, "no matter", LATER)
        sizes.append(job and len(job.data.ends))
    assert sizes == [None, 300, 800]
