"""What a fit leaves out, and what it must keep."""

import numpy as np
import pytest
from arch.data import nasdaq, sp500

from regime_stream import DataWarning, backtest, fit, fit_prices
from tests.screening.ways import MODEL, command, day, halted, market, scaled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
INDEX = sp500.load()[["Close", "Volume"]].set_axis(["close", "volume"], axis=1)["2006":"2012"].astype(float)
CRISIS = INDEX.index.get_loc("2008-10-15")


def fitted(bars, **flags):
    return fit_prices(bars, auto=False, symbol="X", **flags)


@pytest.fixture(scope="module")
def sigma():
    return fitted(INDEX).model.sigma


@pytest.mark.parametrize("series", [sp500, nasdaq])
def test_real_crashes_stay(series):
    assert not {"left_out", "decisive_returns"} & set(fitted(series.load()).warnings)


@pytest.mark.parametrize("row", [1, CRISIS, len(INDEX) - 2, *np.random.default_rng(0).integers(2, 1700, 2)])
def test_a_slipped_decimal_or_a_split_moves_no_volatility(sigma, row):
    for wrong, name in (
        (scaled(INDEX, row, 0.1), "a spike"),
        (scaled(INDEX, slice(row), 2), "a likely split"),
    ):
        result = fitted(wrong)
        np.testing.assert_allclose(result.model.sigma, sigma, rtol=0.03)
        listed = f"{day(INDEX, row)} ({'after an odd first price' if row == 1 and 'split' in name else name})"
        assert result.warnings["left_out"].endswith(f": {listed}.")


@pytest.mark.parametrize(
    ("wrong", "listed"),
    [
        (scaled(INDEX, [200, 201], 1.3), f"{day(INDEX, 200)} (a spike)"),
        (scaled(INDEX, 0, 1.3), "(after an odd first price)"),
        (halted(INDEX, slice(200, 230)), "30 rows with no trades"),
        (halted(INDEX, slice(200, 230), np.nan), "30 rows with no trades"),
        (halted(INDEX, slice(1, 40), np.nan), "until the price first moves"),
    ],
)
def test_other_faults_are_left_out_and_listed(sigma, wrong, listed):
    result = fitted(wrong)
    np.testing.assert_allclose(result.model.sigma, sigma, rtol=0.03)
    assert listed in result.warnings["left_out"]


def test_the_user_can_keep_a_spike_or_vouch_for_a_fall_and_is_told_what_decides_the_fit():
    kept = fitted(scaled(INDEX, 200, 10), spikes="keep")
    vouched = fitted(scaled(INDEX, slice(200), 4), split=f"X={day(INDEX, 200)}:1")
    for result in (kept, vouched):
        assert "left_out" not in result.warnings and day(INDEX, 200) in result.warnings["decisive_returns"]


def test_the_command_and_bare_returns_leave_out_the_same_row(sigma):
    (wrong := scaled(INDEX, 200, 1.3)).to_csv("X.csv")
    words = f"The fit leaves out what is not the market: {day(INDEX, 200)} (a spike)."
    assert words in " ".join(command("fit", "X.csv", "--out", "m.json").output.split())
    with pytest.warns(DataWarning, match="is a spike"):
        result = fit(np.log(wrong.close).diff()[1:], 1 / 261)
    assert result.warnings["left_out"] == words
    np.testing.assert_allclose(result.model.sigma, sigma, rtol=0.03)


def test_a_backtest_that_refits_earns_nothing_from_faults_and_knows_no_later_row():
    bars, flags = market(rows=700), {"train": 300, "refit": 100, "delay": 0, "cost_bps": 0}
    wrong = halted(scaled(bars, [150, 400, 450], 1.3), slice(520, 540))
    with pytest.warns(DataWarning, match=f"the price at {day(bars, 450)} is a spike"):
        whole = backtest(wrong, **flags).steps
    first = bars.close[whole.time[0].tz_localize(None)]
    assert whole["equity_buy-and-hold"].iloc[-1] == pytest.approx(bars.close.iloc[-1] / first)
    assert not whole.time.dt.tz_localize(None).isin(bars.index[520:540]).any()
    for end in (401, 451, 530):
        start = backtest(wrong[:end], **flags).steps
        np.testing.assert_array_equal(
            start[["position", "equity"]], whole[["position", "equity"]][: len(start)]
        )


def test_a_trade_at_a_spike_is_void():
    bars, flags = market(), {"strategy": "step-aside", "delay": 0}
    found, expected = (
        backtest(b, MODEL, **flags) for b in (scaled(bars, 99, 1.3), bars.drop(bars.index[99]))
    )
    assert found.steps.equity.iloc[-1] == pytest.approx(expected.steps.equity.iloc[-1])
