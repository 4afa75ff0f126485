"""The exact kernel against answers that don't come from it."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

from regime_stream import DataError, Model
from regime_stream.kernels.transform import TransformKernel
from regime_stream.kernels.transition import log_transition
from tests.support.examples import DAY, JUMPY, MARKET, SECOND, THREE, ladder, random_model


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


def test_transition_probabilities_keep_their_digits_when_tiny():
    generator = ladder(11).generator
    with mpmath.workdps(150):
        expected = mpmath.expm(mpmath.matrix(generator.tolist()) * SECOND).apply(mpmath.log).tolist()
    assert_close_in_log(log_transition(generator, SECOND), np.array(expected, dtype=float), 1e-9)


def test_a_step_in_the_wrong_unit_is_refused_quickly():
    with pytest.raises(DataError, match="unit"):
        THREE.log_kernel(0.0, 1e25)
