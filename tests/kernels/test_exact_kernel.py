"""The exact kernel against answers that don't come from it."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

from regime_stream import DataError, Model, RegimeFilter
from regime_stream.kernels.transform import TransformKernel
from regime_stream.kernels.transition import log_transition
from tests.support.examples import (
    COIN_LADDER,
    DAY,
    JUMPY,
    MARKET,
    SECOND,
    THREE,
    jump_ladder,
    ladder,
    model_within_the_bounds_of_a_fit,
    random_model,
)


def assert_close_in_log(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=1e-11)


def theorem(model, z, h):
    """The first row of K from the Bessel integrals, in 25 digits."""
    (_, out), (back, _) = model.generator.tolist()
    (a, b), (v, w) = model.drift.tolist(), (model.sigma**2).tolist()

    def weight(t):
        u = h - t
        return mpmath.npdf(z, a * t + b * u, mpmath.sqrt(v * t + w * u)) * mpmath.exp(-out * t - back * u)

    with mpmath.workdps(25):
        cuts = [
            0,
            *(h * mpmath.mpf(4) ** -k for k in range(10, 0, -1)),
            *(h * mpmath.mpf(k) / 8 for k in range(3, 9)),
        ]
        top = max(map(weight, cuts))

        def integral(factor):
            return (
                top
                * h
                * mpmath.quad(lambda t: weight(t) / (top * h) * factor(t), cuts, method="gauss-legendre")
            )

        leaves = out * integral(lambda t: mpmath.hyp0f1(1, out * back * t * (h - t)))
        returns = out * back * h * integral(lambda t: t / h * mpmath.hyp0f1(2, out * back * t * (h - t)))
        return [float(mpmath.log(weight(mpmath.mpf(h)) + returns)), float(mpmath.log(leaves))]


@pytest.mark.parametrize(
    ("model", "z", "h"),
    [
        (MARKET, 0.01, DAY),
        (MARKET, -0.7, DAY),
        (MARKET, -0.002, SECOND),
        (MARKET, 0.4, 10.0),
        (Model([[-1e-3, 1e-3], [400, -400]], [0.1, 0.1], [0.1, 0.8]), -0.2, DAY),
        (Model([[-1, 1], [2, -2]], [-3, 1], 0.08), -1.0, 1.0),
    ],
    ids=["ordinary", "crash", "a second", "ten years", "lopsided, equal drifts", "little noise"],
)
def test_two_states_follow_the_theorems(model, z, h):
    assert_close_in_log(model.log_kernel(z, h)[0], theorem(model, z, h), 1e-10)


@given(st.integers(0, 10**6), st.floats(-8, 1))
def test_the_bessel_and_transform_routes_agree(seed, log_h):
    model, h = random_model(seed, 2), 10**log_h
    z = np.r_[model.simulate([h] * 3, seed).z, model.sigma.max() * np.sqrt(h) * np.array([-8, 30]), -0.5]
    assert_close_in_log(TransformKernel(model.dynamics).log_kernel(z, h), model.log_kernel(z, h), 1e-9)


@pytest.mark.parametrize(
    "model", [MARKET, THREE, JUMPY, random_model(1, 6)], ids=["two", "three", "jumps", "six"]
)
def test_it_integrates_to_the_transform(model):
    h, width = 0.05, 0.004
    z = np.arange(-2.5, 2.5, width)
    density = np.exp(model.log_kernel(z, h))
    for s in (0, 3, 12j):
        integral = np.tensordot(np.exp(s * z), density, 1) * width
        np.testing.assert_allclose(integral, expm(h * model.dynamics.exponent(np.array(s))), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "h"),
    [
        (THREE, DAY),
        (THREE, SECOND),
        (JUMPY, DAY),
        (ladder(6), SECOND),
        (random_model(2, 5), 1.0),
        (random_model(3, 4), 1e-4),
    ],
)
def test_two_steps_convolve_to_one_in_every_entry_and_far_in_the_tails(model, h):
    widest, width = model.sigma.max() * np.sqrt(h), model.sigma.min() * np.sqrt(h) / 3
    reach = int((28 * widest + np.abs(model.drift).max() * h) / width)
    half = model.log_kernel(np.arange(-reach, reach + 1) * width, h / 2)
    for shift in (0, int(2 * widest / width), int(12 * widest / width)):
        first = half[shift:]
        expected = logsumexp(first[:, :, :, None] + first[::-1, None], axis=(0, 2)) + np.log(width)
        assert_close_in_log(model.log_kernel(shift * width, h), expected)


@pytest.mark.parametrize("h", [SECOND, DAY, 2.0])
def test_one_state_with_jumps_is_a_poisson_mixture(h):
    model = Model([[0]], [0.05], 0.2, jumps={"rate": 8, "mean": -0.02, "sigma": 0.03})
    z, jumps = np.array([0, 3e-4, 0.01, -0.1, 0.3, -2.0]), np.arange(300)[:, None]
    parts = stats.norm.logpdf(z, 0.05 * h - 0.02 * jumps, np.sqrt(0.04 * h + 0.03**2 * jumps))
    expected = logsumexp(parts + stats.poisson.logpmf(jumps, 8 * h), axis=0)
    assert_close_in_log(model.log_kernel(z, h)[:, 0, 0], expected)


@pytest.mark.parametrize("seed", range(24))
def test_whatever_a_fit_can_reach_takes_any_return_at_any_step(seed):
    rng = np.random.default_rng(seed)
    model, h = model_within_the_bounds_of_a_fit(rng), 10 ** rng.uniform(-6, 3) if seed % 2 else 1.0
    z = np.r_[0, model.simulate([h] * 3, seed).z, model.sigma.max() * np.array([-8, 40])]
    values, errors = TransformKernel(model.dynamics).log_kernel_and_error(z, h)
    assert np.isfinite(values).all()
    # Between sharp humps the density may be below rounding, and is then said to be.
    assert (errors[1:4].max(axis=(1, 2)) < 1e-6).all()


@pytest.mark.parametrize("stretch", [1, 1.003])
def test_a_wide_ladder_matches_a_plain_fourier_sum_and_takes_a_crash(stretch):
    h, z = stretch * COIN_LADDER.step, np.array([0.0, 0.001, -0.01, 0.03])
    frequencies = np.arange(0.5, 3000) * 2 * np.pi / 0.16
    transform = expm(h * COIN_LADDER.dynamics.exponent(1j * frequencies))
    expected = np.tensordot(np.exp(-1j * np.outer(z, frequencies)), transform, 1).real * 2 / 0.16
    np.testing.assert_allclose(np.exp(COIN_LADDER.log_kernel(z, h)), expected, rtol=1e-8, atol=1e-8)
    assert np.isfinite(COIN_LADDER.log_kernel([-0.09, -5.0, 1e6], h)).all()
    assert RegimeFilter(COIN_LADDER).update(-0.09, COIN_LADDER.step).probabilities[-2:].sum() > 0.9


def test_twenty_five_rungs_take_a_crash():
    model = jump_ladder(np.geomspace(0.01, 3, 25), 0.3, 1, (0.05, 0, 3), 300 * SECOND)
    values, errors = TransformKernel(model.dynamics).log_kernel_and_error(np.array([-0.2]), model.step)
    assert np.isfinite(values).all() and errors.max() < 1e-8
    # Just off the usual step, the filter takes the other route.
    step = RegimeFilter(model).update(-0.2, model.step * (1 + 1e-11))
    expected = logsumexp(np.log(model.initial)[:, None] + values[0], axis=0)
    np.testing.assert_allclose(step.probabilities, np.exp(expected - step.log_density), atol=1e-7)


def test_transition_probabilities_keep_their_digits_when_tiny():
    generator = ladder(11).generator
    with mpmath.workdps(150):
        expected = mpmath.expm(mpmath.matrix(generator.tolist()) * SECOND).apply(mpmath.log).tolist()
    assert_close_in_log(log_transition(generator, SECOND), np.array(expected, dtype=float), 1e-9)


def test_a_step_in_the_wrong_unit_is_refused_quickly():
    with pytest.raises(DataError, match="unit"):
        THREE.log_kernel(0.0, 1e25)
