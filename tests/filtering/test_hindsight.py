from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import softmax

from regime_stream import Model, RegimeFilter
from regime_stream.filtering import hindsight
from regime_stream.filtering.hindsight import HindsightWarning, smooth_in_hindsight

DAY = 1 / 261
MARKET = Model([[-3, 3], [6, -6]], [0.17, -0.25], [0.11, 0.29], states=["calm", "turbulent"], step=DAY)


def smooth(*arguments):
    with pytest.warns(HindsightWarning, match="uses the returns that came after it"):
        return smooth_in_hindsight(*arguments)


def test_smoothing_equals_the_sum_over_every_path(monkeypatch):
    monkeypatch.setattr(hindsight, "_NUMBERS_A_BLOCK", 16)
    z, dt = [0.004, np.nan, -0.03, 0.001, 0.02, -0.002], DAY * np.array([1, 3, 1, 0.4, 20, 1])
    kernels = [
        np.log(expm(MARKET.generator * h)) if np.isnan(value) else MARKET.log_kernel(value, h)
        for value, h in zip(z, dt, strict=True)
    ]
    paths = np.array(list(product(range(2), repeat=7)))
    logs = np.log(MARKET.initial[paths[:, 0]]) + sum(
        k[paths[:, n], paths[:, n + 1]] for n, k in enumerate(kernels)
    )
    found = smooth(MARKET, z, dt).smoothed_probabilities
    np.testing.assert_allclose(found[:, 1], softmax(logs) @ paths[:, 1:], atol=1e-9)


def test_a_state_far_below_underflow_is_brought_back():
    # The calm returns leave the volatile state a chance near exp(−10,000), and it can't be entered later.
    model = MARKET.replace(generator=[[0, 0], [6, -6]], initial=[0.5, 0.5])
    smoothed = smooth(model, np.r_[np.zeros(10_000), -2.0, np.zeros(100)], DAY).smoothed_probabilities
    np.testing.assert_allclose(smoothed[:10_000, 1], 1, atol=1e-9)
    assert smoothed[-1, 0] > 0.99


def test_hindsight_ends_at_the_filter_and_is_labelled():
    truth = MARKET.simulate(np.full(3000, DAY), seed=1)
    z = pd.Series(truth.z, index=pd.bdate_range("2010-01-01", periods=3000))
    frame, filtered = smooth(MARKET, z, DAY).to_frame(), RegimeFilter(MARKET).run(z, DAY).to_frame()
    assert list(frame) == [f"hindsight_{name}" for name in filtered.columns[:-1]]
    assert frame.index.equals(z.index)
    np.testing.assert_allclose(frame.iloc[-1], filtered.iloc[-1, :-1], atol=1e-9)
    misses = [((each.iloc[:, 1] - truth.states) ** 2).mean() for each in (frame, filtered)]
    assert misses[0] < 0.8 * misses[1]


def test_no_returns_give_no_rows():
    assert smooth(MARKET, [], DAY).to_frame().shape == (0, 4)
