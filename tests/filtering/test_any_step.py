"""Steps that have no table, against a plain recursion on the full formula."""

import numpy as np
import pytest
from scipy.special import logsumexp

from regime_stream import HindsightWarning, RegimeFilter, smooth_in_hindsight
from regime_stream.kernels.transform import TransformKernel
from regime_stream.kernels.transition import log_transition
from tests.support.examples import DAY, INDEX_LADDER, jump_ladder, ladder, model_within_the_bounds_of_a_fit

FIVE_RUNGS = jump_ladder(np.geomspace(0.03, 0.6, 5), 0.1, 5, (1e-3, -0.3, 2), DAY)


def kernels_of(model, z, dt):
    pairs = list(zip(z, np.broadcast_to(dt, len(z)), strict=True))
    known = {
        (x, h): model.log_kernel(x, h) if x == x else log_transition(model.generator, h)
        for x, h in set(pairs)
    }
    return [known[pair] for pair in pairs]


def filtered_logs(model, kernels):
    logs = [np.log(model.initial)]
    for kernel in kernels:
        logs.append(logsumexp(logs[-1][:, None] + kernel, axis=0))
    return np.array(logs)


def assert_exact(model, z, dt):
    path, logs = RegimeFilter(model).run(z, dt), filtered_logs(model, kernels_of(model, z, dt))
    totals = logsumexp(logs, axis=1)
    np.testing.assert_allclose(path.log_density, np.diff(totals), atol=1e-6, rtol=1e-9)
    np.testing.assert_allclose(path.probabilities, np.exp(logs - totals[:, None])[1:], atol=1e-6)


@pytest.mark.parametrize("seed", range(100, 112))
def test_whatever_a_fit_can_reach_is_filtered_exactly_on_any_step(seed):
    rng = np.random.default_rng(seed)
    model = model_within_the_bounds_of_a_fit(rng)
    dt = 10 ** rng.uniform(-6, 3) * rng.choice([1, 1.2], 6)
    z = np.r_[model.simulate(dt[:3], seed).z, 0, -8 * model.sigma.max(), 0]
    assert_exact(model, z, dt)


@pytest.mark.parametrize(("model", "spike"), [(FIVE_RUNGS, 6), (ladder(9), 15)])
def test_a_state_that_a_spike_ruled_out_comes_back_in_a_still_market(model, spike):
    z = np.zeros(160)
    z[[60, 120, 121]] = spike * model.sigma.max() * DAY**0.5
    assert_exact(model, z, 0.3 * DAY)


def test_ordinary_returns_seldom_need_the_full_formula(monkeypatch):
    calls, formula = [], TransformKernel.log_kernel_and_error
    monkeypatch.setattr(TransformKernel, "log_kernel_and_error", lambda *a: calls.append(1) or formula(*a))
    dt = np.random.default_rng(0).uniform(2**-12, 2**-11, 500)
    RegimeFilter(INDEX_LADDER).run(INDEX_LADDER.simulate(dt, seed=0).z, dt)
    assert len(calls) <= 10


def test_a_mix_of_usual_odd_and_missing_steps_is_the_same_singly_and_smooths_exactly():
    dt = DAY * np.array([1, 0.3, 0.31, 1, 1, 3, 0.3, 1])
    z = FIVE_RUNGS.simulate(dt, seed=1).z.copy()
    z[[2, 3, 5]] = np.nan, np.nan, -0.4
    assert_exact(FIVE_RUNGS, z, dt)
    live = RegimeFilter(FIVE_RUNGS)
    singly = [live.update(*step).probabilities for step in zip(z, dt, strict=True)]
    assert np.array_equal(singly, RegimeFilter(FIVE_RUNGS).run(z, dt).probabilities)

    kernels, later = kernels_of(FIVE_RUNGS, z, dt), [np.zeros(5)]
    for kernel in kernels[::-1]:
        later.insert(0, logsumexp(kernel + later[0], axis=1))
    logs = (filtered_logs(FIVE_RUNGS, kernels) + later)[1:]
    with pytest.warns(HindsightWarning):
        smoothed = smooth_in_hindsight(FIVE_RUNGS, z, dt).smoothed_probabilities
    np.testing.assert_allclose(smoothed, np.exp(logs - logsumexp(logs, axis=1, keepdims=True)), atol=1e-6)
