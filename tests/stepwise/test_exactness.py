"""The stepwise filter against the model as docs/fitting.md states it, summed over every path by SciPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import simpson
from scipy.linalg import expm

from regime_stream import DataError, Forecast, HindsightWarning, Model, RegimeFilter, smooth_in_hindsight
from regime_stream.filtering.value_at_risk import ValueAtRisk

RATE, SHARE, RATIO = 0.4, 0.1, 4.0
OFFSET, SLOPE, WIDTH = 0.2, 0.9, 0.3
Z, DT = np.array([0.3, -2.5, 0.0, 6.0]), np.array([1.0, 0.2, 1.0, 3.0])
RANGES = np.array([0.9, 4.0, np.nan, 6.5])


def drawn(slow, fast, seed=1):
    """A model with every kind of term, and its two ladders' generators."""
    rng, count = np.random.default_rng(seed), slow * fast
    rates = [rng.uniform(0.02, 0.3, (n, n)) * (1 - np.eye(n)) for n in (slow, fast)]
    generators = [each - np.diag(each.sum(axis=1)) for each in rates]
    within = np.kron(np.eye(slow), 1 - np.eye(fast))
    model = Model(
        np.kron(generators[0], np.eye(fast)) + np.kron(np.eye(slow), generators[1]),
        rng.normal(0, 0.1, count),
        rng.uniform(0.5, 2.5, count),
        rng.dirichlet(np.ones(count)),
        jumps={
            "rate": RATE,
            "mean": rng.normal(0, 0.3, count),
            "sigma": rng.uniform(1, 2, count),
            "at_switch": rng.normal(0, 0.5, (count, count)) * within,
        },
        stepwise={"slow_rungs": slow, "large_share": SHARE, "large_ratio": RATIO},
        ranges={"offset": OFFSET, "slope": SLOPE, "width": WIDTH},
        step=1.0,
    )
    return model, generators


def stated_kernel(model, generators, z, h):
    slow_chances, fast_chances = (expm(generator * h) for generator in generators)
    fast, jumps = len(fast_chances), model.jumps
    growth = model.drift + RATE * jumps["mean"] + (model.generator * jumps["at_switch"]).sum(axis=1)
    # By ordinary and large jumps: each pair's chance, and the three parts that the pairs fall into.
    few, large = np.mgrid[:40, :40]
    chances = stats.poisson.pmf(few, RATE * h * (1 - SHARE)) * stats.poisson.pmf(large, RATE * h * SHARE)
    parts = [few + large == 0, (few > 0) & (large == 0), large > 0]
    weights = np.array([chances[part].sum() for part in parts])
    counts, squares = (
        np.array([np.average(values[part], weights=chances[part]) for part in parts])
        for values in (few + large, (few + RATIO**2 * large) / (1 - SHARE + SHARE * RATIO**2))
    )
    kernel = np.empty(model.generator.shape)
    for before, after in np.ndindex(kernel.shape):
        (s, i), (t, j) = divmod(before, fast), divmod(after, fast)
        ends, moves = [t * fast + i, after], jumps["at_switch"][t * fast + i, t * fast : (t + 1) * fast]
        mean = h * growth[ends].mean() + moves[j] - fast_chances[i] @ moves
        mean += (counts - RATE * h) * jumps["mean"][ends].mean()
        variance = h * (model.sigma[ends] ** 2).mean() + squares * (jumps["sigma"][ends] ** 2).mean()
        density = weights @ stats.norm.pdf(z, mean, np.sqrt(variance))
        kernel[before, after] = slow_chances[s, t] * fast_chances[i, j] * density
    return kernel


def stated_evidence(model, z, h, true_range):
    if np.isnan(true_range):
        return np.ones(len(model.sigma))
    logs = np.log(model.sigma)
    centres = OFFSET + logs.mean() + SLOPE * (logs - logs.mean()) + np.log(h) / 2
    return stats.t.pdf(np.log(true_range**2 - 0.75 * z * z) / 2, 7, centres, WIDTH)


def path_weights(model, factors):
    paths = np.array(list(itertools.product(range(len(model.sigma)), repeat=len(factors) + 1)))
    weights = [factor[paths[:, n], paths[:, n + 1]] for n, factor in enumerate(factors)]
    return paths, model.initial[paths[:, 0]] * np.prod(weights, axis=0)


@pytest.mark.parametrize(("slow", "fast"), [(1, 3), (2, 3), (3, 2), (1, 9)])
def test_filter_and_hindsight_are_the_sum_over_every_path(slow, fast):
    model, generators = drawn(slow, fast)
    path = RegimeFilter(model).run(Z, DT, RANGES)
    factors, before = [], 1.0
    for n, (z, h, true_range) in enumerate(zip(Z, DT, RANGES, strict=True)):
        kernel = stated_kernel(model, generators, z, h)
        density = path_weights(model, [*factors, kernel])[1].sum() / before
        factors.append(kernel * stated_evidence(model, z, h, true_range))
        paths, weights = path_weights(model, factors)
        before = weights.sum()
        assert path.log_density[n] == pytest.approx(np.log(density), abs=1e-10)
        assert path.probabilities[n] == pytest.approx(np.bincount(paths[:, -1], weights) / before, abs=1e-10)
    with pytest.warns(HindsightWarning):
        past = smooth_in_hindsight(model, Z, DT, true_range=RANGES).smoothed_probabilities
    expected = [np.bincount(states, weights) / before for states in paths.T[1:]]
    np.testing.assert_allclose(past, expected, atol=1e-10)


def after_four_returns(model):
    live = RegimeFilter(model, screen=False)
    live.run(Z, DT, RANGES)
    return live


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e4), st.floats())
def test_a_steps_own_range_never_changes_its_log_density(z, dt, true_range):
    model = drawn(2, 3)[0]
    plain, ranged = (after_four_returns(model).update(z, dt, *given) for given in ([], [true_range]))
    assert ranged.log_density == plain.log_density and np.isfinite(plain.log_density)
    assert sum(ranged.probabilities) == pytest.approx(1)


@pytest.mark.parametrize("true_range", [np.nan, 0.0, -1.0, 0.4, 0.5, np.inf])
def test_a_missing_or_impossible_range_is_ignored(true_range):
    model = drawn(2, 3)[0]
    plain, ranged = (after_four_returns(model).update(0.5, 1.0, *given) for given in ([], [true_range]))
    assert list(ranged.probabilities) == list(plain.probabilities)


def test_the_density_integrates_to_one_and_gives_the_value_at_risk():
    model = drawn(2, 3)[0]
    live = after_four_returns(model)
    belief, now = live.belief, np.array(live.probabilities)

    def mass_below(end):
        grid, densities = np.linspace(-70, end, 2001), []
        for z in grid:
            live.belief = belief
            densities.append(np.exp(live.update(z, 1.0, abs(z) + 1).log_density))
        return simpson(densities, x=grid)

    assert mass_below(70) == pytest.approx(1, abs=1e-9)
    assert mass_below(Forecast(model, now, 1.0).quantile(0.01)) == pytest.approx(0.01, rel=1e-6)
    assert mass_below(-ValueAtRisk(model).many(now[None], np.ones(1))[0]) == pytest.approx(0.01, rel=1e-3)


def test_one_by_one_is_the_batch_and_later_rows_change_nothing():
    model, dt = drawn(5, 8)[0], np.random.default_rng(1).choice([0.5, 1.0], 200)
    drawn_path = model.simulate(dt, seed=1)
    z, ranges = np.where(np.arange(200) % 17, drawn_path.z, np.nan), drawn_path.true_range
    whole, live = RegimeFilter(model).run(z, dt, ranges), RegimeFilter(model)
    singly = [live.update(*row) for row in zip(z[:120], dt, ranges, strict=False)]
    np.testing.assert_array_equal([step.probabilities for step in singly], whole.probabilities[:120])
    np.testing.assert_array_equal([step.log_density for step in singly], whole.log_density[:120])


def test_a_forecast_over_several_steps_matches_simulated_sums():
    model = drawn(2, 3)[0]
    sums = model.simulate(np.ones(200_000), seed=1).z.reshape(-1, 5).sum(axis=1)
    forecast = Forecast(model, model.stationary, 5.0)
    assert (forecast.mean, forecast.volatility) == pytest.approx((sums.mean(), sums.std()), abs=0.08)
    assert (sums < forecast.quantile(0.05)).mean() == pytest.approx(0.05, abs=0.004)


def test_ranges_of_the_wrong_length_are_refused():
    with pytest.raises(DataError, match="true_range: expected 4"):
        RegimeFilter(drawn(1, 3)[0]).run(Z, DT, RANGES[:3])
