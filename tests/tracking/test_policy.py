"""With no model, `run`, `backtest` and `filter` see the same returns and, on one window, fit the same model."""

import json
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from regime_connectors.records import Ticks
from regime_stream import Model, backtest
from regime_stream.engine.engine import Engine
from regime_stream.engine.learning import Learner
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.monitoring.status import Status
from regime_stream.service.checkpoints import Checkpoints
from regime_stream.service.fit_process import FitProcess, run_job
from regime_stream.tracking.policy import FitPolicy
from tests.release.record import run
from tests.support.services import Feed

MARKET = Model([[-0.03, 0.03], [0.05, -0.05]], [0, 0], [0.005, 0.015])
DAYS = pd.bdate_range("2015-01-05", periods=900, tz="UTC")
TICKS = DAYS[0] + pd.to_timedelta(np.random.default_rng(1).integers(1, 30, 3000).cumsum(), unit="s")


def prices_at(times):
    z = MARKET.simulate(np.ones(len(times)), seed=2).z
    return pd.DataFrame({"time": times, "price": (100 * np.exp(z.cumsum())).round(6)})


def read_exactly(path):
    numbers = ("log_return", "volatility", "log_density", "value_at_risk")
    return pd.read_csv(path, converters=dict.fromkeys(numbers, float))


@pytest.fixture(autouse=True)
def fits_in_this_process(monkeypatch, tmp_path):
    async def fit(_, job):
        return run_job(job)

    monkeypatch.setattr(FitProcess, "fit", fit)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("times", "settings", "fit_after"),
    [
        (DAYS, {}, 600),
        (DAYS, {"method": "discrete"}, 600),
        (DAYS, {"bar": "1w"}, 120),
        (TICKS, {"bar": "1min"}, 400),
        (TICKS, {}, 2000),
    ],
    ids=["daily", "discrete", "weekly", "bars", "ticks"],
)
def test_every_way_in_gives_the_same_returns_and_the_same_model(times, settings, fit_after, tmp_path):
    flags = " ".join(f"--{name} {value}" for name, value in settings.items())
    (table := prices_at(times)).to_csv("A.csv", index=False)
    run(f"run --source A.csv --sink run.jsonl --state-dir state --fit-after {fit_after} {flags}")
    states = pd.DataFrame(map(json.loads, (tmp_path / "run.jsonl").read_text().splitlines()))
    with closing(Checkpoints(tmp_path / "state")) as saved:
        learnt = Model.from_dict(json.loads(dict(saved.rows("models"))["A"])["content"])
    assert learnt.fit["options"]["method"] == settings.get("method", "exact")

    # Ticks with no --bar may leave the window's last bar open, which a backtest never does.
    whole_bars = learnt.bar == settings.get("bar")
    window = table[table.time <= learnt.fit["last_time"]] if whole_bars else table[:fit_after]
    window.to_csv("window.csv", index=False)
    run(f"filter window.csv --out window-regimes.csv {flags}")
    run(f"fit window.csv --out model.json {flags}")
    assert Model.load("model.json").id == learnt.id
    on_window = read_exactly("window-regimes.csv")[:-1]
    assert on_window.log_density.tolist() == states.log_density[: len(on_window)].tolist()

    run(f"filter A.csv --out regimes.csv --model model.json {flags}")
    filtered = read_exactly("regimes.csv")
    columns = ["time", "log_return", "volatility", "regime", "value_at_risk"]
    assert filtered[columns].values.tolist() == states[columns].values.tolist()

    tested = backtest("A.csv", train=learnt.fit["last_time"], refit="never", **settings)
    steps = tested.steps
    assert steps.log_return.tolist() == states.log_return[-len(steps) :].tolist()
    if whole_bars:
        assert set(steps.model) == {learnt.id}
        assert steps.volatility.tolist() == states.volatility[-len(steps) :].tolist()


def test_a_backtests_refit_is_the_services():
    """The first window holds no weekend, and neither may choose the clock again."""
    times = pd.date_range("2024-01-08", periods=4000, freq="5min", tz="UTC")
    table = prices_at(times[times.day_of_week < 5])
    ticks = Ticks("A", table.time.dt.as_unit("ns").astype("int64").to_numpy(), table.price.to_numpy())
    first, refitted = backtest(table.set_index("time").price, train=499, refit=1500).refits.itertuples()
    assert first.model.id == FitPolicy().fit(ticks.select(slice(500))).model.id

    engine = Engine(Roster(EngineSettings(refit=1.0), first.model), Reporter(Status()))
    learner = Learner(engine)
    engine.take([ticks.select(ticks.times <= refitted.time.value)], Feed(), 0)
    assert learner.due_refit(0) is None
    model, _ = run_job(learner.due_refit(10**9))
    assert (model.id, model.clock) == (refitted.model.id, first.model.clock)
