import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.records import Ticks
from regime_stream import DataError
from regime_stream.durations import DAY, SECOND
from regime_stream.timing.bars import bar_end, bars_of
from regime_stream.timing.clock import Clock
from regime_stream.timing.spec import TimingSpec
from regime_stream.timing.steps import Stepper, steps_of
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
    assert steps_of(ticks, TimingSpec()).dt * 365.25 * 24 == pytest.approx([1, 99])
    assert steps_of(ticks, TimingSpec(max_gap="2h")).dt * 365.25 * 24 == pytest.approx([1, 2])
    assert steps_of(ticks, TimingSpec(max_gap=0.001)).dt[1] == 0.001


def test_a_missing_price_lets_time_pass():
    ticks = series(FRIDAY + DAY * np.arange(6), [NAN, 100, NAN, NAN, 110, 121])
    for clock, unit in ((TimingSpec(), 1 / 365.25), (TimingSpec(steps_per_year=12), 1 / 12)):
        returns = steps_of(ticks, clock)
        assert returns.z == pytest.approx([math.log(1.1)] * 2)
        assert returns.dt == pytest.approx([3 * unit, unit])


def test_a_missing_log_return_is_not_a_zero():
    ticks = series(MINUTE * np.arange(7), [0.0, 0.1, NAN, NAN, NAN, 0.2, 0.3], "log_return")
    np.testing.assert_array_equal(steps_of(ticks, TimingSpec()).z, ticks.values[1:])
    bars = steps_of(ticks, TimingSpec(bar="2min"))
    np.testing.assert_array_equal(bars.z, [0.1, NAN, 0.5])
    assert bars.dt * YEAR / MINUTE == pytest.approx([1, 2, 2])


def test_a_first_log_return_takes_the_usual_step_or_only_starts_the_clock():
    ticks = series([0, DAY], [0.1, 0.2], "log_return")
    assert steps_of(ticks, TimingSpec()).z.tolist() == [0.2]
    with_step = steps_of(ticks, TimingSpec(), usual_step=0.5)
    assert (with_step.z.tolist(), with_step.dt.tolist()) == ([0.1, 0.2], [0.5, 1 / 365.25])


def test_ticks_that_share_a_timestamp_fold_into_the_next_return():
    times, prices = SECOND * np.array([0, 1, 1, 1, 3]), np.array([100, 101, 103, 102, 105.0])
    from_prices = steps_of(series(times, prices), TimingSpec())
    from_returns = steps_of(series(times, np.diff(np.log(prices), prepend=0), "log_return"), TimingSpec())
    for returns in (from_prices, from_returns):
        assert returns.times.tolist() == [SECOND, 3 * SECOND]
        assert returns.z == pytest.approx(np.log([101 / 100, 105 / 101]))


@given(st.integers(0, 2**32))
def test_bars_are_those_of_pandas_stamped_with_their_end(seed):
    rng = np.random.default_rng(seed)
    times = FRIDAY + SECOND * np.cumsum(rng.choice([0, 10, 50, 300, 2000], 300))
    prices = pd.Series(100 + rng.random(300), pd.to_datetime(times))
    closes = prices.resample("5min", closed="right", label="right").last().dropna()
    returns = steps_of(series(times, prices), TimingSpec(bar="5min"))
    ends = closes.index.as_unit("ns").asi8
    np.testing.assert_array_equal(returns.times, ends[1:])
    np.testing.assert_allclose(returns.z, np.diff(np.log(closes)), atol=1e-14)
    np.testing.assert_allclose(returns.dt, np.diff(ends) / YEAR)


@given(st.integers(0, 2**32))
def test_a_bars_true_range_spans_its_ticks_their_extremes_and_the_last_close(seed):
    rng = np.random.default_rng(seed)
    times = FRIDAY + SECOND * np.cumsum(rng.integers(1, 100, 300))
    prices, given = 100 + rng.random(300), np.where(rng.random(300) < 0.2, 1, NAN)
    highs, lows = given * prices + rng.random(300), given * prices - rng.random(300)
    rows = pd.DataFrame({"close": prices, "high": np.fmax(highs, prices), "low": np.fmin(lows, prices)})
    bars = rows.groupby(bar_end(times, 5 * MINUTE)).agg({"close": "last", "high": "max", "low": "min"})
    before = bars.close.shift()
    expected = np.log(np.maximum(bars.high, before) / np.minimum(bars.low, before)).where(
        bars.high > bars.low
    )
    found = bars_of(Ticks("X", times, prices, highs=highs, lows=lows), 5 * MINUTE)
    np.testing.assert_allclose(found.true_range, expected[1:], atol=1e-14)


@pytest.mark.parametrize(
    ("high", "low"), [(NAN, 99), (101, 101), (99, 102), (100.5, 99), (103, 102), (102, 0), (math.inf, 99)]
)
def test_a_missing_zero_or_impossible_range_is_ignored(high, low):
    highs, lows = np.array([101, high, 104.0]), np.array([99, low, 102.0])
    bars = bars_of(Ticks("X", DAY * np.arange(3), np.array([100, 101, 103.0]), highs=highs, lows=lows))
    assert bars.true_range.tolist() == pytest.approx([NAN, math.log(104 / 101)], nan_ok=True)


def test_weekly_bars_end_as_monday_begins():
    assert bar_end(FRIDAY, 7 * DAY) == at("2024-01-08")


def test_a_bar_longer_than_the_models_longest_step_keeps_its_length():
    timing = Stepper.of(MODEL.replace(bar="5min", max_gap="2h"), TimingSpec(bar="1d"))
    assert timing.clock.step(0, DAY) == timing.clock.step(0, 3 * DAY) == 1 / 365.25


def test_a_series_without_times_needs_the_steps_clock():
    ticks = Ticks("X", np.arange(3), np.array([1.0, 2, 3]), timed=False)
    assert steps_of(ticks, TimingSpec(steps_per_year=4)).dt.tolist() == [0.25, 0.25]
    with pytest.raises(DataError, match="--steps-per-year"):
        steps_of(ticks, TimingSpec())
    with pytest.raises(DataError, match="--bar none"):
        steps_of(ticks, TimingSpec(steps_per_year=4, bar="1min"))
