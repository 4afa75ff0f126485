import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

from regime_stream import DataError, Model, ModelError
from regime_stream.durations import format_duration, parse_duration
from tests.support.examples import DATA, JUMPY, MARKET, random_model

GOOD = {"generator": [[-3, 3], [6, -6]], "drift": [0.17, -0.25], "sigma": [0.11, 0.29]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": [[-3, 3], [6, -5]]}, r"generator\[1\]: must sum to zero"),
        ({"generator": [[3, -3], [6, -6]]}, r"generator\[0\]\[1\]: a rate can't be negative"),
        ({"generator": [[0.9, 0.1], [0.2, 0.8]]}, "looks like a transition matrix.*from_transition_matrix"),
        ({"generator": [[-3, 3], [6]]}, "generator: its rows differ"),
        ({"generator": np.zeros((33, 33)).tolist()}, "limit is 32"),
        ({"sigma": [0.1, 0]}, r"sigma\[1\]: must be above zero"),
        ({"sigma": -1}, "sigma: must be above zero"),
        ({"sigma": "0.1"}, "sigma: expected numbers"),
        ({"sigma": None}, "sigma: missing"),
        ({"drift": [0.1, float("nan")]}, r"drift\[1\]: must be a finite number"),
        ({"drift": [1, 2, 3]}, "drift: expected 2 numbers"),
        ({"initial": [0.5, 0.6]}, "initial: probabilities must sum to one"),
        ({"sigam": 1}, "unknown key 'sigam'; did you mean 'sigma'"),
        ({"states": ["a", "a"]}, r"states\[1\]: 'a' is used twice"),
        ({"clock": "lunar"}, "clock: expected one of"),
        ({"clock": "steps"}, "steps_per_year"),
        ({"bar": "5 parsecs"}, "bar: .* not a length of time"),
        ({"max_gap": -1}, "max_gap: expected a number above zero"),
        ({"jumps": {"rate": -1, "sigma": 1}}, r"jumps.rate\[0\]"),
        ({"jumps": {"rate": 1}}, "needs both a rate and a size"),
        ({"year": {"time": 0}}, "year.time: expected a number above zero"),
        ({"format": 3}, "upgrade regime-stream"),
    ],
)
def test_a_bad_model_is_refused_with_its_file_and_field(tmp_path, change, message):
    path = tmp_path / "m.json"
    path.write_text(json.dumps(GOOD | change))
    with pytest.raises(ModelError, match=f"m.json: .*{message}"):
        Model.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"{,}", "line 1, column 2"),
        (b"[1]", "JSON object"),
        (b'{"a":1,"a":2}', "twice"),
        (b'"\xe9"', "UTF-8"),
    ],
)
def test_a_file_that_is_no_model_is_refused(tmp_path, content, message):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(ModelError, match=message):
        Model.load(tmp_path / "m.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_three_keys_are_enough(tmp_path, encoding):
    (tmp_path / "m.json").write_text(json.dumps(GOOD), encoding=encoding)
    model = Model.load(tmp_path / "m.json")
    assert model == MARKET
    np.testing.assert_allclose(model.initial, [2 / 3, 1 / 3])


def test_format_1_opens_whole_and_keeps_its_id():
    assert JUMPY.to_dict() == json.loads((DATA / "formats" / "model-1.json").read_text())
    assert JUMPY.id == "9b11a8e8"


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_saving_and_pickling_change_nothing(tmp_path, seed, states):
    model = random_model(seed, states)
    model.save(tmp_path / "m.json")
    for copy in (Model.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))):
        assert (copy.id, copy.dynamics.key()) == (model.id, model.dynamics.key())


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_default_start_is_the_long_run_law(seed, states):
    model = random_model(seed, states)
    long_run = expm(model.generator)
    for _ in range(80):
        long_run = long_run @ long_run
        long_run /= long_run.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(model.initial, long_run.mean(axis=0), atol=1e-7)


def test_a_model_cannot_be_changed_under_a_filter():
    with pytest.raises(AttributeError, match="replace"):
        MARKET.sigma = 1
    with pytest.raises(ValueError, match="read-only"):
        MARKET.drift[0] = 1
    assert MARKET.replace(sigma=1).id != MARKET.id == MARKET.replace(fit={"note": 1}).id


def test_a_transition_matrix_converts():
    matrix = [[0.98, 0.02], [0.05, 0.95]]
    model = Model.from_transition_matrix(matrix, 0.25, [1, 2], 1)
    np.testing.assert_allclose(expm(model.generator * 0.25), matrix, atol=1e-12)
    for impossible in ([[0.1, 0.9], [0.9, 0.1]], [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]):
        with pytest.raises(ModelError, match="no continuous-time chain"):
            Model.from_transition_matrix(impossible, 1, np.zeros(len(impossible)), 1)


@pytest.mark.parametrize("model", [MARKET, JUMPY], ids=["plain", "jumps"])
def test_simulation_follows_the_transform(model):
    h, count = 0.2, 60_000
    path = model.simulate(np.full(count, h), seed=5)
    for omega in (0, 4, 15):
        expected = expm(h * model.dynamics.exponent(np.array(1j * omega)))
        for start, row in enumerate(expected):
            after = np.flatnonzero(path.states[:-1] == start) + 1
            seen = (np.exp(1j * omega * path.z[after])[:, None] * np.eye(len(row))[path.states[after]]).mean(
                axis=0
            )
            assert np.abs(seen - row).max() < 3 / np.sqrt(len(after))


def test_simulation_is_seeded_and_stays_absorbed():
    model = Model([[-5, 5], [0, 0]], [0, 1], [1, 2], [1, 0])
    dt = np.random.default_rng(0).uniform(0.01, 0.1, 3000)
    path = model.simulate(dt, seed=1)
    assert np.array_equal(path.z, model.simulate(dt, seed=1).z)
    assert (np.diff(path.states) >= 0).all()
    assert stats.kstest(((path.z - dt) / (2 * np.sqrt(dt)))[100:], "norm").pvalue > 0.01
    with pytest.raises(DataError, match="dt"):
        model.simulate([1, -1])


@given(st.integers(1, 10**17))
def test_durations_read_back(nanoseconds):
    assert parse_duration(format_duration(nanoseconds)) == nanoseconds


@pytest.mark.parametrize("text", ["5", "0s", "-1h", "1M", "min", "1e3s", "999999d"])
def test_unclear_durations_are_refused(text):
    with pytest.raises(DataError, match="5min"):
        parse_duration(text)
