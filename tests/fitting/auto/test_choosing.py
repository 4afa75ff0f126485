"""What the automatic fit chooses, what it falls back to, and the likelihood that it climbs."""

from functools import cache

import numpy as np
import pytest
from arch.data import sp500
from scipy.signal import lfilter

from regime_stream import DataError, Model, RegimeFilter
from regime_stream.fitting.auto.design import Design
from regime_stream.fitting.auto.objective import AutoObjective
from regime_stream.fitting.auto.rounded import Rounded
from regime_stream.fitting.estimation import fit_with
from regime_stream.fitting.options import FitOptions
from tests.fitting.cases import series, sp500_returns


@cache
def sp500_bars():
    """Returns and true ranges in percent, from 1999 to 2018."""
    bars = 100 * np.log(sp500.load())
    last = bars["Close"].shift()
    return sp500_returns(), (np.maximum(bars["High"], last) - np.minimum(bars["Low"], last)).to_numpy()[1:]


def auto(z, true_range=None, steps_per_day=None, start=None, dt=1.0):
    return fit_with(z, dt, FitOptions(auto=True), start, true_range=true_range, steps_per_day=steps_per_day)


def design_of(result):
    return Design(**result.model.fit["auto"]["design"])


def test_ranges_improve_later_forecasts_of_the_sp500():
    z, ranges = sp500_bars()
    ranged, plain = auto(z[:2514], ranges[:2514]), auto(z[:2514])
    assert design_of(ranged) == Design(24, ranges=True) and ranged.converged
    assert "Highs and lows are used" in ranged.summary() and "no highs and lows" in plain.summary()
    assert list(dict.fromkeys(ranged.model.regimes)) == ["calm", "moderate", "turbulent"]
    scores = [RegimeFilter(one.model).run(z, 1.0, ranges).log_density for one in (ranged, plain)]
    assert scores[0][:2514].sum() == pytest.approx(ranged.log_likelihood)
    assert (scores[0] - scores[1])[2514:].mean() > 0.01


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda z, ranges: np.abs(z), "no highs and lows"),
        (lambda z, ranges: np.where(np.arange(len(z)) < 20, ranges + 1, 0), "only 20 rows"),
        (lambda z, ranges: np.full(len(z), 30.0), "didn't clearly improve"),
    ],
)
def test_unsound_ranges_are_left_out(spoil, why):
    z, ranges = (column[:2514] for column in sp500_bars())
    result = auto(z, spoil(z, ranges))
    assert result.model.ranges is None and why in " ".join(result.choices)


@pytest.mark.parametrize(
    ("rows", "tick", "steps_per_day", "design", "why"),
    [
        (30, 1e-9, 1, Design(7, simple=True), "more needs 100 returns"),
        (1000, 1.0, 1, Design(7, simple=True), "returns are zero"),
        (300, 1e-9, 78, Design(24), "needs 10 trading days"),
        (1000, 1e-9, 78, Design(8, slow=True), "Two ladders"),
    ],
)
def test_the_model_suits_the_data_and_takes_any_return(rows, tick, steps_per_day, design, why):
    result = auto(np.round(sp500_returns()[:rows] / tick) * tick, steps_per_day=steps_per_day)
    assert design_of(result) == design and why in " ".join(result.choices)
    path = RegimeFilter(result.model, screen=False).run(
        [0, 1e6, -1e6, 1e-300, 0], [1, 1e-6, 1, 1e5, 1], [1e9] * 5
    )
    assert np.isfinite(path.log_density).all() and np.allclose(path.probabilities.sum(axis=1), 1)


@pytest.mark.parametrize("drift", [0.0, 0.6])
def test_the_drift_varies_only_where_it_clearly_does(drift):
    z, _ = series(count=2000, model=Model([[-0.01, 0.01], [0.02, -0.02]], [drift, -drift], [0.7, 1.8]))
    result = auto(z)
    assert design_of(result).varying_drift == bool(drift)
    assert ("drift falls with volatility" in " ".join(result.choices)) == bool(drift)


def test_the_drifts_error_is_what_the_returns_alone_can_tell():
    z = np.random.default_rng(1).normal(size=1000)
    errors = auto(z, steps_per_day=78).standard_errors["growth_rate"]
    assert errors == pytest.approx(np.full(40, 1000**-0.5), rel=0.2)


def test_units_dont_matter_and_a_refit_reaches_the_same_peak():
    z, ranges = (column[:1200] for column in sp500_bars())
    result = auto(z, ranges)
    rescaled = auto(z / 100, ranges / 100, dt=1 / 252)
    assert rescaled.model.sigma == pytest.approx(result.model.sigma / 100 * 252**0.5, rel=1e-3)
    refit = auto(z, ranges, start=auto(z[:900], ranges[:900]).model)
    assert refit.log_likelihood == pytest.approx(result.log_likelihood, abs=0.5)


def with_many_jumps(seed):
    """Like a coin's returns: volatility wanders, and large moves often leave it as it was."""
    rng = np.random.default_rng(seed)
    return 0.015 * np.exp(lfilter([0.08], [1, -0.985], rng.normal(size=2000))) * rng.standard_t(2.5, 2000)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("crash", [-0.46, -0.69])
def test_a_crash_is_turbulent_on_the_day_though_jumps_are_common(seed, crash):
    z = with_many_jumps(seed).clip(-0.22, 0.22)
    model, ordinary = auto(z).model, np.median(np.abs(z)) * np.resize([1.5, -0.7, -1.5, 0.7], 60)
    path = RegimeFilter(model, screen=False).run([*ordinary, crash], 1.0)
    before, after = path.probabilities[-2:, np.array(model.regimes) == "turbulent"].sum(axis=1)
    assert before < 0.1 and after > 0.85


@pytest.mark.parametrize("seed", [5, 11, 18, 27])
def test_one_row_less_hardly_moves_any_volatility(seed):
    """A few long spells give a peak for each way of lining the rungs up with them, if the rungs can move."""
    rng = np.random.default_rng(seed)
    z = np.repeat(np.exp(rng.normal(0, 0.3, 8)), 400) * rng.normal(size=3200)
    whole, *others = (
        np.sqrt(auto(np.delete(z, rows)).model.variance_rates) for rows in ([], [500], [1500], [2500])
    )
    np.testing.assert_allclose(others, [whole] * 3, rtol=0.03)


def test_a_price_that_never_moves_is_refused():
    with pytest.raises(DataError, match="never vary"):
        auto(np.zeros(200))


@pytest.mark.parametrize("design", [Design(24), Design(8, slow=True, ranges=True, varying_drift=True)])
def test_the_gradient_is_that_of_the_objective(design):
    z, ranges = (column[:400] for column in sp500_bars())
    data = Rounded.of(z, np.resize([1.0, 1.0, 3.0], 400), ranges, 20)
    objective = AutoObjective(design, data)
    point = np.array([parameter.usual for parameter in design.parameters(data).values()]) - 0.05
    nudges = 1e-5 * np.eye(len(point))
    differences = [(objective(point + nudge)[0] - objective(point - nudge)[0]) / 2e-5 for nudge in nudges]
    assert objective(point)[1] == pytest.approx(differences, rel=1e-3, abs=1e-3)
