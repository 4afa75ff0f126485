"""Fits against published figures, other libraries, closed forms and simulated truth."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from benchmarks.garch_peers import arch_scores
from regime_stream import Model, RegimeFilter, fit
from tests.fitting.cases import TWO_STATES, filtered_likelihood, series, sp500_returns

# That module's pytest marks are unknown here.
with warnings.catch_warnings(action="ignore"):
    from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds


def test_statas_fit_of_the_federal_funds_rate():
    result = fit(fedfunds, 1, shared_sigma=True, method="discrete")
    assert result.log_likelihood == pytest.approx(-508.63592, abs=1e-4)
    assert result.model.drift == pytest.approx([3.70877, 9.556793], abs=1e-3)
    assert result.model.sigma == pytest.approx(2.107562, abs=1e-3)
    assert expm(result.model.generator)[:, 0] == pytest.approx([0.9820939, 0.0503587], abs=1e-4)
    assert result.standard_errors["drift"] == pytest.approx([0.1767, 0.3000], abs=1e-3)
    assert result.model.states == ("low_drift", "high_drift")
    assert (result.parameter_count, result.warnings) == (5, {})


def test_the_federal_funds_rate_in_continuous_time():
    rates = Model.from_transition_matrix(
        [[0.9820939, 0.0179061], [0.0503587, 0.9496413]], 1, [0, 0], 1
    ).generator
    statas = {"generator": rates, "drift": [3.70877, 9.556793], "sigma": 2.107562}
    assert fit(fedfunds, 1, shared_sigma=True, fixed=statas).log_likelihood == pytest.approx(
        -505.14594, abs=1e-4
    )
    # The peak as SciPy's BFGS finds it on the Bessel integrals, from Stata's values.
    result = fit(fedfunds, 1, shared_sigma=True)
    assert result.log_likelihood == pytest.approx(-504.71504, abs=1e-4)
    assert result.model.drift == pytest.approx([3.77715, 10.05286], abs=1e-3)


@pytest.mark.parametrize(("states", "wanted"), [(2, -3871.11), (3, -3723.17)])
def test_the_sp500_to_2008(states, wanted):
    assert fit(sp500_returns()[:2514], 1, states).log_likelihood == pytest.approx(wanted, abs=0.01)


def test_discrete_fit_is_statsmodels_with_its_errors_and_criteria():
    z, _ = series()
    ours = fit(z, 1, method="discrete")
    theirs = MarkovRegression(z, 2, switching_variance=True).fit()
    order = np.argsort(theirs.params[4:])
    assert [ours.log_likelihood, ours.aic, ours.bic] == pytest.approx([theirs.llf, theirs.aic, theirs.bic])
    assert ours.model.sigma**2 == pytest.approx(theirs.params[4:][order], rel=1e-3)
    assert ours.standard_errors["drift"] == pytest.approx(theirs.bse[2:4][order], rel=0.01)
    variance_errors = 2 * ours.model.sigma * ours.standard_errors["sigma"]
    assert variance_errors == pytest.approx(theirs.bse[4:][order], rel=0.01)


def test_one_state_is_the_closed_form():
    z, dt = series("uneven")
    result = fit(z, dt, 1)
    drift = z.sum() / dt.sum()
    sigma = np.sqrt(np.mean((z - drift * dt) ** 2 / dt))
    assert [*result.model.drift, *result.model.sigma] == pytest.approx([drift, sigma], rel=1e-6)
    assert result.log_likelihood == pytest.approx(norm.logpdf(z, drift * dt, sigma * dt**0.5).sum())
    assert result.standard_errors["drift"] == pytest.approx([sigma / np.sqrt(dt.sum())], rel=1e-3)
    assert result.standard_errors["sigma"] == pytest.approx([sigma / np.sqrt(2 * len(z))], rel=1e-3)


@pytest.mark.parametrize("kind", ["even", "uneven", "missing"])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "discrete"}, {"jumps": True}, {"states": 3, "ladder": True, "jumps": True}],
    ids=["plain", "discrete", "jumps", "ladder"],
)
def test_the_likelihood_is_the_filters_on_the_fitted_model(options, kind):
    z, dt = series(kind, 300)
    result = fit(z, dt, **options)
    wanted = filtered_likelihood(result.model, z, dt, options.get("method", "exact"))
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-3)
    assert result.observations == np.count_nonzero(~np.isnan(z))
    assert result.converged


def test_intervals_cover_the_truth_about_95_times_in_100():
    covered = []
    for seed in range(60):
        result = fit(*series(count=2000, seed=seed))
        for name in ("generator", "drift", "sigma"):
            miss = (
                np.abs(getattr(result.model, name) - getattr(TWO_STATES, name)) / result.standard_errors[name]
            )
            covered += list((miss.diagonal() if miss.ndim == 2 else miss) < 1.96)
    assert 0.92 < np.mean(covered) < 0.98


def test_the_papers_fast_chain_is_recovered_from_uneven_steps():
    truth = Model([[-2, 2], [3, -3]], [-3, 1], 0.5)
    dt = np.random.default_rng(1).uniform(0.1, 0.4, 2000)
    result = fit(truth.simulate(dt, seed=1).z, dt, shared_sigma=True)
    for name in ("generator", "drift", "sigma"):
        errors = result.standard_errors[name]
        assert (np.abs(getattr(result.model, name) - getattr(truth, name)) < 3 * errors).all()
        assert (errors < 0.15 * np.abs(getattr(truth, name))).all()


def test_a_ladder_with_jumps_is_recovered():
    sigma, rates = np.array([0.5, 1.0, 2.0]), 0.02 * np.array([[0, 2, 0], [1, 0, 1], [0, 2, 0]])
    moves = -2.0 * (sigma - sigma[:, None]) * (rates > 0)
    truth = Model(
        rates - np.diag(rates.sum(axis=1)),
        0.05 - (rates * moves).sum(axis=1),
        sigma,
        jumps={"rate": 0.03, "mean": -sigma, "sigma": 4 * sigma, "at_switch": moves},
    )
    result = fit(*series(count=8000, model=truth), 3, ladder=True, jumps=True)
    wanted = {"rate": 0.02, "drift": 0.05, "sigma_low": 0.5, "sigma_high": 2.0}
    wanted |= {"jump_rate": 0.03, "jump_mean": -1.0, "jump_sigma": 4.0, "leverage": 2.0}
    assert result.parameter_count == len(result.shared_parameters) == 8
    for name, (value, error) in result.shared_parameters.items():
        assert abs(value - wanted[name]) < 3 * error < 1.2 * abs(wanted[name]), name


@pytest.mark.parametrize("seed", range(3))
def test_bic_finds_two_states_where_there_are_two_and_one_in_noise(seed):
    two = fit(*series(count=1500, seed=seed), "auto")
    assert len(two.model.states) == 2 and list(two.bic_by_states) == [1, 2, 3]
    assert two.bic == min(two.bic_by_states.values())
    assert fit(np.random.default_rng(seed).normal(size=1500), 1, "auto").model.states == ("steady",)


def test_the_ladder_beats_gjr_garch_on_the_sp500_out_of_sample():
    z = sp500_returns()
    garch = arch_scores(z, 2514, dist="t")[2514:].mean()
    assert garch == pytest.approx(-1.2398, abs=1e-4)
    result = fit(z[:2514], 1, states=11, ladder=True, jumps=True)
    scores = RegimeFilter(result.model).run(z, 1).log_density
    assert scores[:2514].sum() == pytest.approx(result.log_likelihood, abs=1e-3)
    assert scores[2514:].mean() > garch
    assert result.model.regimes == ("calm",) * 4 + ("moderate",) * 3 + ("turbulent",) * 4


def test_a_tall_ladder_reaches_the_same_peak_from_a_coarse_one():
    z = sp500_returns()[:600]
    aided, unaided = (fit(z, 1, 13, ladder=True, starts=starts) for starts in (None, 2))
    assert aided.converged and aided.log_likelihood == pytest.approx(unaided.log_likelihood, abs=1e-3)
