"""Each approximate method against its definition, and how it approaches `exact`."""

from itertools import product

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import logsumexp
from scipy.stats import norm

from paper.studies import FIVE_STATES, TWO_STATES
from regime_stream import Model, ModelError, RegimeFilter
from regime_stream.kernels.methods import METHODS, make_kernel

THREE_STATES = Model([[-3, 2, 1], [0, -1, 1], [4, 0.5, -4.5]], [0.5, -1, 0.2], [0.4, 1.0, 0.7])


def simulated(model, h, count):
    return model.replace(step=h), model.simulate(np.full(count, h), seed=3).z


def errors(model, z, method, **options):
    exact = RegimeFilter(model).run(z, model.step).probabilities
    return np.abs(RegimeFilter(model, method, **options).run(z, model.step).probabilities - exact)


@pytest.mark.parametrize("h", [0.02, 0.1])
@pytest.mark.parametrize("model", [TWO_STATES, FIVE_STATES, FIVE_STATES.replace(sigma=2)])
def test_pde_and_mixture_are_close_on_the_papers_cases(model, h):
    model, z = simulated(model, h, 250)
    assert errors(model, z, "pde").max() < 5e-5
    assert errors(model, z, "mixture", substeps=8).max() < 1e-3


@given(st.floats(-8, 8), st.floats(1e-4, 3), st.integers(1, 4), st.sampled_from(["right", "trapezoid"]))
def test_mixture_equals_the_sum_over_every_path(z, h, substeps, rule):
    model, part = THREE_STATES, h / substeps
    log_part, expected = np.log(expm(model.generator * part)), np.full((3, 3), -np.inf)
    for path in map(np.array, product(range(3), repeat=substeps + 1)):
        charged = path[1:] if rule == "right" else np.r_[path[1:], path[:-1]]
        mean, variance = model.drift[charged].mean() * h, (model.sigma[charged] ** 2).mean() * h
        value = log_part[path[:-1], path[1:]].sum() - (z - mean) ** 2 / (2 * variance)
        value -= np.log(2 * np.pi * variance) / 2
        expected[path[0], path[-1]] = np.logaddexp(expected[path[0], path[-1]], value)
    found = make_kernel(model.dynamics, "mixture", substeps, rule).log_kernel(np.array([z]), h)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize(("rule", "order"), [("right", 1), ("trapezoid", 2)])
@pytest.mark.parametrize("model", [TWO_STATES, THREE_STATES])
def test_the_mixtures_order(model, rule, order):
    model, z = simulated(model, 0.1, 100)
    worst = [errors(model, z, "mixture", substeps=n, rule=rule).max() for n in (8, 16, 32)]
    np.testing.assert_allclose(-np.diff(np.log2(worst)), order, atol=0.1)


@pytest.mark.parametrize(("states", "substeps"), [(1, 32), (3, 32), (5, 8), (11, 4), (32, 2)])
def test_the_default_substeps_fall_as_states_are_added(states, substeps):
    model = Model(np.ones((states, states)) - states * np.eye(states), np.arange(states), 1.0)
    assert make_kernel(model.dynamics, "mixture").substeps == substeps


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"substeps": 0}, "substeps: expected a whole number"),
        ({"substeps": 2.5}, "substeps: expected a whole number"),
        ({"substeps": True}, "substeps: expected a whole number"),
        ({"substeps": 10**9}, "from 1 to 512"),
        ({"substeps": 100}, "the limit is 300,000; use at most 21"),
        ({"rule": "left"}, "rule: expected one of trapezoid, right"),
    ],
)
def test_bad_mixture_settings_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        RegimeFilter(FIVE_STATES, "mixture", **options)


@pytest.mark.parametrize("model", [TWO_STATES, THREE_STATES, FIVE_STATES])
def test_discrete_is_hmmlearns_forward_pass(model):
    h = 0.1
    model, z = simulated(model, h, 200)
    peer = GaussianHMM(len(model.states))
    peer.transmat_ = expm(model.generator * h)
    peer.startprob_ = model.initial @ peer.transmat_
    peer.means_, peer.covars_ = model.drift[:, None] * h, model.sigma[:, None] ** 2 * h
    path = RegimeFilter(model, "discrete").run(z, h)
    for end in (1, 2, 50, 200):
        log_likelihood, smoothed = peer.score_samples(z[:end, None])
        assert path.log_density[:end].sum() == pytest.approx(log_likelihood, abs=1e-8)
        np.testing.assert_allclose(path.probabilities[end - 1], smoothed[-1], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "h"),
    [
        (Model([[-3, 3], [6, -6]], [0.17, -0.25], [0.11, 0.29]), 1 / 52),
        (THREE_STATES.replace(drift=[0.1, 0.1, 0.1]), 0.1),
        (THREE_STATES.replace(sigma=0.5), 0.3),
        (TWO_STATES.replace(sigma=0.05), 0.1),
        (TWO_STATES, 10.0),
    ],
    ids=["two sigmas", "one drift", "drifts off the grid", "little noise", "long step"],
)
def test_pde_beyond_the_papers_cases(model, h):
    z = model.simulate(np.full(50, h), seed=1).z
    found = np.exp(make_kernel(model.dynamics, "pde").log_kernel(z, h))
    exact = np.exp(model.log_kernel(z, h))
    assert (np.abs(found - exact).max(axis=(1, 2)) < 1e-3 * exact.max(axis=(1, 2))).all()


def test_pde_says_why_it_needs_one_quantity():
    with pytest.raises(ModelError, match=r"'pde' transports one quantity.*one common σ"):
        RegimeFilter(THREE_STATES, "pde")


@pytest.mark.parametrize("method", ["quasi-exact", "milstein"])
def test_the_zakai_schemes_say_why_they_need_one_sigma(method):
    with pytest.raises(ModelError, match=f"'{method}' needs one σ for all states"):
        RegimeFilter(THREE_STATES, method)


@pytest.mark.parametrize("method", ["quasi-exact", "milstein"])
@pytest.mark.parametrize("model", [TWO_STATES, FIVE_STATES.replace(sigma=2)])
def test_the_zakai_schemes_converge_at_first_order(model, method):
    model, fine = simulated(model, 0.001, 32_000)
    mean_errors = [
        errors(model.replace(step=0.001 * n), fine.reshape(-1, n).sum(axis=1), method).mean()
        for n in (16, 4, 1)
    ]
    assert (np.diff(np.log(mean_errors)) / np.log(4) < -0.85).all()
    assert mean_errors[-1] < 1e-3


def test_the_zakai_schemes_are_the_corrected_formulas():
    model, z, h = FIVE_STATES.replace(sigma=2), 0.4, 0.05
    gain = np.diag(model.drift / 4)
    exponent = (model.generator.T - 2 * gain @ gain) * h + gain * z
    factors = {"quasi-exact": expm(exponent), "milstein": np.eye(5) + exponent + gain @ gain * z**2 / 2}
    for method, factor in factors.items():
        step, xi = RegimeFilter(model, method).update(z, h), factor @ model.initial
        np.testing.assert_allclose(step.probabilities, xi / xi.sum(), atol=1e-8)
        assert step.log_density == pytest.approx(np.log(xi.sum()) + norm.logpdf(z, 0, 2 * h**0.5), abs=1e-8)


def test_milstein_counts_the_returns_that_it_clips():
    # From the first state the factor is 1 − 2h − 3z + 4.5(z² − h), which is negative for z near 1/3.
    live = RegimeFilter(TWO_STATES, "milstein")
    path = live.run([0.33, -0.5, np.nan, 0.3, 0.0], 0.1)
    assert live.clipped == 2
    assert (path.probabilities >= 0).all()
    live.update(0.33, 0.1)
    assert live.clipped == 3


@pytest.fixture(scope="module", params=[TWO_STATES, FIVE_STATES], ids=["two", "five"])
def long_path(request):
    model = request.param.replace(step=0.1)
    return model, model.simulate(np.full(100_000, 0.1), seed=5)


def block_mean_and_error(values):
    """Means of long blocks are nearly independent, though neighbouring steps are not."""
    blocks = values.reshape(50, -1).mean(axis=1)
    return blocks.mean(), blocks.std(ddof=1) / 50**0.5


def test_exact_probabilities_are_calibrated(long_path):
    model, truth = long_path
    probabilities = RegimeFilter(model).run(truth.z, 0.1).probabilities
    surprise = np.eye(len(model.states))[truth.states] - probabilities
    for tenth in range(10):
        mean, error = block_mean_and_error((surprise * (np.floor(10 * probabilities) == tenth)).sum(axis=1))
        assert abs(mean) <= 3.5 * error


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"exact"}))
def test_no_method_scores_better_than_exact(long_path, method):
    model, truth = long_path
    exact, other = (RegimeFilter(model, name).run(truth.z, 0.1) for name in ("exact", method))
    rows = np.arange(len(truth.z)), truth.states
    gain, error = block_mean_and_error(np.log(other.probabilities[rows] / exact.probabilities[rows]))
    # `pde` and `mixture` are too near `exact` for any path to tell them apart. The rest must clearly lose.
    assert gain < (3 * error if method in ("pde", "mixture") else -2 * error)
    if method not in ("quasi-exact", "milstein"):  # whose densities don't integrate to one
        gain, error = block_mean_and_error(other.log_density - exact.log_density)
        assert gain < 3 * error


def test_quasi_exact_is_exact_when_nothing_switches():
    model, z = Model(np.zeros((2, 2)), [-3, 1], 0.5, initial=[0.3, 0.7]), np.array([0.2, -0.9, -40.0])
    logs = np.log(model.initial) + norm.logpdf(z[:, None], model.drift * 0.1, 0.5 * 0.1**0.5).sum(axis=0)
    assert RegimeFilter(model, "quasi-exact").run(z, 0.1).log_density.sum() == pytest.approx(logsumexp(logs))
