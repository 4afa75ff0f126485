import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from regime_stream.backtesting import bootstrap
from regime_stream.backtesting.api import backtest
from regime_stream.backtesting.quality import kupiec_p_value
from tests.backtesting.markets import INTRADAY, MODEL, prices, sessions


def scripted(closes, wanted, **options):
    """A backtest of yearly closes, with the positions given."""
    times = pd.Timestamp("2001-01-01") + pd.Timedelta("365.25D") * np.arange(len(closes) + 1)
    data = pd.Series([closes[0], *closes], times, dtype=float)
    return backtest(data, MODEL, strategy=lambda state: wanted[state.seq - 1], **options)


def test_a_small_case_worked_in_shares_and_cash():
    result = scripted([100, 100, 110, 99, 108.9], [1, 0.5, -0.5, 0, 1], delay=1, cost_bps=100, cash_rate=0.1)
    # Year 1: 1 has earned 10%. Buying shares with all 1.1 costs 0.011, which leaves 1.089.
    # Year 2: the shares rise to 1.1979. Selling half costs 0.0059895, which leaves 1.1919105.
    # Year 3: shares of 0.59595525 fall to 0.536359725 and as much cash grows to 0.655550775, so 1.1919105 again.
    #   Going short by half of that sells 1.132314975 and costs 0.01132314975, which leaves 1.18058735025.
    # Year 4: the short of 0.590293675125 grows to 0.6493230426375 and cash of 1.770881025375 to 1.9479691279125.
    #   Closing it costs 0.006493230426375, which leaves 1.292152854848625.
    assert result.steps.position.tolist() == [0, 1, 0.5, -0.5, 0]
    equity = np.array([1, 1.089, 1.1919105, 1.18058735025, 1.292152854848625])
    assert result.steps.equity.to_numpy() == pytest.approx(equity, rel=1e-12)
    row, returns = result.performance.iloc[0], equity[1:] / equity[:-1] - 1
    assert row.growth == pytest.approx(equity[-1] ** 0.25 - 1)
    assert row.volatility == pytest.approx(returns.std())
    assert row.sharpe == pytest.approx((returns.mean() - 0.1) / returns.std())
    assert row.max_drawdown == pytest.approx(-0.0095)
    assert row.turnover == pytest.approx((1 + 0.5 + 0.95 + 0.5) / 4)
    assert row.time_invested == 0.75
    assert set(result.comparisons.verdict) == {"too short to tell"}


def test_an_account_that_loses_everything_stays_closed():
    result = scripted([100, 40, 400, 800], [2, 2, 2, 2], delay=0, cost_bps=0)
    assert (result.steps.equity.tolist(), result.steps.position.tolist()) == ([1, 0, 0, 0], [2, 0, 0, 0])
    assert "series: custom lost everything" in result.notes


def test_the_built_in_strategies_follow_their_rules():
    data = prices(600)
    steps = backtest(
        data, MODEL, delay=0, cost_bps=0, max_position=2, min_position=-1, target_volatility=0.25
    ).steps
    variance = steps.volatility**2
    expected = {
        "step-aside": steps.regime == "calm",
        "target-volatility": (0.25 / steps.volatility).clip(upper=2),
        "drift": (0.5 * (steps.drift / variance + 0.5)).clip(-1, 2),
        "rolling-volatility": (0.25 / ((steps.log_return**2).rolling(20).mean() * 261) ** 0.5)
        .clip(upper=2)
        .fillna(0),
    }
    for name, positions in expected.items():
        np.testing.assert_allclose(steps[f"position_{name}"], positions.astype(float), atol=1e-9)
    np.testing.assert_allclose(steps["equity_buy-and-hold"], data[1:] / data.iloc[1])


@pytest.mark.parametrize("drift", [[2, -2], [-2, 2]])
def test_step_aside_leaves_the_falling_regime_where_volatilities_are_equal(drift):
    model = MODEL.replace(drift=drift, sigma=0.1, states=["up" if rate > 0 else "down" for rate in drift])
    steps = backtest(prices(300, model=model), model, delay=0).steps
    assert set(zip(steps.regime, steps.position, strict=True)) == {("up", 1), ("down", 0)}


def test_the_target_volatility_is_met_in_a_market_that_shuts_at_night():
    result = backtest(sessions(300), INTRADAY, cost_bps=0, lookback=300)
    volatility = result.performance.set_index("strategy").volatility
    assert volatility[["target-volatility", "rolling-volatility"]].tolist() == pytest.approx(
        [0.1] * 2, rel=0.12
    )


def test_a_short_test_gives_its_total_return_and_not_a_years_growth():
    short, long = (repr(backtest(prices(count), MODEL)) for count in (100, 300))
    assert "Total return" in short and "Growth" not in short and "less than a year" in short
    assert "Growth" in long and "less than a year" not in long


def test_returns_are_grouped_by_the_regime_known_before_them():
    result = backtest(prices(600), MODEL, delay=0, cost_bps=0)
    aside = result.by_regime.query("strategy == 'step-aside'").set_index("regime")
    assert aside.loc["turbulent", ["mean_return", "volatility"]].tolist() == [0, 0]
    assert aside.share_of_time.sum() == pytest.approx(1)


def test_without_drift_no_strategy_shows_an_edge():
    fair = MODEL.replace(drift=-(MODEL.sigma**2) / 2)
    data = pd.concat([prices(1000, seed, fair, f"S{seed}") for seed in range(60)], axis=1)
    # The filter is told of drifts that aren't there, and trades at once and free: any leak would pay.
    result = backtest(data, MODEL, delay=0, cost_bps=0, min_position=-1)
    for _, sharpes in result.performance.groupby("strategy").sharpe:
        assert stats.ttest_1samp(sharpes, 0).pvalue > 0.005
    verdicts = result.comparisons.verdict
    assert (verdicts == "ahead").mean() < 0.06 and (verdicts == "within noise").mean() > 0.88


def test_a_real_edge_is_found():
    model = MODEL.replace(drift=[0.4, -1.5])
    comparisons = backtest(prices(3000, model=model), model, strategy="step-aside").comparisons
    assert comparisons.verdict[0] == "ahead"


def test_the_bootstrap_allows_for_dependence():
    noise = np.random.default_rng(0).normal(size=40_009)
    overlapping = np.convolve(noise, np.ones(10), "valid")[:, None]
    assert bootstrap.resampled_means(overlapping).std() == pytest.approx(10 / 200, rel=0.12)


def test_the_filters_quality_against_plain_loops():
    result = backtest(prices(2500), MODEL)
    steps, found = result.steps, result.quality.iloc[0]
    z = steps.log_return.to_numpy()
    rows = np.arange(20, len(z))
    means, deviations = np.array([(z[:k].mean(), z[:k].std()) for k in rows]).T
    recent = [np.average(z[:k] ** 2, weights=0.94 ** np.arange(k)[::-1]) ** 0.5 for k in rows]
    assert found.log_score == pytest.approx(steps.log_density[20:].mean())
    assert found.normal_log_score == pytest.approx(stats.norm.logpdf(z[20:], means, deviations).mean())
    assert found.ewma_log_score == pytest.approx(stats.norm.logpdf(z[20:], 0, recent).mean())
    assert (found.normal_verdict, found.ewma_verdict) == ("ahead", "ahead")
    assert found.breaches == (z < -steps.prior_value_at_risk).sum()
    assert found.coverage_p_value > 0.05
    years = (steps.time.iloc[-1] - steps.time[0]).days / 365.25
    assert found.switches_per_year == pytest.approx(np.count_nonzero(np.diff(steps.regime.cat.codes)) / years)


@pytest.mark.parametrize(("breaches", "steps"), [(0, 199), (0, 1000), (3, 1000), (10, 1000), (25, 1000)])
def test_kupiecs_test_is_the_chance_of_as_large_a_likelihood_ratio(breaches, steps):
    counts = np.arange(steps + 1)
    ratios = stats.binom.logpmf(counts, steps, counts / steps) - stats.binom.logpmf(counts, steps, 0.01)
    expected = stats.binom.pmf(counts[ratios >= ratios[breaches]], steps, 0.01).sum()
    assert math.isclose(kupiec_p_value(breaches, steps, 0.01), expected, rel_tol=1e-6)
