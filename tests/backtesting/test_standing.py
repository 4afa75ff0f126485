import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from regime_stream import backtest
from tests.backtesting.markets import MODEL, prices


def spiked(rows, factor=1.3):
    closes = prices(200).round(4)
    closes.iloc[rows] *= factor
    return closes


@pytest.mark.parametrize("factor", [1.3, 0.1])
@pytest.mark.parametrize("band", [0, 0.2])
def test_a_spike_leaves_the_accounts_and_scores_as_if_its_row_were_not_there(factor, band):
    closes = spiked([100, 150], factor)
    options = {"strategy": ["step-aside", "drift"], "delay": 0, "band": band, "cash_rate": 0.05}
    found = backtest(closes, MODEL, **options)
    expected = backtest(closes.drop(closes.index[[100, 150]]), MODEL, **options)
    assert found.steps.withdraws.sum() == 2
    assert (found.steps.log_return + found.steps.correction).sum() == pytest.approx(
        np.log(closes.iloc[-1] / closes.iloc[0])
    )
    assert_frame_equal(found.performance[:3], expected.performance[:3])
    assert found.steps.equity.iloc[-1] == pytest.approx(expected.steps.equity.iloc[-1])
    scores = ["log_score", "ewma_log_score", "garch_log_score", "breaches", "expected_breaches"]
    assert_frame_equal(found.quality[scores], expected.quality[scores])


def test_the_rolling_baseline_forgets_a_spike_too():
    steps = backtest(spiked([100]), MODEL, delay=0, target_volatility=0.05).steps
    before, during, after = steps["position_rolling-volatility"][98:101]
    assert during < before / 3 and after == pytest.approx(before, rel=0.2)


def test_no_row_knows_that_it_will_be_withdrawn():
    closes = spiked([100, 110])
    closes.iloc[150:165] = closes.iloc[149]
    options = {"strategy": ["drift", "risk-off"], "band": 0.1}
    whole = backtest(closes, MODEL, **options).steps
    assert whole.withdraws.gt(0).sum() == 3
    for cut in (101, 102, 111, 112, 152, 160, 166):
        part = backtest(closes[:cut], MODEL, **options).steps
        assert_frame_equal(part, whole[: len(part)], check_exact=True)


@pytest.mark.parametrize(("row", "first"), [(100, 101), (150, 100)], ids=["at the start", "at a refit"])
def test_holding_earns_the_change_between_real_prices(row, first):
    closes = spiked([row])
    result = backtest(closes, train=100, refit=50, delay=0, cost_bps=0)
    held = result.performance.set_index("strategy").total_return["buy-and-hold"]
    assert result.steps.time[0] == pd.Timestamp(closes.index[100], tz="UTC")
    assert held == pytest.approx(closes.iloc[-1] / closes.iloc[first] - 1)
