"""The fit has a likelihood of its own. Its value must be the filter's, and its gradient the value's slope."""

import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

from regime_stream import Model
from regime_stream.fitting.forms import form_for
from regime_stream.fitting.likelihood.exponential import exponentials, slopes_before_exponential
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.sample import Sample
from regime_stream.fitting.search import Objective
from regime_stream.fitting.starts import starting_points
from tests.fitting.cases import filtered_likelihood, series

MODELS = {
    "plain": FitOptions(2),
    "discrete": FitOptions(2, method="discrete"),
    "one sigma": FitOptions(2, shared_sigma=True),
    "jumps": FitOptions(2, jumps=True),
    "one way": FitOptions(2, fixed={"generator[1][0]": 0}),
    "ladder": FitOptions(3, ladder=True, jumps=True),
}


@pytest.mark.parametrize("kind", ["even", "weekends", "uneven", "missing", "crashes"])
@pytest.mark.parametrize("name", MODELS)
def test_value_and_gradient_away_from_the_peak(name, kind):
    options = MODELS[name]
    z, dt = series(kind, 120)
    sample = Sample.of(z, dt)
    form = form_for(options, options.states, sample)
    rng = np.random.default_rng(3)
    point = starting_points(form, None)[0] + rng.uniform(0.05, 0.2, form.size)
    if kind == "crashes":
        sample.z[[30, 90]] = -30.0, 22.0
    objective = Objective(form)
    value, gradient = objective(point)

    process = form.process(form.parameters.values(point))
    jumps = {"rate": process.jump_rate, "mean": process.jump_mean, "sigma": process.jump_sigma}
    jumps["at_switch"] = process.switch_move * (process.generator > 0)
    model = Model(*process[:3], form.initial, jumps=jumps if options.jumps else None)
    error = abs(value + filtered_likelihood(model, sample.z, sample.dt, options.method))
    if (name, kind) == ("one way", "crashes"):
        # A crash in a calm state with no way out is below the FFT's rounding, and the likelihood must say so.
        assert 1e-3 < error < objective.doubt
        return
    assert error < 1e-3 and objective.doubt < 1e-3

    nudges = 1e-4 * np.eye(form.size)
    slopes = [(objective(point + nudge)[0] - objective(point - nudge)[0]) / 2e-4 for nudge in nudges]
    assert gradient == pytest.approx(slopes, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("states", [1, 2, 5])
def test_matrix_exponentials_and_their_slopes_match_scipy(states):
    rng = np.random.default_rng(states)
    matrices, weights = rng.normal(size=(2, 11, states, states, 2)) @ [1, 1j]
    matrices -= np.geomspace(0.01, 300, 11)[:, None, None] * np.diag(rng.uniform(0, 1, states))
    assert exponentials(matrices) == pytest.approx(expm(matrices), abs=1e-11)
    wanted = [expm_frechet(a.T, w, compute_expm=False) for a, w in zip(matrices, weights, strict=True)]
    assert slopes_before_exponential(matrices, weights) == pytest.approx(np.array(wanted), abs=1e-10)


def test_a_tall_ladders_exponentials_need_only_its_lower_rungs():
    rng, rungs = np.random.default_rng(1), np.arange(25)
    rates = 0.01 * (np.diag(rungs[:0:-1], 1) + np.diag(rungs[1:], -1))
    frequencies = np.linspace(0, 8, 24)[:, None, None]
    matrices = rates - np.diag(rates.sum(axis=1)) + 0.1j * frequencies * np.eye(25)
    matrices -= frequencies**2 / 2 * np.diag(np.geomspace(1, 100, 25) ** 2)
    found, weights = exponentials(matrices), rng.normal(size=matrices.shape) + 0j
    assert found == pytest.approx(expm(matrices), abs=1e-12) and not found[-1, 12:].any()
    wanted = [expm_frechet(a.T, w, compute_expm=False) for a, w in zip(matrices, weights, strict=True)]
    band = np.abs(rungs - rungs[:, None]) <= 1
    slopes = slopes_before_exponential(matrices, weights)
    assert slopes[:, band] == pytest.approx(np.array(wanted)[:, band], abs=1e-10)
