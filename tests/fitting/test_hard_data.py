"""Other units, stale prices, crashes, many states and too little data."""

import numpy as np
import pytest

from regime_stream import DataError, fit
from tests.fitting.cases import TWO_STATES, filtered_likelihood, series, sp500_returns

SECONDS_A_DAY = 86_400.0
KINDS = {"plain": {}, "jumps": {"jumps": True}, "ladder": {"states": 3, "ladder": True, "jumps": True}}


def assert_finite(result):
    assert np.isfinite([result.log_likelihood, result.bic]).all()
    assert all(np.isfinite(values).all() for values in result.model.dynamics)
    assert "nan" not in result.summary()


@pytest.mark.parametrize(("scale", "unit"), [(0.001, SECONDS_A_DAY), (100, 1 / 252)])
@pytest.mark.parametrize("kind", KINDS)
def test_units_change_nothing(kind, scale, unit):
    z, dt = series("weekends", 400)
    z[[100, 250, 330]] = -9, 7, -8
    usual, other = fit(z, dt, **KINDS[kind]), fit(z * scale, dt * unit, **KINDS[kind])
    factors = (1 / unit, scale / unit, scale / unit**0.5, 1 / unit, scale, scale, scale)
    for ours, theirs, factor in zip(usual.model.dynamics, other.model.dynamics, factors, strict=True):
        assert theirs / factor == pytest.approx(ours, rel=1e-3, abs=1e-5)
    assert other.log_likelihood + len(z) * np.log(scale) == pytest.approx(usual.log_likelihood, abs=1e-4)
    errors = other.standard_errors["drift"] * unit / scale
    assert errors == pytest.approx(usual.standard_errors["drift"], rel=1e-2)


@pytest.mark.parametrize("method", ["exact", "discrete"])
def test_300_zero_returns_in_a_row_put_sigma_on_its_floor(method):
    z, dt = series(count=900)
    z[300:600] = 0
    result = fit(z, dt, method=method, screen=False)
    assert_finite(result)
    assert "calm" in result.warnings["sigma_floor"]
    assert np.isnan(result.standard_errors["sigma"][0])
    assert result.log_likelihood == pytest.approx(filtered_likelihood(result.model, z, dt, method), abs=0.01)


@pytest.mark.parametrize("options", [{"states": 1}, {}, {"jumps": True}, {"shared_sigma": True}], ids=str)
def test_one_return_of_100_deviations(options):
    z, dt = series()
    z[300] = -100 * z.std()
    result = fit(z, dt, **options, screen=False)
    assert_finite(result)
    assert result.log_likelihood == pytest.approx(filtered_likelihood(result.model, z, dt), abs=0.01)
    if "jumps" in options:
        assert result.converged and result.model.sigma == pytest.approx(TWO_STATES.sigma, rel=0.15)


def test_a_flat_direction_doesnt_stall_the_search():
    z = sp500_returns()[:1500].copy()
    z[700] = -100 * z.std()
    result = fit(z, 1, states=1, jumps=True, screen=False)
    assert result.converged and result.model.sigma[0] == pytest.approx(np.delete(z, 700).std(), rel=0.05)


def test_one_to_eight_states_are_finite_ordered_and_at_least_as_likely_as_two():
    z, dt = series(count=400)
    results = [fit(z, dt, states, starts=2) for states in range(1, 9)]
    for states, result in enumerate(results, 1):
        assert_finite(result)
        assert len(result.model.states) == states
        assert (np.diff(result.model.dynamics.variance_rates) >= 0).all()
        assert ("redundant_state" in result.warnings) == (states > 2)
    assert all(result.log_likelihood > results[1].log_likelihood - 0.01 for result in results[2:])


@pytest.mark.parametrize(
    ("z", "dt", "options", "message"),
    [
        ([], 1, {}, "too little data.* 30 returns, and there are 0"),
        (np.arange(29), 1, {}, "too little data.* 30 returns, and there are 29"),
        ([1.0] * 5 + [np.nan] * 99, 1, {}, "there are 5"),
        (np.arange(100), 1, {"states": 8}, "at least 216"),
        (np.zeros(99), 1, {}, "never vary"),
        (np.full(99, 0.01), 1, {}, "never vary"),
        ([1.0, np.inf] * 50, 1, {}, r"z\[1\]"),
        (np.arange(99), 0, {}, "dt: a step must be above zero"),
        (np.arange(99), [1, 2], {}, "dt: expected one number, or 99"),
        (np.ones((50, 2)), 1, {}, "z"),
        (np.arange(60_000), 1, {"states": 32, "ladder": True}, "too much data"),
    ],
)
def test_data_that_cant_be_fitted_are_refused(z, dt, options, message):
    with pytest.raises(DataError, match=message):
        fit(z, dt, **options)
