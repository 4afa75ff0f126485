import numpy as np
import pytest
from arch.data import sp500

from regime_stream import backtest
from regime_stream.backtesting.risk_off import risk_off_positions, switching_margin
from regime_stream.backtesting.settings import Trading
from tests.backtesting.markets import MODEL, prices
from tests.backtesting.test_accounting import scripted


def test_the_margin_earns_more_than_a_narrower_or_a_wider_one():
    rng, step, cost = np.random.default_rng(0), 1e-4, 0.002
    shocks = rng.normal(0, 0.2 * step**0.5, (2000, 2000))
    # Many walks that start spread evenly round zero, each in the position that a long past would have left.
    gains = np.linspace(-0.4, 0.4, 2000) + np.cumsum(shocks, axis=0)
    best = switching_margin(gains[:, 0], np.full(2000, step), cost)[-1]

    def earned(margin):
        held, total = rng.random(2000) < 0.5 + gains[0] / (2 * margin), 0.0
        for gain in gains:
            now = np.where(np.abs(gain) > margin, gain > 0, held)
            total, held = total + (gain * step * now).sum() - cost * (now != held).sum(), now
        return total

    assert earned(best) > max(earned(best / 2), earned(best * 2))


def test_it_leaves_in_a_storm_or_a_slide_and_sits_through_a_flurry():
    years = np.full(3000, 1 / 250)
    z, volatility = 0.06 * years, np.full(3000, 0.15)
    volatility[1000:1010], volatility[1500:1560] = 0.22, 0.45
    z[2200:2400] = -0.4 / 250
    held = risk_off_positions(z, years, volatility, Trading())
    assert held[:1500].all() and not held[1500:1560].any() and held[1600:2200].all()
    assert not held[2350:2400].any() and held[-1] == 1
    assert not risk_off_positions(z, years, volatility, Trading(cost_bps=0))[1005]


def test_dearer_trades_are_fewer_and_no_position_knows_its_future():
    closes = prices(3000)
    result = backtest(closes, MODEL, strategy="risk-off", sweep={"cost_bps": [1, 10, 100]})
    cheap, usual, dear = result.performance.query("strategy == 'risk-off'").turnover
    assert cheap > usual > dear > 0
    whole = result.steps.query("variant == 'cost_bps=10'").position.tolist()
    assert backtest(closes[:1200], MODEL, strategy="risk-off").steps.position.tolist() == whole[:1199]


def test_on_a_real_index_it_trades_seldom_and_cuts_the_drawdown():
    table = backtest(sp500.load(), auto=True, refit="5y", strategy="risk-off").performance.set_index(
        "strategy"
    )
    own, held = table.loc["risk-off"], table.loc["buy-and-hold"]
    assert own.turnover <= 2 and own.max_drawdown / held.max_drawdown <= 0.8


def test_a_band_leaves_small_differences_untraded():
    result = scripted([100, 120, 120, 120, 120], [0.5, 0.5, 0.6, 0.4, 0], delay=0, cost_bps=100, band=0.2)
    # Shares of 0.6 beside cash of 0.5 are 6/11 of equity: within 20% of 0.5 and of 0.6, but not of 0.4.
    assert result.steps.position.tolist() == pytest.approx([0.5, 6 / 11, 6 / 11, 0.4, 0])
    assert result.steps.equity[:3].tolist() == pytest.approx([0.995, 0.995 * 1.1, 0.995 * 1.1])
    assert result.performance.turnover[0] == pytest.approx((0.5 + 6 / 11) / 4)
