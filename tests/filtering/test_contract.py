"""What every method owes its user."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import norm

from paper.studies import TWO_STATES
from regime_stream import Model, ModelError, RegimeFilter
from regime_stream.kernels.methods import METHODS, make_kernel

H = 0.02
MODEL = TWO_STATES.replace(step=H)
ABSORBING = Model([[-2, 2, 0], [0, -1, 1], [0, 0, 0]], [1, 0, -2], 1.0, initial=[1, 0, 0], step=H)

every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(scope="module")
def series():
    dt = np.random.default_rng(0).choice([H, 2 * H, 0.017, 0.029], 60)
    z = MODEL.simulate(dt, seed=0).z
    z[[7, 8, 40]] = np.nan
    return z, dt


def assert_sound(path):
    assert (path.probabilities >= 0).all()
    np.testing.assert_allclose(path.probabilities.sum(axis=1), 1, atol=1e-12)
    assert np.isfinite([path.log_density, path.drift, path.volatility]).all()


@every_method
def test_batch_equals_stream_and_inputs_stay_untouched(method, series):
    z, dt = (array.copy() for array in series)
    batch, stream = RegimeFilter(MODEL, method), RegimeFilter(MODEL, method)
    path = batch.run(z, dt)
    steps = [stream.update(*pair) for pair in zip(z, dt, strict=True)]
    assert_sound(path)
    for name in ("probabilities", "log_density", "drift", "volatility"):
        np.testing.assert_array_equal(getattr(path, name), [getattr(step, name) for step in steps])
    assert batch.clipped == stream.clipped
    np.testing.assert_array_equal((z, dt), series)


@every_method
def test_saving_and_restoring_changes_nothing(method, series):
    z, dt = series
    live = RegimeFilter(MODEL, method)
    live.run(z[:25], dt[:25])
    rest = pickle.loads(pickle.dumps(live)).run(z[25:], dt[25:])
    np.testing.assert_array_equal(
        rest.probabilities, RegimeFilter(MODEL, method).run(z, dt).probabilities[25:]
    )


@every_method
def test_later_returns_never_change_earlier_output(method, series):
    z, dt = series
    paths = [RegimeFilter(MODEL, method).run(each, dt) for each in (z, np.r_[z[:30], -z[30:]])]
    pd.testing.assert_frame_equal(*(path.to_frame()[:30] for path in paths), check_exact=True)


@every_method
def test_a_missing_return_only_lets_time_pass(method):
    step = RegimeFilter(MODEL, method).update(np.nan, 0.3)
    np.testing.assert_allclose(step.probabilities, MODEL.initial @ expm(0.3 * MODEL.generator), atol=1e-12)
    assert step.log_density == 0


@every_method
def test_the_filter_follows_the_kernel(method, series):
    kernel, posterior, live = make_kernel(MODEL.dynamics, method), MODEL.initial, RegimeFilter(MODEL, method)
    for z, h in zip(series[0][:7], series[1], strict=False):
        joint = posterior @ np.exp(kernel.log_kernel(np.array([z]), h)[0])
        posterior, step = joint / joint.sum(), live.update(z, h)
        np.testing.assert_allclose(step.probabilities, posterior, atol=10 * kernel.tolerance)
        assert step.log_density == pytest.approx(np.log(joint.sum()), abs=10 * kernel.tolerance)


@every_method
@pytest.mark.parametrize("model", [MODEL, ABSORBING], ids=["paper", "absorbing"])
def test_the_kernel_integrates_to_the_transition_matrix(method, model):
    z = np.linspace(-1.5, 1.5, 301)
    total = np.exp(make_kernel(model.dynamics, method).log_kernel(z, H)).sum(axis=0) * (z[1] - z[0])
    # The Zakai schemes are right only to first order in h.
    allowed = 10 * H**2 if method in ("quasi-exact", "milstein") else 1e-10
    np.testing.assert_allclose(total, expm(H * model.generator), atol=allowed)


@every_method
@pytest.mark.parametrize("model", [MODEL, ABSORBING], ids=["paper", "absorbing"])
def test_no_return_is_too_unlikely(method, model):
    z = [0.01, -60.0, 0.01, 1e4, -1e12, 1e30, 0.01]
    assert_sound(RegimeFilter(model, method).run(z, H))


@every_method
@pytest.mark.parametrize("h", [1e-12, 3e-8, 40.0])
def test_no_step_is_too_short_or_long(method, h):
    logs = make_kernel(MODEL.dynamics, method).log_kernel(np.array([-50.0, -0.7, 0.0, 1e-7]), h)
    assert (logs < np.inf).all()
    assert np.isfinite(logs.max(axis=2)).all()


@every_method
def test_a_state_that_cannot_be_reached_stays_impossible(method):
    path = RegimeFilter(ABSORBING.replace(initial=[0, 0, 1]), method).run([0.3, 0.5, -0.1], H)
    np.testing.assert_array_equal(path.probabilities, [[0, 0, 1]] * 3)


@every_method
def test_one_state_is_a_normal_law(method):
    z = np.array([-0.3, 0.0, 0.2])
    path = RegimeFilter(Model([[0]], [0.0], 0.7), method).run(z, H)
    np.testing.assert_allclose(path.log_density, norm.logpdf(z, 0, 0.7 * H**0.5), atol=1e-7)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"exact"}))
@pytest.mark.parametrize("jumps", [{"rate": 1, "sigma": 0.1}, {"at_switch": [[0, 0.1], [0, 0]]}])
def test_only_exact_takes_jumps(method, jumps):
    with pytest.raises(ModelError, match=f"'{method}' has no terms for jumps.*use 'exact'"):
        RegimeFilter(MODEL.replace(jumps=jumps), method)
