import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import i0, i1
from scipy.stats import norm

from regime_stream import Model
from regime_stream.filtering.densities import density_given_ends, density_given_start


@pytest.mark.parametrize("z", [-2.5, -0.4, 1.0])
def test_the_densities_are_theorem_3_1(z):
    rate, h, a, b = 2.0, 0.5, -1.0, -2.0
    model = Model([[-rate, rate], [rate, -rate]], [a + b, a - b], 1.0)

    def noise(x):
        return norm.pdf(z, a * h + b * x, h**0.5)

    def convolved(part):
        return quad(lambda x: noise(x) * rate / 2 * part(x, (h * h - x * x) ** 0.5), -h, h)[0]

    even = noise(h) + convolved(lambda x, root: (h + x) / root * i1(rate * root))
    odd = convolved(lambda x, root: i0(rate * root))
    assert density_given_start(model, z, h)[0] == pytest.approx(np.exp(-rate * h) * (even + odd), rel=1e-9)
    expected = even / np.cosh(rate * h), odd / np.sinh(rate * h)
    np.testing.assert_allclose(density_given_ends(model, z, h)[0], expected, rtol=1e-9)


def test_each_is_a_density_where_its_condition_is_possible():
    model = Model([[-2, 2, 0], [0, -1, 1], [0, 0, 0]], [1, 0, -2], [0.5, 1, 0.7])
    z = np.linspace(-6, 6, 241)
    given_ends = density_given_ends(model, z, 0.3)
    np.testing.assert_allclose(given_ends.sum(axis=0) * 0.05, np.triu(np.ones((3, 3))), atol=1e-9)
    mixed = (given_ends * expm(0.3 * model.generator)).sum(axis=2)
    np.testing.assert_allclose(density_given_start(model, z, 0.3), mixed, rtol=1e-9)
