"""Held values, refits, seeds, and what a result says about itself."""

import pickle

import numpy as np
import pandas as pd
import pytest

from regime_stream import Model, ModelError, fit
from regime_stream.fitting import optimiser
from tests.fitting.cases import TWO_STATES, filtered_likelihood, series

Z, DT = series(count=1000)


@pytest.fixture(scope="module")
def usual():
    return fit(Z, DT)


def test_the_same_answer_every_time_and_from_any_seed(usual):
    before = Z.copy()
    assert fit(pd.Series(Z), 1).model == pickle.loads(pickle.dumps(usual)).model
    assert fit(Z, DT, starts=12, seed=5).model == fit(Z, DT, starts=12, seed=5).model
    assert fit(Z, DT, starts=12, seed=6).log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-4)
    assert np.array_equal(before, Z)


def test_held_values_stay_and_the_rest_is_a_peak(usual):
    result = fit(Z, DT, fixed={"drift": 0, "sigma": [None, 2.0]})
    model = result.model
    assert [*model.drift, model.sigma[1]] == [0, 0, 2.0]
    assert [*result.standard_errors["drift"], result.standard_errors["sigma"][1]] == [0, 0, 0]
    assert result.parameter_count == 3 and result.log_likelihood < usual.log_likelihood
    assert "Held fixed: drift[0]=0, drift[1]=0, sigma[1]=2." in result.summary()
    for factor in (0.98, 1.02):
        nearby = model.replace(sigma=model.sigma * [factor, 1])
        assert filtered_likelihood(nearby, Z, DT) < result.log_likelihood


def test_with_everything_held_the_fit_scores_that_model():
    fixed = {name: getattr(TWO_STATES, name) for name in ("generator", "drift", "sigma")}
    result = fit(Z, DT, fixed=fixed)
    assert result.parameter_count == 0
    assert result.log_likelihood == pytest.approx(filtered_likelihood(TWO_STATES, Z, DT), abs=1e-4)


def test_rates_held_at_zero():
    truth = Model([[-0.02, 0.02, 0], [0.02, -0.04, 0.02], [0, 0.03, -0.03]], [0, 0, 0], [0.4, 1, 3])
    z, dt = series(count=2000, model=truth)
    result = fit(z, dt, 3, fixed={"generator[0][2]": 0, "generator[2][0]": 0})
    assert result.model.generator[0, 2] == result.model.generator[2, 0] == 0
    assert result.model.sigma == pytest.approx(truth.sigma, rel=0.1)
    assert result.log_likelihood > filtered_likelihood(truth, z, dt)


def test_a_state_with_no_way_back_finds_a_lasting_change():
    z = np.random.default_rng(1).normal(size=600) * np.repeat([1, 3], 300)
    result = fit(z, 1, fixed={"generator[1][0]": 0})
    assert result.model.sigma == pytest.approx([1, 3], rel=0.15)
    assert result.log_likelihood == pytest.approx(filtered_likelihood(result.model, z, 1), abs=1e-4)
    assert "for ever" in result.summary()


def test_names_follow_volatility_whatever_the_drift():
    rising_when_wild = TWO_STATES.replace(drift=[-0.5, 1.0])
    result = fit(*series(model=rising_when_wild))
    assert result.model.states == ("calm", "turbulent")
    assert result.model.sigma[0] < result.model.sigma[1] and result.model.drift[1] > 0
    assert result.warnings == {}


def test_a_refit_keeps_the_earlier_names_and_order(usual):
    earlier = Model([[-0.1, 0.1], [0.1, -0.1]], [0, 0], [3, 1], states=["storm", "quiet"])
    result = fit(Z, DT, start=earlier)
    assert result.model.states == ("storm", "quiet")
    assert result.model.sigma == pytest.approx(usual.model.sigma[::-1], rel=1e-3)
    assert result.standard_errors["sigma"] == pytest.approx(usual.standard_errors["sigma"][::-1], rel=1e-2)


def test_a_refit_keeps_the_kind_of_model():
    first = fit(Z[:700], 1, 3, ladder=True, fixed={"drift": 0})
    result = fit(Z, 1, start=first.model)
    assert result.model.states == first.model.states and result.model.regimes == first.model.regimes
    assert result.parameter_count == 3 and not result.model.drift.any()
    afresh = fit(Z, 1, 3, ladder=True, fixed={"drift": 0})
    assert result.log_likelihood == pytest.approx(afresh.log_likelihood, abs=1e-3)


def test_a_refit_that_repeats_one_option_keeps_the_others():
    first = fit(Z[:700], 1, 3, ladder=True, fixed={"drift": 0})
    result = fit(Z, 1, start=first.model, jumps=True)
    assert result.model.jumps and result.model.states == first.model.states
    assert result.shared_parameters["drift"] == (0, 0)


def test_a_refit_recovers_from_a_start_in_other_units(usual):
    result = fit(Z, DT, start=Model([[-3, 3], [6, -6]], [0.17, -0.25], [0.0011, 0.0029]))
    assert result.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-3)


def test_the_summary_shows_each_state_and_the_criteria(usual):
    text, model = usual.summary(), usual.model
    calm = next(line for line in text.splitlines() if line.startswith("calm"))
    errors = usual.standard_errors
    assert f"{model.drift[0]:.4g} ± {errors['drift'][0]:.2g}" in calm
    assert f"{model.sigma[0]:.4g} ± {errors['sigma'][0]:.2g}" in calm
    assert calm.split()[-2:] == [f"{-1 / model.generator[0, 0]:.4g}", f"{model.stationary[0]:.1%}"]
    assert f"{usual.log_likelihood:,.2f}, AIC {usual.aic:,.2f}, BIC {usual.bic:,.2f}" in text


def test_equal_drifts_are_reported_in_words_in_code_and_in_the_model():
    result = fit(*series(model=TWO_STATES.replace(drift=[0, 0])))
    assert list(result.warnings) == list(result.model.fit["warnings"]) == ["drifts_alike"]
    assert "Warning: The drifts can't be told apart" in result.summary()


def test_a_state_that_only_makes_fat_tails_is_called_brief():
    result = fit(np.random.default_rng(1).standard_t(3, 1500), 1)
    assert "turbulent" in result.warnings["brief_state"]


def test_a_search_cut_short_is_not_passed_off_as_converged(monkeypatch):
    monkeypatch.setattr(optimiser, "_MOST_STEPS", 0)
    result = fit(Z, DT, start=TWO_STATES.replace(sigma=[1, 1.5]), starts=1)
    assert not result.converged and "did not converge" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 0}, "states: expected a whole number from 1 to 12"),
        ({"states": 2.5}, "states"),
        ({"states": 1, "ladder": True}, "from 2 to 32"),
        ({"method": "pde"}, "exact or discrete"),
        ({"method": "discrete", "jumps": True}, "jumps"),
        ({"ladder": True, "shared_sigma": True}, "shared_sigma"),
        ({"starts": 0}, "starts"),
        ({"seed": -1}, "seed"),
        ({"fixed": ["drift"]}, "fixed: expected names and values"),
        ({"fixed": {"sigam": 1}}, "sigam"),
        ({"fixed": {"sigma": 0}}, "above zero"),
        ({"fixed": {"sigma[2]": 1}}, "no such entry"),
        ({"fixed": {"drift": [1, 2, 3]}}, "shape"),
        ({"fixed": {"drift": np.inf}}, "finite"),
        ({"fixed": {"generator[0][0]": 1}}, "diagonal"),
        ({"fixed": {"generator[0][1]": -1}}, "negative"),
        ({"start": "model.json"}, "Model.load"),
        ({"start": TWO_STATES, "states": 3}, "it has 2 states"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        fit(Z, DT, **options)
