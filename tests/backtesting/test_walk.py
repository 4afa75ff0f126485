import json
from contextlib import chdir
from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from regime_stream import DataError
from regime_stream.backtesting.api import backtest
from regime_stream.cli import main
from tests.backtesting.markets import MODEL, prices, sessions, trades

CASES = {
    "daily": (prices(700), {"train": 300, "refit": "6mo"}),
    "rolling": (
        np.log(prices(700, 1)).diff().rename("log_return"),
        {"train": "1y", "refit": 150, "window": 250},
    ),
    "ticks": (trades(5000), {"train": 200}),
    # The first window holds no weekend.
    "sessions": (sessions(12), {"train": 120, "refit": "100%"}),
}


@cache
def whole(case):
    data, options = CASES[case]
    return backtest(data, **options)


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])  # shrinking would refit hundreds of times
@given(share=st.floats(0.02, 0.98), factor=st.sampled_from([None, 0.5, 1.3]))
@example(share=None, factor=1.3)
def test_later_rows_change_nothing_up_to_a_date(case, share, factor):
    data, options = CASES[case]
    full = whole(case)
    first, last = full.steps.time.iloc[[3, -1]]
    # The very time of a refit is where one row too many would show.
    date = first + (last - first) * share if share else full.refits.time[1]
    later = data.index > date.tz_localize(None)
    # Cut them, or put others in their place: reversed, on another scale, and at other times.
    changed = data[~later]
    if factor:
        times = data.index[later] + pd.Timedelta("36h")
        changed = pd.concat(
            [changed, pd.Series(data[later].to_numpy()[::-1] * factor, times, name=data.name)]
        )
    other = backtest(changed, **options)
    assert len(full.refits) > 1
    for table in ("steps", "refits"):
        frames = getattr(full, table), getattr(other, table)
        ours, theirs = (frame[frame.time <= date].astype(object) for frame in frames)
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@pytest.mark.parametrize("case", CASES)
def test_a_model_serves_only_returns_that_it_has_not_seen(case):
    result = whole(case)
    seen = {model.id: pd.Timestamp(model.fit["last_time"]) for model in result.refits.model}
    scored = result.steps.iloc[1:]
    assert (scored.time > scored.model.astype(str).map(seen)).all()
    assert set(scored.model) == set(seen)
    assert {model.states for model in result.refits.model} == {("calm", "turbulent")}


def test_windows_expand_or_roll():
    refits = whole("daily").refits
    # Six months on from the first is a Sunday, so that refit waits for Monday.
    dates = ["2002-02-25", "2002-08-26", "2003-02-26", "2003-08-26"]
    assert refits.time.dt.strftime("%Y-%m-%d").tolist() == dates
    assert [model.fit["returns"] for model in refits.model] == np.busday_count("2001-01-01", dates).tolist()
    assert {model.fit["returns"] for model in whole("rolling").refits.model[1:]} == {250}
    assert backtest(prices(400), train=300, refit=90, window=250).refits.model[1].fit["returns"] == 250
    assert whole("ticks").refits.model[0].bar is not None


def test_a_refit_keeps_the_clock_as_the_service_does():
    assert [model.clock for model in whole("sessions").refits.model] == ["calendar", "calendar"]


def test_a_sweep_says_when_its_tests_start_at_different_times():
    for sweep, differ in (({"train": [50, 100]}, True), ({"delay": [0, 1]}, False)):
        notes = backtest(prices(200), MODEL, sweep=sweep).notes
        assert any("start at different times" in note for note in notes) == differ


def test_a_fixed_model_gives_what_the_service_publishes(tmp_path):
    prices(300).to_csv(tmp_path / "X.csv")
    MODEL.save(tmp_path / "m.json")
    with chdir(tmp_path):
        served = CliRunner().invoke(main, "run --source X.csv --sink out.jsonl --model m.json")
    assert served.exit_code == 0, served.output
    messages = pd.DataFrame(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines()))
    steps = backtest(tmp_path / "X.csv", tmp_path / "m.json").steps
    assert steps[["p_calm", "p_turbulent"]].to_numpy().tolist() == messages.probabilities.tolist()
    assert steps.regime.tolist() == messages.regime.tolist()
    assert steps.prior_value_at_risk[1:].tolist() == messages.value_at_risk[:-1].tolist()


def test_a_model_that_has_seen_the_test_gets_a_warning():
    model = MODEL.replace(fit={"last_time": "2001-06-29T00:00:00Z"})
    (warning,) = backtest(prices(300), model).notes
    assert "in-sample" in warning and "--train 2001-06-29" in warning
    later = backtest(prices(300), model, train="2001-06-29")
    assert later.notes == []
    assert later.steps.time[0] == pd.Timestamp("2001-06-29", tz="UTC")
    assert "doesn't say when" in backtest(prices(300), MODEL).notes[0]


def test_a_ladder_with_jumps_steps_aside_in_its_top_regime():
    result = backtest(prices(600), train=300, refit=200, ladder=True, jumps=True, states=4, delay=0)
    steps, top = result.steps, result.refits.model[0].regimes[-1]
    assert len(result.refits) == 2 and steps.filter(regex="^p_rung").shape[1] == 4
    assert (steps.position == (steps.regime != top)).all()


def test_a_refit_that_fails_keeps_the_model_before_it():
    result = backtest(prices(400), train=300, refit=60, window=10)
    assert len(result.refits) == 1
    assert any("failed, so the model before it stays" in note for note in result.notes)


@pytest.mark.parametrize(("rows", "window"), [(40, 30), (201, 100), (502, 250), (503, 500)])
def test_a_short_series_gets_a_shorter_window_and_a_notice(rows, window):
    result = backtest(prices(rows), refit="never")
    assert result.refits.model[0].fit["returns"] == window and len(result.steps) == rows - window
    assert any(f"cut to {window}" in note for note in result.notes) == (window < 500)


def test_a_table_is_read_like_a_file():
    close = prices(60)
    bars = pd.DataFrame(
        {"Open": close, "High": close * 1.01, "Low": close * 0.99, "Close": close, "Volume": 9}
    )
    assert backtest(bars, MODEL).steps.price.tolist() == close[1:].tolist()
    assert set(backtest(bars, MODEL, column="Low", symbol="L").steps.symbol) == {"L"}
    epochs = pd.DataFrame({"time": close.index.as_unit("s").asi8, "price": close.to_numpy()})
    assert backtest(epochs, MODEL).steps.time.tolist() == close.index[1:].tz_localize("UTC").tolist()
    numbered = pd.DataFrame(np.column_stack([close, 2 * close]), close.index)
    assert set(backtest(numbered, MODEL).steps.symbol) == {"0", "1"}
    assert set(backtest(close.rename("Close"), MODEL).steps.symbol) == {"Close"}


def test_a_series_without_times_counts_rows():
    result = backtest(prices(400).reset_index(drop=True), train=300, steps_per_year=12)
    assert result.steps.time.tolist() == list(range(300, 400))
    assert result.summary()["runs"][0]["years"] == pytest.approx(99 / 12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"train": 500}, "shorten it with --train"),
        ({"train": 10}, "lengthen --train"),
        ({"train": "1999-01-01"}, "lengthen --train"),
        ({"train": "50y"}, "too few to test on"),
        ({"refit": "often"}, "--refit: expected"),
        ({"cash_rate": 2}, "0.02 is 2%"),
        ({"delay": -1}, "--delay"),
        ({"cost": 5}, "did you mean 'cost_bps'"),
        ({"model": MODEL, "states": 3}, "used as it is"),
        ({"model": MODEL, "strategy": "momentum"}, "expected a function or one of"),
        ({"model": MODEL, "strategy": lambda state: None}, "gave None at 2001-01-02"),
        ({"sweep": {"delay": range(40), "lookback": range(2, 40)}}, "the limit is 1,000"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(options, words):
    with pytest.raises(DataError, match=words):
        backtest(prices(200), **options)


@pytest.mark.parametrize("stamps", [None, "start"])
def test_the_first_window_holds_just_so_many_bars(stamps):
    data = prices(1200)
    data = data[np.random.default_rng(0).random(len(data)) < np.linspace(1, 0.3, len(data))]
    for train in (100, 131, 170):
        result = backtest(data, train=train, refit=10_000, bar="1w", stamps=stamps)
        assert result.refits.model[0].fit["returns"] == train
