from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_stream import DataError, Model, ModelError
from regime_stream.durations import DAY
from regime_stream.model.profile import Profile
from regime_stream.timing import market_clock, zones
from regime_stream.timing.market_clock import MarketClock
from tests.support.markets import MINUTE, TRUTH, YEAR, at

FIVE = 5 * MINUTE
STOCK = Profile.from_dict(
    {
        "zone": "America/New_York",
        "hours": [f"{day} 09:30 to {day} 16:00" for day in ("Mon", "Tue", "Wed", "Thu", "Fri")],
        "closures": {"night": 100, "weekend": 130, "holiday": 40},
        "day": [2] * 10 + [1] * 14,
    }
)
A_SESSION = 30 * 4 + 360
FIRST_ROW = 5 * 4  # a session opens at its first row, which was traded too


def minutes_worth(start, end, exchange=None, profile=STOCK):
    dt, scale = MarketClock(profile, exchange, FIVE, MINUTE).step(at(start), at(end))
    return pytest.approx(dt * scale**2)


def test_an_ordinary_step_keeps_its_length_and_takes_its_slots_size_in_summer_and_winter():
    clock = MarketClock(STOCK, None, FIVE, YEAR)
    for day in ("2024-03-08", "2024-03-11", "2024-11-01", "2024-11-04"):
        assert clock.step(at(f"{day} 09:55"), at(f"{day} 10:00")) == (FIVE / YEAR, 2)
        assert clock.step(at(f"{day} 10:00"), at(f"{day} 10:05")) == (FIVE / YEAR, 1)


def test_closures_count_for_their_worth_and_an_outage_for_all_that_it_covers():
    assert minutes_worth("2024-03-05 16:00", "2024-03-06 09:35") == 100 + 20
    assert minutes_worth("2024-03-08 16:00", "2024-03-11 09:35") == 130 + 20
    assert minutes_worth("2024-03-04 15:00", "2024-03-07 09:30") == 60 + 2 * (A_SESSION + FIRST_ROW) + 3 * 100


def test_a_calendar_knows_holidays_and_half_days():
    assert minutes_worth("2024-07-03 13:00", "2024-07-05 09:30", "XNYS") == 100 + 40 + FIRST_ROW
    assert minutes_worth("2024-08-30 16:00", "2024-09-03 09:30", "XNYS") == 130 + 40 + FIRST_ROW
    assert minutes_worth("2024-08-30 16:00", "2024-09-03 09:30") == 130 + A_SESSION + FIRST_ROW + 100
    clock = MarketClock(STOCK, "XNYS", FIVE, MINUTE)
    assert clock.open_time(at("2024-07-03 12:00"), at("2024-07-05 10:00")) == 90 * MINUTE
    assert clock.next_step(at("2024-07-03 13:00"), FIVE) == (5, pytest.approx(np.sqrt((140 + FIRST_ROW) / 5)))


def test_rows_stamped_at_their_starts_get_the_sizes_and_closures_of_their_ends():
    ends = MarketClock(STOCK, None, FIVE, YEAR).grid(at("2024-03-07 09:30"), at("2024-03-12 16:00"), FIVE)
    by_ends, by_starts = (
        MarketClock(replace(STOCK, lag=lag), None, FIVE, YEAR).next_steps(ends - lag * 10**9, FIVE)
        for lag in (0, 300)
    )
    np.testing.assert_array_equal(by_ends, by_starts)


def test_rows_outside_the_hours_are_ordinary_steps():
    assert minutes_worth("2024-03-05 17:00", "2024-03-05 17:05") == 5


def test_past_its_last_date_a_calendar_keeps_its_weekly_hours_and_says_so(caplog):
    market_clock._say_calendar_ended.cache_clear()
    clock = MarketClock(Profile("Asia/Shanghai"), "XSHG", FIVE, YEAR)
    assert clock.open_time(at("2024-06-03", "UTC"), at("2024-06-10", "UTC")) == 5 * 240 * MINUTE
    assert not caplog.records
    assert clock.open_time(at("2060-10-01", "UTC"), at("2060-10-08", "UTC")) == 5 * 240 * MINUTE
    assert "The calendar of XSHG ends on" in caplog.text


def test_an_unknown_exchange_is_refused_with_the_known_ones():
    with pytest.raises(DataError, match=r"no calendar for the exchange 'XXXX'; there are .*XNYS"):
        MarketClock(STOCK, "XXXX", FIVE, YEAR).step(0, FIVE)


def test_long_steps_take_few_lengths():
    starts = np.full(3000, at("2024-03-04 10:00"))
    dt, _ = MarketClock(STOCK, None, FIVE, FIVE).steps(starts, starts + FIVE * np.arange(1, 3001))
    assert set(dt) == {1, 5} | {base * 2**power for base in (2, 3) for power in range(9)}


def test_a_whole_year_sums_open_time_and_closures():
    year = MarketClock(STOCK, None, FIVE, YEAR).whole_year(at("2024-12-04 12:00"))
    assert year["variance"] == pytest.approx(
        (5 * (A_SESSION + FIRST_ROW) + 4 * 100 + 130) / (7 * 1440), rel=1e-3
    )
    assert year["time"] == pytest.approx(5 * 395 / (7 * 1440), rel=1e-3)


@given(st.integers(0, 2 * 10**18), st.lists(st.integers(1, 10**12) | st.integers(1, 20 * DAY), min_size=1))
def test_one_step_at_a_time_equals_arrays_to_the_bit(first, lengths):
    times = np.cumsum([first, *lengths])
    whole, single = (MarketClock(STOCK, None, FIVE, YEAR) for _ in range(2))
    pairs = list(zip(times[:-1].tolist(), times[1:].tolist(), strict=True))
    assert list(zip(*whole.steps(times[:-1], times[1:]), strict=True)) == [
        single.step(*pair) for pair in pairs
    ]
    following = [single.next_step(time, FIVE) for time in times.tolist()]
    assert list(zip(*whole.next_steps(times, FIVE), strict=True)) == following
    foreseen = [single.next_step(time, FIVE) and single.step(time, time + FIVE) for time in times.tolist()]
    assert list(zip(*whole.steps(times, times + FIVE), strict=True)) == foreseen
    assert np.isfinite(following).all() and np.min(following) > 0


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"])
def test_local_time_agrees_with_pandas(zone):
    times = pd.date_range("2019-01-01", "2025-01-01", freq="30min", tz=zone, unit="ns")
    np.testing.assert_array_equal(zones.to_local(zone, times.asi8), times.tz_localize(None).asi8 - 4 * DAY)


def test_a_profile_survives_the_model_file(tmp_path):
    TRUTH.replace(profile=STOCK).save(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json").profile == STOCK


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ([1], "profile: expected an object"),
        ({"zone": "../etc"}, "profile.zone: expected a time zone"),
        ({"day": [1, 0]}, r"profile.day\[1\]: must be from"),
        ({"day": [1] * 7}, "7 slots don't divide a day"),
        ({"weekdays": [1]}, "expected 7 numbers"),
        ({"hours": ["9 to 5"]}, r"profile.hours\[0\]: expected text like"),
        ({"hours": ["Sun 17:00 to Tue 10:00", "Mon 09:00 to Mon 10:00"]}, "overlap at Mon 09:00"),
        ({"closures": {"nite": 3}}, "unknown key 'nite'"),
        ({"lag": -1}, "profile.lag: expected a whole number"),
        ({"margins": [1.5, 0]}, "two whole numbers"),
    ],
)
def test_a_wrong_profile_is_refused_by_its_field(content, complaint):
    with pytest.raises(ModelError, match=complaint):
        TRUTH.replace(profile=content)
