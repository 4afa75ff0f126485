import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import norm, poisson

from regime_stream import DataError, Model, RegimeFilter
from regime_stream.filtering import value_at_risk
from regime_stream.filtering.forecast import Forecast
from regime_stream.filtering.value_at_risk import ValueAtRisk

SECOND, DAY = 1 / (365.25 * 86_400), 1 / 261
MARKET = Model([[-3, 3], [6, -6]], [0.17, -0.25], [0.11, 0.29], step=DAY)
JUMPY = Model(
    [[-8, 6, 2], [9, -14, 5], [0, 20, -20]],
    [0.2, 0.0, -0.3],
    [0.08, 0.17, 0.45],
    jumps={
        "rate": [4, 10, 0],
        "mean": -0.01,
        "sigma": [0.01, 0.03, 0],
        "at_switch": [[0, -0.02, -0.07], [0.01, 0, -0.03], [0, 0.02, 0]],
    },
    step=DAY,
)


@pytest.mark.parametrize("h", [SECOND, DAY, 30.0])
@pytest.mark.parametrize("q", [1e-15, 1e-6, 0.01, 0.5, 0.999])
def test_one_state_with_jumps_is_mertons_series(h, q):
    model = Model([[0]], [0.1], 0.2, jumps={"rate": 20, "mean": -0.03, "sigma": 0.04})
    count = np.arange(1500)
    weight, mean = poisson.pmf(count, 20 * h), 0.1 * h - 0.03 * count
    sigma = np.sqrt(0.04 * h + 0.0016 * count)
    x = brentq(lambda x: weight @ norm.cdf(x, mean, sigma) / q - 1, -99, 99, xtol=1e-18, maxiter=500)
    shortfall = weight @ (mean * norm.cdf(x, mean, sigma) - sigma * norm.pdf((x - mean) / sigma)) / q
    forecast = Forecast(model, [1], h)
    assert forecast.mean == pytest.approx(-0.5 * h, rel=1e-12, abs=0)
    assert forecast.volatility == pytest.approx(0.3 * h**0.5, rel=1e-12, abs=0)
    assert forecast.quantile(q) == pytest.approx(x, rel=1e-8, abs=1e-8 * forecast.volatility)
    assert forecast.expected_shortfall(q) == pytest.approx(shortfall, rel=1e-7, abs=0)


@pytest.mark.parametrize(("model", "start"), [(MARKET, [0.9, 0.1]), (JUMPY, [0.7, 0.3, 0])])
@pytest.mark.parametrize("h", [DAY, 2.0])
def test_the_forecast_is_the_law_that_the_filter_scores_by(model, start, h):
    forecast = Forecast(model, start, h)
    nodes, weights = np.polynomial.legendre.leggauss(24)

    def integrals(end):
        edges = np.linspace(forecast.mean - 45 * forecast.volatility, end, 61)
        radius = (edges[1] - edges[0]) / 2
        z = (edges[:-1, None] + radius * (1 + nodes)).ravel()
        mass = np.exp(model.log_kernel(z, h)).sum(axis=2) @ start * np.tile(radius * weights, 60)
        return mass.sum(), mass @ z, mass @ (z - forecast.mean) ** 2

    expected = (1, forecast.mean, forecast.volatility**2)
    np.testing.assert_allclose(integrals(forecast.mean + 40 * forecast.volatility), expected, rtol=1e-6)
    np.testing.assert_allclose(forecast.probabilities, start @ expm(model.generator * h), atol=1e-13)
    for q in (1e-5, 0.8):
        expected = (q, q * forecast.expected_shortfall(q))
        np.testing.assert_allclose(integrals(forecast.quantile(q))[:2], expected, rtol=1e-6)


def test_a_rare_move_at_a_switch_shows_in_a_seconds_tail():
    model = Model([[-30, 30], [0, 0]], [0, 0], 0.1, jumps={"at_switch": [[0, -0.02], [0, 0]]})
    switched = -np.expm1(-30 * SECOND)
    found = Forecast(model, [1, 0], SECOND).quantile([switched / 10, 1e-4])
    expected = [-0.02, 0] + 0.1 * SECOND**0.5 * norm.ppf([0.1, (1e-4 - switched) / (1 - switched)])
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_simulated_returns_breach_the_value_at_risk_as_often_as_it_says():
    z = JUMPY.simulate(np.full(200_000, DAY), seed=2).z
    losses = ValueAtRisk(JUMPY).many(RegimeFilter(JUMPY).run(z, DAY).probabilities, DAY)
    assert (-z[1:] > losses[:-1]).mean() == pytest.approx(1 - value_at_risk.LEVEL, abs=7e-4)


def test_a_forecast_leaves_the_filter_alone_and_keeps_its_moment():
    live = RegimeFilter(MARKET)
    before = live.update(-0.04, DAY).probabilities
    forecast, belief = live.forecast(DAY), live.belief
    assert live.belief == belief
    live.update(0.0, DAY)
    assert forecast.quantile(0.01) == pytest.approx(Forecast(MARKET, before, DAY).quantile(0.01))


@pytest.mark.parametrize("scale", [1e-3, 100])
def test_units_do_not_matter(scale):
    converted = Model(
        MARKET.generator * SECOND, MARKET.drift * SECOND * scale, MARKET.sigma * SECOND**0.5 * scale
    )
    one, other = Forecast(MARKET, [0.5, 0.5], 0.1), Forecast(converted, [0.5, 0.5], 0.1 / SECOND)
    assert other.volatility == pytest.approx(scale * one.volatility, rel=1e-10)
    assert other.expected_shortfall(0.01) == pytest.approx(scale * one.expected_shortfall(0.01), rel=1e-9)


@pytest.mark.parametrize("horizon", [0, -1, np.nan, np.inf, "1d", [1, 2], None, True])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(DataError, match="horizon: expected a number above zero"):
        Forecast(MARKET, [0.5, 0.5], horizon)


@pytest.mark.parametrize("q", [0, 1, 99, -0.1, np.nan, "1%", [0.5, 2]])
def test_a_bad_chance_is_refused(q):
    with pytest.raises(DataError, match="q: expected a chance between 0 and 1"):
        Forecast(MARKET, [0.5, 0.5], DAY).quantile(q)


def test_bad_probabilities_are_refused():
    with pytest.raises(DataError, match="probabilities must sum to one"):
        Forecast(MARKET, [0.5, 0.6], DAY)
    with pytest.raises(DataError, match="probabilities: expected 2"):
        ValueAtRisk(MARKET).one(np.ones(3) / 3, DAY)


def test_a_tail_that_is_lost_in_rounding_is_refused():
    model = Model([[0]], [0], 0.1, jumps={"rate": 1e-30, "sigma": 1.0})
    with pytest.raises(DataError, match="can't be computed accurately"):
        Forecast(model, [1], SECOND).quantile(1e-25)


@given(st.lists(st.floats(-12, 0), min_size=3, max_size=3), st.sampled_from([DAY, DAY / 1024, 3 * DAY, 1.0]))
def test_value_at_risk_is_the_forecasts_quantile(logs, horizon):
    posterior = np.exp(logs) / np.exp(logs).sum()
    on_a_table = horizon in (DAY, DAY / 1024)
    expected = -Forecast(JUMPY, posterior, horizon).quantile(1 - value_at_risk.LEVEL)
    assert ValueAtRisk(JUMPY).one(posterior, horizon) == pytest.approx(
        expected, rel=1e-5 if on_a_table else 2e-3
    )


def test_value_at_risk_has_the_same_bits_however_it_is_asked_for(monkeypatch):
    rng = np.random.default_rng(0)
    posteriors = rng.dirichlet([0.3, 0.3], 40)
    horizons = np.where(rng.random(40) < 0.3, DAY, DAY * 2 ** rng.uniform(-1, 1, 40))
    together = ValueAtRisk(MARKET).many(posteriors, horizons)

    shelf = value_at_risk._Shelf()
    monkeypatch.setattr(value_at_risk, "_shelf", shelf)
    monkeypatch.setattr(value_at_risk, "MAX_BYTES", 10_000)
    risk = ValueAtRisk(MARKET)
    np.testing.assert_array_equal(
        [risk.one(*pair) for pair in zip(posteriors, horizons, strict=True)], together
    )
    assert 0 < sum(table.nbytes for table in shelf.tables.values()) <= 10_000
