"""Tables against the formulas that define them."""

import numpy as np
import pytest

from regime_stream import Model, RegimeFilter
from regime_stream.kernels.exact import exact_kernel
from regime_stream.kernels.shared import checked_series, shared_table
from regime_stream.kernels.table import Table, lookup, storage
from tests.support.examples import DAY, JUMPY, MARKET, SECOND, THREE, random_model


def read(table, z, dt):
    return table.log_kernels(*checked_series(z, dt))


@pytest.mark.parametrize(
    ("model", "h"),
    [
        (MARKET, DAY),
        (MARKET, SECOND),
        (MARKET, 3.0),
        (THREE, DAY),
        (THREE, SECOND),
        (JUMPY, DAY),
        (MARKET.replace(jumps={"rate": 9, "sigma": 0.02}), DAY),
        (random_model(4, 5), 0.01),
    ],
)
def test_a_table_matches_its_kernel_in_every_entry(model, h):
    kernel, rng = exact_kernel(model.dynamics), np.random.default_rng(0)
    table = Table(kernel, model.step)
    for dt in [h, 2 * h] if model.step else h * rng.uniform(1, 1.02, 3):
        z = model.sigma.max() * np.sqrt(dt) * np.r_[rng.normal(0, 3, 150), -20, -2000]
        np.testing.assert_allclose(
            read(table, z, dt), kernel.log_kernel(z, dt), atol=3 * kernel.tolerance, rtol=1e-11
        )
        assert all(lookup.locate(table.words, value, dt, True)[3] > 0 for value in z[:-1])


def test_a_costly_kernel_gives_each_round_step_a_row_and_fits_the_rest_over_octaves():
    kernel, rng = exact_kernel(JUMPY.dynamics), np.random.default_rng(0)
    table = Table(kernel, 1 / 261)
    rounds, others = (
        [24 / 261, 23 / 24 / 261, 5 / 252, 1 / 365.25, 1 / 8766, 0.3],
        rng.uniform(2**-8, 2**-7, 5).tolist(),
    )
    for dt in rounds + others:
        z = np.sqrt(dt) * rng.uniform(-0.5, 0.5, 30)
        np.testing.assert_allclose(read(table, z, dt), kernel.log_kernel(z, dt), atol=3 * kernel.tolerance)
        link, _, _, cell = lookup.locate(table.words, z[0], dt, True)
        assert cell > 0
        assert (lookup.ROUND_ROWS <= link < lookup.SLICE_ROWS) == (dt in rounds)


def test_more_round_steps_than_rows_change_no_result():
    kernel = exact_kernel(MARKET.dynamics)
    kernel.costly = True
    table, dt = Table(kernel), 1 / np.arange(100.0, 110 + lookup.ROUND_STEPS)
    z = np.full_like(dt, 0.001)
    first = read(table, z, dt)
    np.testing.assert_allclose(first, [kernel.log_kernel(z[:1], h)[0] for h in dt], atol=3 * kernel.tolerance)
    assert np.array_equal(read(table, z, dt[::-1]), first[::-1])


def test_results_do_not_depend_on_what_is_cached(monkeypatch):
    dt = DAY * np.random.default_rng(1).choice([0.3, 1, 1, 1.1, 5], 60)
    z = MARKET.simulate(dt, seed=1).z
    first, other = Table(exact_kernel(MARKET.dynamics)), Table(exact_kernel(MARKET.dynamics))
    expected = read(first, z, dt)

    other.expect(dt, 10**6)
    assert np.array_equal(read(other, z[::-1], dt[::-1])[::-1], expected)
    assert lookup.locate(other.words, 0.0, DAY, True)[0] < lookup.OCTAVE_ROWS

    monkeypatch.setattr(storage, "MAX_BYTES", first.words.nbytes // 2)
    other.clear()
    assert np.array_equal(read(other, z, dt), expected)
    assert first.words.nbytes + other.words.nbytes <= storage.MAX_BYTES


def test_a_dt_that_single_updates_repeat_gets_a_slice_and_the_same_numbers():
    model = MARKET.replace(sigma=[0.1, 0.25])
    z, live = model.simulate(np.full(3000, DAY), seed=2).z, RegimeFilter(model)
    singly = [live.update(value, DAY).log_density for value in z]
    assert lookup.locate(shared_table(model.dynamics).words, 0.0, DAY, True)[0] < lookup.OCTAVE_ROWS
    assert np.array_equal(singly, RegimeFilter(model).run(z, DAY).log_density)


def test_a_caller_that_cannot_wait_is_told_of_a_missing_tile():
    table = Table(exact_kernel(MARKET.dynamics))
    expected = read(table, [0.001], DAY)
    with storage.without_building():
        assert np.array_equal(read(table, [0.001], DAY), expected)
        with pytest.raises(storage.TileMissing):
            read(table, [-0.05], DAY)
    assert np.isfinite(read(table, [-0.05], DAY)).all()


def test_slow_building_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(storage, "_SLOW_SECONDS", 1e-9)
    read(Table(exact_kernel(MARKET.dynamics)), [0.0, 0.05, -0.05], DAY)
    assert caplog.text.count("still building this model's tables") == 1


def test_equal_models_share_a_table():
    twin = Model.from_dict(MARKET.to_dict()).replace(states=["a", "b"])
    assert shared_table(twin.dynamics) is shared_table(MARKET.dynamics) is not shared_table(THREE.dynamics)
