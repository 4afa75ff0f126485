"""Mistakes in what is passed to the library. Each warns, and none raises."""

import warnings

import numpy as np
import pandas as pd
import pytest

from regime_stream import DataWarning, RegimeFilter, backtest, fit, smooth_in_hindsight
from tests.screening.ways import MODEL, halted, market, scaled

DT, BARS = 1 / 365.25, market()
Z = np.log(BARS.close).diff()[1:]


def run(z, dt=DT):
    return RegimeFilter(MODEL).run(z, dt)


def one_by_one(z, dt=DT):
    live = RegimeFilter(MODEL)
    return [live.update(value, dt) for value in z.tolist()]


def smooth(z, dt=DT):
    return smooth_in_hindsight(MODEL, z, dt)


def fitted(z, dt=DT):
    return fit(z, dt)


def said(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments)
    own = [each for each in caught if each.category is DataWarning]
    assert all(each.filename == __file__ for each in own)
    return "\n".join(str(each.message) for each in own)


@pytest.mark.parametrize("call", [run, one_by_one, smooth, fitted])
def test_prices_and_their_ratios_are_not_returns(call):
    assert said(call, Z) == ""
    assert "like prices" in said(call, BARS.close) and "like prices" in said(call, np.exp(Z))


@pytest.mark.parametrize("call", [run, one_by_one, smooth])
def test_returns_in_another_scale_than_the_models(call):
    assert "divide them by 100" in said(call, 100 * Z)
    assert "fractions and years" in said(call, Z / 100) and "fractions and years" in said(call, Z, 1.0)


@pytest.mark.parametrize("call", [run, fitted])
def test_dates_that_run_backwards_and_faults_in_the_prices(call):
    for index in (Z.index, Z.index.strftime("%Y-%m-%d"), Z.index.as_unit("s").asi8):
        assert "newest first" in said(call, Z.set_axis(index)[::-1])
    for wrong, words in (
        (scaled(BARS, 99, 1.3), "the price at 2015-04-10 is a spike"),
        (scaled(BARS, slice(99), 4), "like an unadjusted 4-for-1 split"),
        (halted(BARS, slice(99, 130)), "no trades from 2015-04-10"),
    ):
        assert words in said(call, np.log(wrong.close).diff()[1:])


@pytest.mark.parametrize("unit", [100, 10_000])
@pytest.mark.parametrize(("size", "dt"), [(0.0005, 1e-5), (0.0005, 1.0), (0.002, 1.0), (0.01, DT)])
def test_clean_returns_in_percent_or_basis_points_are_fitted_whole(unit, size, dt):
    z = size * np.random.default_rng(1).standard_t(4, 1500)
    z[[400, 900]] = -14 * size, -30 * size
    result = fit(unit * z, dt)
    assert result.model == fit(unit * z, dt, screen=False).model and "left_out" not in result.warnings


@pytest.mark.parametrize("dt", [DT, 1.0])
@pytest.mark.parametrize("unit", [1, 100])
def test_a_split_is_left_out_in_either_unit(unit, dt):
    z = unit * np.log(scaled(BARS, slice(99), 2).close).diff().to_numpy()[1:]
    with pytest.warns(DataWarning, match="split"):
        result = fit(z, dt)
    z[98] = np.nan
    np.testing.assert_array_equal(result.model.sigma, fit(z, dt).model.sigma)


def test_a_masked_return_is_missing():
    hidden = np.arange(len(Z)) == 50
    masked, missing = np.ma.masked_array(Z.mask(hidden, -999), hidden), Z.mask(hidden)
    np.testing.assert_array_equal(run(masked).probabilities, run(missing).probabilities)
    assert fitted(masked).model == fitted(missing).model


def test_a_backtest_reads_epoch_times_candles_and_newest_first_tables_as_one_series():
    expected, closes = backtest(BARS.close.rename(None), MODEL).steps, BARS.close
    for table in (
        pd.DataFrame({"time": BARS.index.as_unit("ms").asi8, "price": closes.to_numpy()}),
        pd.DataFrame(
            {"Open": closes, "High": closes * 1.01, "Low": closes / 1.01, "Close": closes, "Volume": 5}
        ),
        BARS[::-1],
    ):
        pd.testing.assert_frame_equal(backtest(table, MODEL).steps, expected)
