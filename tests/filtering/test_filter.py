import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

from regime_stream import DataError, Model, ModelError, RegimeFilter, run_many
from tests.support.examples import CASES, DAY, JUMPY, MARKET, THREE, ladder

FIELDS = ("probabilities", "drift", "volatility", "log_density")


def by_definition(model, z, dt):
    """The recursion in logs, on the formula and not the table."""
    with np.errstate(divide="ignore"):
        belief, rows = np.log(model.initial), []
    for value, step in zip(z, np.broadcast_to(dt, len(z)), strict=True):
        joint = logsumexp(belief[:, None] + model.log_kernel(value, step), axis=0)
        belief = joint - logsumexp(joint)
        rows.append([*np.exp(belief), logsumexp(joint)])
    return np.array(rows)


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_reference_posteriors_singly_and_in_batch(case):
    model = Model(**case["model"])
    path, live = RegimeFilter(model).run(case["z"], case["dt"]), RegimeFilter(model)
    steps = [live.update(z, dt) for z, dt in zip(case["z"], case["dt"], strict=True)]
    for field in ("probabilities", "log_density"):
        np.testing.assert_allclose(getattr(path, field), case[field], rtol=0, atol=1e-8)
    for field in FIELDS:
        assert np.array_equal([getattr(step, field) for step in steps], getattr(path, field))


@given(
    st.sampled_from([MARKET, THREE, JUMPY]), st.integers(0, 10**6), st.lists(st.integers(0, 700), max_size=6)
)
def test_any_split_and_any_restore_give_the_same_bits(model, seed, cuts):
    rng = np.random.default_rng(seed)
    dt = rng.choice([DAY, DAY, 3 * DAY] if model is JUMPY else [DAY, 0.7 * DAY, 1.3 * DAY], 700)
    z = model.simulate(dt, seed).z
    z[rng.integers(700, size=5)] = np.nan
    whole, live, pieces = RegimeFilter(model).run(z, dt), RegimeFilter(model), []
    for rows in np.split(np.arange(700), sorted(cuts)):
        pieces.append(live.run(z[rows], dt[rows]))
        saved, live = json.dumps(live.belief, allow_nan=False), RegimeFilter(model)
        live.belief = json.loads(saved)
    for field in FIELDS:
        assert np.array_equal(
            np.concatenate([getattr(piece, field) for piece in pieces]), getattr(whole, field)
        )


def test_many_states_give_the_same_bits_singly_and_in_batch():
    model = ladder(11).replace(step=DAY)
    dt = np.where(np.arange(600) % 50 == 7, 2 * DAY, DAY)
    z = model.simulate(dt, seed=1).z
    z[[0, 255, 256, 300]] = np.nan, -0.3, np.nan, 0.2
    path, live = RegimeFilter(model).run(z, dt), RegimeFilter(model)
    steps = [live.update(*pair) for pair in zip(z, dt, strict=True)]
    for field in FIELDS:
        assert np.array_equal([getattr(step, field) for step in steps], getattr(path, field))
    expected = by_definition(model.replace(initial=path.probabilities[298]), z[299:303], DAY)
    np.testing.assert_allclose(np.c_[path.probabilities, path.log_density][299:303], expected, atol=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 2999))
def test_later_rows_never_change_earlier_output(seed, cut):
    z = MARKET.simulate(np.full(3000, DAY), seed).z
    before = RegimeFilter(MARKET).run(z, DAY)
    changed = RegimeFilter(MARKET).run(
        np.r_[z[:cut], -5 * z[cut:]], np.where(np.arange(3000) < cut, DAY, 2 * DAY)
    )
    assert np.array_equal(before.probabilities[:cut], changed.probabilities[:cut])
    assert np.array_equal(before.log_density[:cut], changed.log_density[:cut])


@pytest.mark.parametrize("model", [MARKET, THREE], ids=["two", "three"])
@pytest.mark.parametrize("dt", [DAY, 1e-7])
def test_a_million_calm_steps_then_a_crash(model, dt):
    live = RegimeFilter(model)
    calm = live.run(np.random.default_rng(0).normal(0, 0.1 * np.sqrt(dt), 10**6), dt)
    assert np.isfinite(calm.log_density).all()
    z = [np.log(0.5), 0.0, 0.0]
    expected = by_definition(model.replace(initial=live.probabilities), z, dt)
    path = live.run(z, dt)
    np.testing.assert_allclose(path.probabilities, expected[:, :-1], atol=1e-7)
    np.testing.assert_allclose(path.log_density, expected[:, -1], atol=1e-6, rtol=1e-10)
    assert path.probabilities[0, -1] > 0.99


def test_a_state_far_below_the_smallest_float_comes_back():
    model = Model([[0, 0], [0, 0]], [0, 0], [1, 3])
    z = np.r_[np.zeros(2000), np.full(1000, 3.0)]
    evidence = np.cumsum(stats.norm.logpdf(z[:, None], 0, [1, 3]), axis=0)
    path = RegimeFilter(model).run(z, 1.0)
    assert path.probabilities[1999, 1] == 0
    expected = np.exp(evidence - logsumexp(evidence, axis=1, keepdims=True))
    np.testing.assert_allclose(path.probabilities, expected, atol=1e-8)
    assert path.probabilities[-1, 1] > 0.99


@pytest.mark.parametrize("initial", [[1, 0], [0, 1], [0.5, 0.5]])
def test_absorbing_states(initial):
    model = Model([[0, 0], [4, -4]], [0.1, -0.3], [0.1, 0.4], initial)
    z = [0.001, -0.7, 0.002, 0.05, 0.0]
    path = RegimeFilter(model).run(z, DAY)
    np.testing.assert_allclose(
        np.c_[path.probabilities, path.log_density], by_definition(model, z, DAY), atol=1e-8
    )


def test_a_missing_return_only_lets_time_pass():
    live = RegimeFilter(THREE.replace(initial=[1, 0, 0]))
    step = live.update(np.nan, 0.3)
    np.testing.assert_allclose(step.probabilities, expm(THREE.generator * 0.3)[0], atol=1e-14)
    assert step.log_density == 0
    np.testing.assert_allclose(live.update(np.nan, 0).probabilities, step.probabilities, atol=1e-15)


def test_drift_and_volatility_include_jumps():
    step = RegimeFilter(JUMPY.replace(initial=[1, 0, 0])).update(np.nan, 0)
    assert step.drift == pytest.approx(0.14 + 5 * -0.004 + 2 * -0.01)
    assert step.volatility**2 == pytest.approx(0.1**2 + 5 * (0.004**2 + 0.01**2) + 2 * 0.01**2)


def test_a_pandas_index_is_kept():
    z = pd.Series([0.01, None, -0.02], index=pd.date_range("2020-01-01", periods=3))
    frame = RegimeFilter(MARKET.replace(states=["calm", "wild"])).run(z, DAY).to_frame()
    assert frame.index.equals(z.index)
    assert list(frame) == ["p_calm", "p_wild", "drift", "volatility", "log_density"]


@pytest.mark.parametrize(
    ("z", "dt", "message"),
    [
        ([0, np.inf], DAY, r"z\[1\]"),
        ([0, 0], [DAY, 0], r"dt\[1\]: a step must be above zero"),
        ([0, 0], -1, "dt: a step must be above zero"),
        ([0, 0], np.nan, "dt: a step must be above zero"),
        ([0, 0], [DAY] * 3, "dt: expected one number, or 2"),
        ([0, 0], np.timedelta64(1, "D"), "dt: expected plain numbers"),
        (["a"], DAY, "z: expected plain numbers"),
        ([[0, 0]], DAY, "z: expected one series"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(z, dt, message):
    live = RegimeFilter(MARKET)
    live.update(0.01, DAY)
    before = live.belief
    with pytest.raises(DataError, match=message):
        live.run(z, dt)
    with pytest.raises(DataError):
        live.update(z[-1], dt[-1] if np.shape(dt) == (2,) else dt)
    assert live.belief == before


def test_unknown_methods_and_options_are_refused():
    with pytest.raises(ModelError, match="expected one of exact"):
        RegimeFilter(MARKET, "kalman")
    with pytest.raises(ModelError, match="only the method 'mixture'"):
        RegimeFilter(MARKET, substeps=4)


def test_copies_carry_on_alike():
    live = RegimeFilter(MARKET)
    live.update(-0.03, DAY)
    filters = (pickle.loads(pickle.dumps(live)), copy.deepcopy(live), live)
    assert len({each.update(0.01, DAY).log_density for each in filters}) == 1


def test_many_series_equal_one_at_a_time():
    frame = pd.DataFrame(
        {name: MARKET.simulate(np.full(3000, DAY), seed).z for seed, name in enumerate("abcdef")}
    )
    models = dict.fromkeys(frame, MARKET.replace(sigma=[0.12, 0.3])) | {"c": THREE}
    steps = [DAY * (1 + k / 7) for k in range(6)]
    paths = run_many(models, frame, [np.full(3000, step) for step in steps], workers=4)
    for name, step in zip(frame, steps, strict=True):
        assert np.array_equal(
            paths[name].probabilities, RegimeFilter(models[name]).run(frame[name], step).probabilities
        )
    with pytest.raises(DataError, match=r"series 1: z\[0\]"):
        run_many(MARKET, [[0.0], [np.inf]], DAY)
