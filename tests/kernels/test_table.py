"""Tables against the formulas that define them."""

import numpy as np
import pytest

from regime_stream import Model, RegimeFilter
from regime_stream.kernels.exact import exact_kernel
from regime_stream.kernels.shared import checked_series, shared_table
from regime_stream.kernels.table import Table, lookup, storage
from tests.support.examples import DAY, JUMPY, MARKET, SECOND, THREE, random_model


def read(table, z, dt):
    return table.read(*checked_series(z, dt)).log_kernels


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
    for dt in [h] if table.kernel.costly else h * rng.uniform(1, 1.02, 3):
        z = model.sigma.max() * np.sqrt(dt) * np.r_[rng.normal(0, 3, 150), -20, -2000]
        z = z[:-1] if kernel.costly else z  # its estimate past the tiles is mended by the filter
        np.testing.assert_allclose(
            read(table, z, dt), kernel.log_kernel(z, dt), atol=3 * kernel.tolerance, rtol=1e-11
        )
        assert all(lookup.locate(table.words, value, dt, True)[3] > 0 for value in z[:-1])


def test_a_costly_kernel_has_tiles_for_its_usual_step_or_else_for_common_ones():
    kernel, minute = exact_kernel(JUMPY.dynamics), 1 / 252 / 390
    for usual, tiled in ((0.003, [0.003, DAY]), (None, [DAY, minute])):
        table = Table(kernel, usual)
        assert [dt for dt in (0.003, 0.006, DAY, minute) if table.prepare(0.0, dt)] == tiled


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


def test_equal_models_share_a_table():
    twin = Model.from_dict(MARKET.to_dict()).replace(states=["a", "b"])
    assert shared_table(twin.dynamics) is shared_table(MARKET.dynamics) is not shared_table(THREE.dynamics)
