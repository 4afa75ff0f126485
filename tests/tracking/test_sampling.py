import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.records import Ticks
from regime_stream import DataError
from regime_stream.durations import DAY, SECOND
from regime_stream.tracking.clock import Clock
from regime_stream.tracking.sampling import returns_of
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.timing import Timing
from tests.tracking.cases import FRIDAY, HOUR, MINUTE, MODEL, YEAR, at, series

NAN = math.nan


@given(st.integers(-20_000, 20_000), st.integers(1, 900))
def test_weekdays_are_counted_as_numpy_counts_them(day, later):
    start = np.busday_offset(np.datetime64(day, "D"), 0, roll="forward")
    assert Clock("weekdays").step(at(start), at(np.busday_offset(start, later))) == pytest.approx(later / 261)


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("2024-01-05T21:00", "2024-01-08T14:30", 17.5),
        ("2024-01-05", "2024-01-06", 24),
        ("2024-01-06", "2024-01-07", 24),
        ("2024-01-07", "2024-01-08", 24),
        ("2024-01-06", "2024-01-09", 24),
        ("2024-01-06", "2024-01-08T01:00", 1),
        ("2024-01-07T22:00", "2024-01-07T22:30", 0.5),
        ("2024-01-07T23:00", "2024-01-08T00:00:36", 1.01),
    ],
)
def test_a_step_at_a_weekend_has_a_sane_length(start, end, hours):
    assert Clock("weekdays").step(at(start), at(end)) * 261 * 24 == pytest.approx(hours)


def test_the_calendar_counts_every_second_up_to_the_longest_step():
    ticks = series([0, HOUR, 100 * HOUR], [1, 2, 3])
    assert returns_of(ticks, Clock()).dt * 365.25 * 24 == pytest.approx([1, 99])
    assert returns_of(ticks, Clock(max_gap="2h")).dt * 365.25 * 24 == pytest.approx([1, 2])
    assert returns_of(ticks, Clock(max_gap=0.001)).dt[1] == 0.001


def test_a_missing_price_lets_time_pass():
    ticks = series(FRIDAY + DAY * np.arange(6), [NAN, 100, NAN, NAN, 110, 121])
    for clock, unit in ((Clock(), 1 / 365.25), (Clock("steps", 12), 1 / 12)):
        returns = returns_of(ticks, clock)
        assert returns.z == pytest.approx([math.log(1.1)] * 2)
        assert returns.dt == pytest.approx([3 * unit, unit])


def test_a_missing_log_return_is_not_a_zero():
    ticks = series(MINUTE * np.arange(7), [0.0, 0.1, NAN, NAN, NAN, 0.2, 0.3], "log_return")
    np.testing.assert_array_equal(returns_of(ticks, Clock()).z, ticks.values[1:])
    bars = returns_of(ticks, Clock(), 2 * MINUTE)
    np.testing.assert_array_equal(bars.z, [0.1, NAN, 0.5])
    assert bars.dt * YEAR / MINUTE == pytest.approx([1, 2, 2])


def test_a_first_log_return_takes_the_usual_step_or_only_starts_the_clock():
    ticks = series([0, DAY], [0.1, 0.2], "log_return")
    assert returns_of(ticks, Clock()).z.tolist() == [0.2]
    with_step = returns_of(ticks, Clock(), first_step=0.5)
    assert (with_step.z.tolist(), with_step.dt.tolist()) == ([0.1, 0.2], [0.5, 1 / 365.25])


def test_ticks_that_share_a_timestamp_fold_into_the_next_return():
    times, prices = SECOND * np.array([0, 1, 1, 1, 3]), np.array([100, 101, 103, 102, 105.0])
    from_prices = returns_of(series(times, prices), Clock())
    from_returns = returns_of(series(times, np.diff(np.log(prices), prepend=0), "log_return"), Clock())
    for returns in (from_prices, from_returns):
        assert returns.times.tolist() == [SECOND, 3 * SECOND]
        assert returns.z == pytest.approx(np.log([101 / 100, 105 / 101]))


@given(st.integers(0, 2**32))
def test_bars_are_those_of_pandas_stamped_with_their_end(seed):
    rng = np.random.default_rng(seed)
    times = FRIDAY + SECOND * np.cumsum(rng.choice([0, 10, 50, 300, 2000], 300))
    prices = pd.Series(100 + rng.random(300), pd.to_datetime(times))
    closes = prices.resample("5min", closed="right", label="right").last().dropna()
    returns = returns_of(series(times, prices), Clock(), 5 * MINUTE)
    ends = closes.index.as_unit("ns").asi8
    np.testing.assert_array_equal(returns.times, ends[1:])
    np.testing.assert_allclose(returns.z, np.diff(np.log(closes)), atol=1e-14)
    np.testing.assert_allclose(returns.dt, np.diff(ends) / YEAR)


def test_weekly_bars_end_as_monday_begins():
    assert Timing(Clock(), 7 * DAY).bar_end(FRIDAY) == at("2024-01-08")


def test_a_bar_longer_than_the_models_longest_step_keeps_its_length():
    timing = Timing.of(MODEL.replace(bar="5min", max_gap="2h"), TrackerSettings(bar="1d"))
    assert timing.clock.step(0, DAY) == timing.clock.step(0, 3 * DAY) == 1 / 365.25


def test_a_series_without_times_needs_the_steps_clock():
    ticks = Ticks("X", np.arange(3), np.array([1.0, 2, 3]), timed=False)
    assert returns_of(ticks, Clock("steps", 4)).dt.tolist() == [0.25, 0.25]
    with pytest.raises(DataError, match="--steps-per-year"):
        returns_of(ticks, Clock())
    with pytest.raises(DataError, match="--bar none"):
        returns_of(ticks, Clock("steps", 4), MINUTE)
