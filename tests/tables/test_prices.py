import io
import pickle
import warnings

import click
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

from regime_stream import (
    DataError,
    FitResult,
    HindsightWarning,
    Model,
    ModelError,
    Tracker,
    backtest,
    filter_prices,
    fit_prices,
)
from regime_stream.cli import main
from tests.backtesting.markets import MODEL, prices, sessions, trades
from tests.support.candles import command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NEW_YORK = "America/New_York"


def filtered(*arguments):
    return pd.read_csv(io.StringIO(command("filter", *arguments)), engine="pyarrow")


def candles(closes):
    """Rounded, so that every parser reads the same bits. The ranges hint at the next moves, so a fit uses them."""
    rng, before = np.random.default_rng(1), closes.shift().bfill()
    sizes = np.abs(np.log(closes / before)).rolling(9, 1, center=True).mean().to_numpy()
    reach = np.exp(sizes * rng.uniform(0.5, 1, (2, len(closes))))
    high, low = np.maximum(closes, before) * reach[0], np.minimum(closes, before) / reach[1]
    return (
        pd.DataFrame({"open": before, "high": high, "low": low, "close": closes}).round(5).rename_axis("time")
    )


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """Candles in New York's time, over a change of the clocks; their file; and the command's model."""
    folder, closes = tmp_path_factory.mktemp("market"), sessions(15)
    bars = candles(closes.set_axis(closes.index + pd.Timedelta(weeks=11)))
    bars.to_csv(folder / "series.csv")
    command("fit", folder / "series.csv", "--auto", "--timezone", NEW_YORK, "--out", folder / "model.json")
    return bars, folder / "series.csv", Model.load(folder / "model.json")


KINDS = {
    "path": lambda bars, path: (path, {"timezone": NEW_YORK}),
    "naive": lambda bars, path: (bars, {"timezone": NEW_YORK}),
    "zoned": lambda bars, path: (bars.tz_localize(NEW_YORK), {}),
    "column": lambda bars, path: (bars.tz_localize(NEW_YORK).reset_index(), {}),
    "polars": lambda bars, path: (pl.from_pandas(bars.tz_localize(NEW_YORK).reset_index()), {}),
    "naive polars": lambda bars, path: (pl.from_pandas(bars.reset_index()), {"timezone": NEW_YORK}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_functions_give_the_commands_numbers(market, kind):
    bars, path, model = market
    given, flags = KINDS[kind](bars, path)
    result = fit_prices(given, **flags)
    assert isinstance(result, FitResult) and result.model == model and model.ranges
    table = filter_prices(given, model, **flags)
    if "polars" in kind:
        assert len(given.join(table, on="time")) == len(given) and table["volatility"].null_count() == 1
        table = table.to_pandas()
    elif kind != "path":
        assert table.index.equals(given.index)
    written = filtered(path, "--model", path.with_name("model.json"), "--timezone", NEW_YORK)
    assert list(table) == list(written) and table.iloc[0, 2:].isna().all()
    assert_frame_equal(table.iloc[1:, 1:-1].reset_index(drop=True), written.iloc[:, 1:-1], check_exact=True)


def test_the_tracker_gives_the_same_numbers(market):
    bars, _, model = market
    live, table = Tracker(model, timezone=NEW_YORK), filter_prices(bars, model, timezone=NEW_YORK)[1:]
    first, *states = (live.update(row.Index, row.close, row.high, row.low) for row in bars.itertuples())
    assert first is None and live.state is states[-1] and live.state.regime in repr(live)
    for name in ("volatility", "regime", "log_density"):
        assert [getattr(state, name) for state in states] == table[name].tolist()
    assert [pd.Timestamp(state.time) for state in states] == table.time.tolist()


def test_the_tracker_skips_bad_prices_and_knows_the_hour_that_comes_twice():
    live = Tracker(MODEL.replace(clock="calendar"), timezone=NEW_YORK)
    live.update("2024-11-03 01:30", 100)
    assert live.update(np.datetime64("2024-11-03T01:10"), 100.1).time == "2024-11-03T06:10:00Z"
    assert live.update("2024-11-04", None) is None
    for time, price, words in (("2024-11-01", 100, "came after"), ("2024-11-05", -1, "above zero")):
        with pytest.warns(UserWarning, match=words):
            assert live.update(time, price) is None
    for time, price in (("soon", 100), (pd.NaT, 100), (None, 100), ("2024-11-05", "dear")):
        with pytest.raises(DataError, match="expected a"):
            live.update(time, price)
    assert live.update(pd.Timestamp("2024-11-05").date(), 101).seq == 2


def test_rows_keep_their_places_whatever_their_order_repeats_and_gaps():
    clean = prices(60).round(4)
    clean.iloc[[0, 1, 30]] = np.nan
    expected = filter_prices(clean, MODEL)
    assert expected.regime.isna().tolist() == [True] * 3 + [False] * 57
    assert expected.volatility.iloc[30] == expected.volatility.iloc[29] and np.isnan(
        expected.log_return.iloc[30]
    )
    messy = pd.concat([clean, clean.iloc[[10, 40]], pd.Series([5.0], [pd.NaT], name="X")]).sample(
        frac=1, random_state=0
    )
    with pytest.warns(UserWarning, match="out of order"):
        table = filter_prices(messy, MODEL)
    assert table.index.equals(messy.index)
    np.testing.assert_array_equal(table.volatility, expected.volatility.reindex(messy.index))
    assert table.log_density.sum() == pytest.approx(expected.log_density.sum())
    assert_frame_equal(filter_prices(clean[::-1], MODEL), expected[::-1])


def test_a_row_gets_only_bars_that_were_over():
    ticks = trades(600).round(4)
    model = MODEL.replace(clock="calendar", bar="1min")
    live, table, seen = Tracker(model), filter_prices(ticks, model), []
    for time, price in ticks.items():
        live.update(time, price)
        seen.append(live.state.volatility if live.state else np.nan)
    np.testing.assert_array_equal(table.volatility, seen)

    # A candle stamped 10:50 ends at 11:00, and so completes that hour.
    starts = candles(sessions(2)).rename_axis("open_time")
    hours = filter_prices(starts, model, bar="1h").dropna(subset="log_return")
    assert set(hours.index.minute) == {50} and set(hours.known_at - hours.time) == {pd.Timedelta("10min")}


WALKS = {
    "daily": (lambda: candles(prices(420)), {"train": 200, "refit": 100}, (1, 150, 200, 201, 202, 301, 350)),
    "by date": (lambda: prices(200), {"train": "2001-05-31", "states": 2}, (108, 109, 110, 150)),
    "more states later": (lambda: candles(sessions(13)), {"train": 260, "refit": 150}, (300,)),
    "ticks": (lambda: trades(4000), {"train": 60, "auto": False}, (100, 700, 1503, 3001)),
}


@pytest.mark.parametrize("kind", WALKS)
def test_cutting_a_table_short_changes_no_earlier_row(kind):
    make, flags, cuts = WALKS[kind]
    bars = make()
    whole = filter_prices(bars, **flags)
    assert whole.regime.iloc[-50:].notna().all() and whole.regime.iloc[:50].isna().all()
    for cut in cuts:
        part = filter_prices(bars.iloc[:cut], **flags)
        assert_frame_equal(part, whole.iloc[:cut][list(part)], check_exact=True, check_freq=False)
        assert list(part) == list(whole) or part.regime.isna().all()


@pytest.mark.parametrize("fault", ["spike", "halt", "future"])
def test_bad_rows_change_no_earlier_one_and_the_tracker_agrees(fault):
    bars = prices(120).round(4).to_frame("close").assign(volume=1000.0)
    if fault == "spike":
        bars.iloc[80, 0] *= 1.3
    elif fault == "halt":
        bars.iloc[80:90] = bars.close.iloc[79], 0
    else:
        bars = bars.rename({bars.index[80]: pd.Timestamp("2205-01-01")})
    whole, live = filter_prices(bars, MODEL), Tracker(MODEL)
    for cut in (81, 82, 85, 91):
        assert_frame_equal(filter_prices(bars[:cut], MODEL), whole[:cut], check_exact=True, check_freq=False)
    states = [live.update(row.Index, row.close, volume=row.volume) for row in bars.itertuples()]
    assert [state.volatility for state in states if state] == whole.dropna(
        subset="log_return"
    ).volatility.tolist()


def test_walking_forward_gives_the_backtests_numbers():
    closes, flags = prices(400).round(4), {"train": 250, "refit": 100}
    table, steps = (
        filter_prices(closes, **flags).dropna(subset="regime"),
        backtest(closes, auto=True, **flags).steps,
    )
    for name in ("time", "volatility", "regime"):
        assert table[name].tolist() == steps[name].tolist()


def test_several_symbols_get_their_own_models_and_rows():
    wide = pd.concat([prices(150, 1, name="AAA"), prices(150, 2, name="BBB"), prices(9, name="CCC")], axis=1)
    with pytest.warns(UserWarning, match="CCC: left out"):
        fits = fit_prices(wide, states=2)
    alone = filter_prices(wide.BBB, fits["BBB"])
    stacked = filter_prices(wide[["AAA", "BBB"]], fits)
    assert_frame_equal(stacked[stacked.symbol == "BBB"], alone, check_freq=False)
    long = wide[["AAA", "BBB"]].reset_index().melt("Date", var_name="symbol", value_name="price")
    assert filter_prices(long, fits).volatility[151:].tolist() == alone.volatility[1:].tolist()
    with pytest.raises(ModelError, match="no model for CCC"):
        filter_prices(wide, fits)


def test_only_what_looks_wrong_is_a_warning():
    with warnings.catch_warnings(action="error"):
        assert any("Clock: weekdays" in note for note in fit_prices(prices(300)).notes)
        assert any("Clock: weekdays" in note for note in filter_prices(prices(300), train=280).attrs["notes"])
    with pytest.warns(UserWarning, match="every row is empty") as caught:
        filter_prices(prices(300))
    assert caught[0].filename == __file__
    with pytest.warns(HindsightWarning):
        assert filter_prices(prices(50), MODEL, hindsight=True).hindsight_p_calm[1:].between(0, 1).all()


@pytest.mark.parametrize(("name", "function"), [("fit", fit_prices), ("filter", filter_prices)])
def test_every_flag_is_a_keyword(name, function):
    own = {"files", "out", "plot", "model_path", "jobs", "scheduler"}
    for option in main.get_command(click.Context(main), name).params:
        if option.name not in own:
            with pytest.raises(DataError, match="unknown setting 'zzz'"):
                function(prices(9), **{option.opts[0][2:].replace("-", "_"): None, "zzz": 1})


def test_flags_mean_what_they_do_in_the_commands(tmp_path):
    prices(200).to_csv(tmp_path / "X.csv")
    flags = "--until 2001-08 --fix drift=0 --clock calendar"
    command("fit", tmp_path / "X.csv", *flags.split(), "--out", tmp_path / "m.json")
    result = fit_prices(tmp_path / "X.csv", until="2001-08", fix={"drift": 0}, clock="calendar")
    assert result.model == Model.load(tmp_path / "m.json")
    assert fit_prices(prices(200), start=tmp_path / "m.json").model.states == ("calm", "turbulent")
    for model, flags, words in (
        (MODEL, {"states": 3}, "used as it is"),
        (None, {"hindsight": True}, "pass a model"),
    ):
        with pytest.raises(DataError, match=words):
            filter_prices(prices(9), model, **flags)


def test_results_draw_themselves_and_stay_ordinary_tables():
    closes = prices(200)
    result = fit_prices(closes, states=2)
    assert "turbulent" in result._repr_html_() and result.plot().axes
    table = filter_prices(closes, train=100, states=2)
    drawn = table.plot().axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, closes[100:])
    assert len(table.plot(y="volatility").lines) == 1
    assert_frame_equal(pickle.loads(pickle.dumps(table)), table)
    other = pl.DataFrame({"date": closes.index.date.tolist(), "close": closes.to_numpy()})
    assert filter_prices(other, result).plot().axes
    assert filter_prices(other.lazy(), result).collect()["time"].equals(other["date"])
