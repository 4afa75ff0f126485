"""A basket from files and tables."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from regime_stream import DataError, Model, backtest, filter_prices
from regime_stream.tracking.settings import TrackerSettings
from tests.support.candles import command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODEL = Model([[-3, 3], [6, -6]], [0.1, -0.1], [0.1, 0.3], states=["calm", "turbulent"], clock="weekdays")
MIX = "MIX=A:3,B:2"


def closes(days=300):
    moves = np.random.default_rng(0).normal(0, 0.01, (days, 2))
    index = pd.bdate_range("2020-01-01", periods=days, name="date")
    return pd.DataFrame([50, 200] * np.exp(moves.cumsum(axis=0)), index, ["A", "B"]).round(4)


def returns_of(table, basket=MIX, **flags):
    return filter_prices(table, MODEL, basket=basket, symbol="MIX", **flags).log_return


def rebalanced_daily(table):
    return np.log(table.ffill() / table.ffill().shift() @ [0.6, 0.4])


def test_a_missing_member_stands_at_its_last_price_and_a_late_starter_delays_the_basket():
    table = closes()
    table.iloc[:5, 0] = table.iloc[40:43, 1] = np.nan
    np.testing.assert_allclose(returns_of(table), rebalanced_daily(table), atol=1e-12)


def test_within_a_day_the_holdings_stay_as_they_are():
    table = closes(72).set_axis(pd.date_range("2021-03-01", periods=72, freq="h", name="time"))
    opening = table.groupby(table.index.date).last().shift().fillna(table.iloc[0]).loc[table.index.date]
    in_day = pd.Series((table.to_numpy() / opening.to_numpy()) @ [0.6, 0.4], table.index)
    before = in_day.groupby(table.index.date).shift().fillna(1)
    np.testing.assert_allclose(returns_of(table)[1:], np.log(in_day / before)[1:], atol=1e-12)


def test_no_row_uses_a_later_price():
    table = closes()
    changed = pd.concat([table[:200], table[200:] * [1.03, 0.9]])
    np.testing.assert_array_equal(returns_of(table)[:200], returns_of(changed)[:200])


def test_a_members_spike_or_declared_split_leaves_no_lasting_move():
    table = closes()
    spiked, split, missing = table.copy(), table.copy(), table.copy()
    spiked.iloc[100, 0] *= 10
    split.iloc[100:, 0] /= 4
    missing.iloc[100] = np.nan
    expected = rebalanced_daily(table)
    np.testing.assert_allclose(
        returns_of(split, split=f"A={table.index[100].date()}:4"), expected, atol=1e-12
    )
    got = filter_prices(spiked, MODEL, basket=MIX, symbol="MIX")
    clean = filter_prices(missing, MODEL, basket=MIX, symbol="MIX")
    np.testing.assert_allclose(got.volatility[101:], clean.volatility[101:], rtol=1e-9)


def test_a_basket_of_one_is_that_symbol_with_its_highs_and_lows(tmp_path):
    close = closes(700).A
    reach = np.exp(np.random.default_rng(1).random((2, 700)) / 100)
    pd.DataFrame({"high": close * reach[0], "low": close / reach[1], "close": close}).to_csv(
        tmp_path / "A.csv"
    )
    rows = pd.read_csv(io.StringIO(command("filter", tmp_path / "A.csv", "--auto", "--basket", "ONE=A")))
    one, same = (
        rows[rows.symbol == name].drop(columns="symbol").reset_index(drop=True) for name in ("ONE", "A")
    )
    assert len(one) == 699
    pd.testing.assert_frame_equal(one, same, check_exact=True)


def test_every_command_gives_the_basket_the_same_numbers(tmp_path):
    for name, column in closes().items():
        column.rename("close").to_csv(tmp_path / f"{name}.csv")
    files, models = [tmp_path / "A.csv", tmp_path / "B.csv"], tmp_path / "models"
    command("fit", *files, "--basket", MIX, "--out", models)
    given = ["--basket", MIX, "--model", models]
    rows = pd.read_csv(io.StringIO(command("filter", *files, *given, "--symbol=MIX")))
    np.testing.assert_allclose(rows.log_return, rebalanced_daily(closes())[1:], atol=1e-12)

    command("backtest", *files, *given, "--symbol=MIX", "--out", tmp_path / "report")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "report/steps.csv").volatility, rows.volatility)
    command("run", *(f"--source={file}" for file in files), *given, "--sink", tmp_path / "out.jsonl")
    bodies = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    live = [
        body["volatility"]
        for body in bodies
        if body["symbol"] == "MIX" and "from" not in body and "seq" in body
    ]
    np.testing.assert_allclose(live, rows.volatility, rtol=1e-12)


def test_a_backtest_pays_for_keeping_the_weights():
    table = closes()
    steps = backtest(
        table, MODEL, basket=MIX, symbol="MIX", cost_bps=100, delay=0, strategy=lambda state: 1.0
    ).steps
    growth = (table / table.shift())[1:].to_numpy() * [0.6, 0.4]
    drifted = np.abs(growth / growth.sum(axis=1, keepdims=True) - [0.6, 0.4]).sum(axis=1)
    expected = 0.99 * np.prod(growth.sum(axis=1)[1:] * (1 - 0.01 * drifted[:-1]))
    assert steps.equity.iloc[-1] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["MIX"], "expected NAME=A:0.6,B:0.4"),
        (["MIX=A:1,B"], "'B' has no weight"),
        (["MIX=A:1,B:-1"], "above zero"),
        (["MIX=A:1,B:nan"], "above zero"),
        (["MIX=A,A"], "named twice"),
        (["MIX=A,,B"], "no name"),
        (["MIX=A,B", "MIX=A"], "two baskets"),
        (["MIX=A,B", "TOP=MIX,A"], "can't be a member"),
        (["MIX=A,C"], "no symbol 'C'; it has A, B"),
        (["B=A"], "has a symbol of that name"),
    ],
)
def test_a_basket_that_cant_be_made_is_refused_with_the_cause(texts, cause):
    with pytest.raises(DataError, match=cause):
        filter_prices(closes(), MODEL, basket=texts)


def test_a_member_may_have_a_colon_in_its_name():
    (basket,) = TrackerSettings(basket="IN=NSE:INFY:3, NSE:TCS:1").baskets.values()
    assert (basket.members, basket.weights) == (("NSE:INFY", "NSE:TCS"), (0.75, 0.25))


def in_zones(folder, *zones):
    """As yfinance saves them, so that their stamps are known to be starts."""
    for (name, close), zone in zip(closes().items(), zones, strict=True):
        candles = {"Open": close, "High": close * 1.01, "Low": close * 0.99, "Close": close}
        table = pd.DataFrame(candles | {"Dividends": 0, "Stock Splits": 0})
        table.tz_localize(zone).to_csv(folder / f"{name}.csv")
    return [folder / "A.csv", folder / "B.csv"]


@pytest.mark.parametrize("zones", [("Asia/Tokyo", "America/New_York"), (None, "Australia/Sydney")])
def test_days_that_begin_in_different_zones_are_paired_by_their_dates(tmp_path, zones):
    files = in_zones(tmp_path, *zones)
    rows = filter_prices(files, MODEL, basket=MIX, symbol="MIX").dropna(subset="log_return")
    assert rows.time.dt.tz_localize(None).tolist() == closes().index[1:].tolist()
    np.testing.assert_allclose(rows.log_return, rebalanced_daily(closes())[1:], atol=1e-12)

    MODEL.save(model := tmp_path / "model.json")
    run = ["run", *(f"--source={file}" for file in files), "--basket", MIX, "--model", model]
    whole = [file.read_text().splitlines(keepends=True) for file in files]
    for count in (100, None):
        for file, lines in zip(files, whole, strict=True):
            file.write_text("".join(lines[:count]))
        command(*run, "--sink", tmp_path / "out.jsonl", "--state-dir", tmp_path / "state")
    live = pd.read_json(tmp_path / "out.jsonl", lines=True, precise_float=True).query("symbol == 'MIX'")
    np.testing.assert_allclose(live.log_return, rows.log_return, atol=1e-12)


def test_days_of_one_zone_keep_their_own_stamps(tmp_path):
    rows = filter_prices(in_zones(tmp_path, "Asia/Tokyo", "Asia/Tokyo"), MODEL, basket=MIX, symbol="MIX")
    assert rows.time.iloc[-1] == closes().index[-1].tz_localize("Asia/Tokyo")


def test_rows_of_different_lengths_need_their_stamps_told(tmp_path):
    def write(name, spacing):
        times = pd.date_range("2021-03-01", periods=100, freq=spacing, name="time")
        closes(100).A.set_axis(times).rename("close").to_csv(tmp_path / f"{name}.csv")

    files = [tmp_path / "A.csv", tmp_path / "B.csv"]
    write("A", "h"), write("B", "D")
    with pytest.raises(DataError, match="B has daily rows and others have intraday ones"):
        returns_of(files)
    told = filter_prices(files, MODEL, basket=MIX, symbol="MIX", stamps="start").dropna(subset="log_return")
    assert told.time.iloc[0] == pd.Timestamp("2021-03-02T01:00Z")
    write("B", "4h")
    with pytest.warns(UserWarning, match="which end of its 4h a time of B is"):
        returns_of(files)


def test_a_split_for_a_symbol_that_isnt_there_draws_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="--split does nothing for AA, since the input has only A, B"):
        filter_prices(closes(), MODEL, split="AA=2020-06-01:2")
    closes().to_csv(file := tmp_path / "closes.csv")
    assert "does nothing for AA" in command("inspect", file, "--json", "--split=AA=2020-06-01:2")


def test_a_members_undeclared_split_is_told_of_when_the_basket_is_picked_alone():
    table = closes()
    table.iloc[150:, 1] /= 4
    with pytest.warns(UserWarning, match="^B: .*split"):
        returns_of(table)
