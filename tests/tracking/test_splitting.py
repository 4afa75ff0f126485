"""One at a time, in arrays, or saved and restored on the way: the messages and the state are the same."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.records import Ticks
from regime_connectors.streams import Reject
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.tracker import SymbolTracker
from tests.tracking.cases import FRIDAY, HOUR, MODEL, encoded

TIMINGS = [
    TrackerSettings(clock=clock, steps_per_year=2000 if clock == "steps" else None, bar=bar, max_gap=gap)
    for clock, gap in (("calendar", "8h"), ("weekdays", None), ("steps", None))
    for bar in (None, "4h")
]


def messy(seed, kind, count=120):
    """Shared timestamps, gaps, rows out of order, missing and impossible values, and exact repeats."""
    rng = np.random.default_rng(seed)
    times = FRIDAY + HOUR * np.cumsum(rng.choice([0, 0, 1, 1, 2, 4, 12, -1], count))
    values = rng.normal(0, 1, count) * rng.choice([0.001, 0.001, 0.001, 0.02], count)
    if kind == "price":
        values = 100 * np.exp(np.cumsum(values))
    values[rng.random(count) < 0.15] = np.nan
    values[rng.random(count) < 0.03] = np.inf
    values[rng.random(count) < 0.03] = 0.0
    repeated = np.sort(np.append(np.arange(count), rng.integers(0, count, 10)))
    highs, lows = (values * rng.choice([factor, np.nan, 1], count) for factor in (1.01, 0.99))
    return Ticks("X", times, values, kind, highs=highs, lows=lows).select(repeated)


@pytest.mark.parametrize("kind", ["price", "log_return"])
@pytest.mark.parametrize("settings", TIMINGS, ids=lambda s: f"{s.clock}-{s.bar}")
@given(seed=st.integers(0, 2**32), cuts=st.lists(st.integers(0, 130), max_size=6), has_step=st.booleans())
def test_arrays_and_single_observations_agree_to_the_last_bit(settings, kind, seed, cuts, has_step):
    model, ticks = MODEL if has_step else MODEL.replace(step=None), messy(seed, kind)
    single, bulk = SymbolTracker("X", model, settings), SymbolTracker("X", model, settings)
    for start, end in pairwise([0, *sorted(cuts), 130]):
        part = ticks.select(slice(start, end))
        outcomes, track = [single.add(row) for row in part.observations()], bulk.extend(part)
        assert encoded(track.updates()) == encoded(outcomes)
        assert track.refused == Counter(o.cause for o in outcomes if isinstance(o, Reject))
        if end % 3 == 0:
            assert encoded(bulk.finish().updates()) == encoded([single.close_bar()])
        assert bulk.snapshot() == single.snapshot()
        bulk = SymbolTracker.restore(bulk.snapshot(), model, settings)
    assert single.seq > 5


@pytest.mark.parametrize("kind", ["price", "log_return"])
@given(seed=st.integers(0, 2**32), cut=st.integers(20, 110), settings=st.sampled_from(TIMINGS))
def test_later_rows_never_change_an_earlier_message(kind, seed, cut, settings):
    ticks, other = messy(seed, kind), messy(seed + 1, kind)
    early = SymbolTracker("X", MODEL, settings).extend(
        Ticks("X", ticks.times[:cut], ticks.values[:cut], kind)
    )
    changed = Ticks("X", ticks.times, np.append(ticks.values[:cut], other.values[cut:]), kind)
    before = encoded(early.updates())
    assert encoded(SymbolTracker("X", MODEL, settings).extend(changed).updates())[: len(before)] == before
