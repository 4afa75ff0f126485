import numpy as np
import pandas as pd
import pytest

from regime_stream.durations import DAY
from regime_stream.timing.market_clock import MarketClock
from regime_stream.timing.profiling import Moves, learn_profile
from tests.support.markets import MINUTE, YEAR, at, flat, market, smile

QUARTER = 15 * MINUTE


def moves_of(simulated, rows=slice(None)):
    times, z = simulated.times[rows], np.diff(np.log(simulated.prices[rows]))
    return Moves(times[:-1], times[1:], z, np.full(len(z), np.nan))


def learnt(simulated, rows=slice(None), usual=QUARTER, **options):
    return learn_profile(moves_of(simulated, rows), usual, **options).profile


def size_errors(profile, simulated, usual=QUARTER):
    dt, scale = MarketClock(profile, None, usual, YEAR).steps(simulated.times[:-1], simulated.times[1:])
    errors = np.log(scale * np.sqrt(dt) / simulated.sizes)
    return abs(errors - errors.mean())


def test_the_zone_hours_and_sizes_are_recovered_across_both_changes_of_summer_time():
    stock = market()
    profile = learnt(stock)
    assert profile.zone == "America/New_York"
    assert profile.to_dict()["hours"] == [
        f"{day} 09:45 to {day} 16:00" for day in ("Mon", "Tue", "Wed", "Thu", "Fri")
    ]
    assert size_errors(profile, stock).mean() < 0.05
    assert size_errors(profile, stock).max() < 0.25
    assert not profile.weekdays


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "Europe/London", "Australia/Sydney"])
def test_a_market_that_never_closes_shows_its_zone_by_its_shape(zone):
    def gentle(hours):
        return 0.6 + 1.2 * np.exp(-abs(hours - 8.5) / 1.5) + 0.8 * np.exp(-abs(hours - 15))

    coin = market(zone=zone, sessions=(), minutes=30, shape=gentle)
    profile = learnt(coin, usual=30 * MINUTE)
    assert (profile.zone, profile.hours) == (zone, ())
    assert size_errors(profile, coin, 30 * MINUTE).mean() < 0.05


@pytest.mark.parametrize("minutes", [5, 30])
@pytest.mark.parametrize("stamped_at_start", [False, True])
@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("America/New_York", ("09:30", "16:00")),
        ("Europe/London", ("08:00", "16:30")),
        ("Australia/Sydney", ("10:00", "16:00")),
        ("UTC", ("09:30", "16:00")),
    ],
)
def test_well_known_hours_tell_the_summer_time_to_come(zone, hours, minutes, stamped_at_start):
    summer = market("2024-06-03", "2024-06-20", zone, [hours], minutes)
    summer = summer._replace(times=summer.times - stamped_at_start * minutes * MINUTE)
    assert learnt(summer, usual=minutes * MINUTE).zone == zone


def test_no_profile_is_invented_for_a_flat_market():
    for seed in range(12):
        coin = market("2024-01-01", f"2024-0{2 + seed % 3}-01", "UTC", (), shape=flat, seed=seed)
        found = learn_profile(moves_of(coin), QUARTER)
        assert found.profile is None
        assert found.notes[0].startswith("Profile: none, since no time of day")
    profile = learnt(market(shape=flat))
    assert profile.hours and not profile.day and not profile.weekdays


def test_a_few_days_give_hours_but_no_sizes():
    found = learn_profile(moves_of(market("2024-06-04", "2024-06-07")), QUARTER)
    assert found.notes[0].startswith("Profile: none, since it takes 5 days and there are 3.")
    assert len(found.profile.hours) == 5 and not found.profile.day


def test_lunch_is_a_closure_of_its_own():
    tokyo = market(zone="Asia/Tokyo", sessions=[("09:00", "11:30"), ("12:30", "15:00")], shape=flat)
    profile = learnt(tokyo._replace(z=tokyo.z * np.where(np.diff(tokyo.times) == 75 * MINUTE, 2, 1)))
    assert profile.zone == "Asia/Tokyo" and len(profile.hours) == 10
    assert profile.closures["break"] == pytest.approx((2**2 - 1) * 15, rel=0.25)
    assert profile.closures["night"] == pytest.approx((3**2 - 1) * 15, rel=0.25)


def test_an_outage_is_not_taken_for_the_hours():
    coin = market("2024-01-01", "2024-01-13", "UTC", (), shape=flat)
    kept = (coin.times < at("2024-01-02 03:00")) | (coin.times > at("2024-01-04 09:00"))
    assert learnt(coin, kept) is None


def test_missing_bars_crashes_and_bad_prices_leave_the_profile_alone():
    stock = market()
    z = stock.z.copy()
    z[[500, 501, 2603, 4000]] += [2.3, -2.3, -0.2, 0.5]
    z[np.flatnonzero(stock.sizes == 3)[7]] = -0.7
    kept = np.random.default_rng(0).random(len(stock.times)) > 0.1
    profile = learnt(stock._replace(z=z), kept)
    assert profile.hours == learnt(stock).hours
    assert size_errors(profile, stock).mean() < 0.07
    assert size_errors(profile, stock).max() < 0.3


def test_uneven_ticks_give_the_same_profile():
    stock = market("2024-02-01", "2024-04-15", minutes=1, night=12)
    kept = np.random.default_rng(0).random(len(stock.times)) < 0.4
    profile = learnt(stock, kept, 2 * MINUTE)
    assert profile.zone == "America/New_York" and len(profile.hours) == 5
    assert size_errors(profile, stock, MINUTE).mean() < 0.06


def test_daily_rows_get_a_profile_by_weekday():
    times = at("2020-01-01", "UTC") + DAY * np.arange(5000)
    sizes = np.where(pd.to_datetime(times[1:]).day_of_week >= 5, 0.6, 1)
    z = np.random.default_rng(0).normal(0, 0.03 * sizes)
    found = learn_profile(Moves(times[:-1], times[1:], z, z * np.nan), DAY)
    _, scale = MarketClock(found.profile, None, DAY, YEAR).steps(times[:-1], times[1:])
    np.testing.assert_allclose(scale, sizes / np.sqrt(np.mean(sizes**2)), rtol=0.13)


@pytest.mark.parametrize(("weekend", "kept"), [(0.8, 10), (1.0, 0)])
def test_mildly_quiet_weekends_are_found_in_daily_rows(weekend, kept):
    times = at("2020-01-01", "UTC") + DAY * np.arange(3000)
    sizes = np.where(pd.to_datetime(times[1:]).day_of_week >= 5, weekend, 1)
    draws = np.random.default_rng(0).normal(0, 0.03 * sizes, (10, len(sizes)))
    found = [learn_profile(Moves(times[:-1], times[1:], z, z * np.nan), DAY).profile for z in draws]
    assert sum(profile is not None for profile in found) == kept


def test_a_zone_is_called_a_guess_until_the_rows_span_a_change_of_summer_time():
    assert "is a guess" in learn_profile(moves_of(market("2024-06-03", "2024-07-20")), QUARTER).notes[0]
    assert "is from the data" in learn_profile(moves_of(market("2024-02-01", "2024-04-01")), QUARTER).notes[0]


def test_a_week_of_a_market_with_a_marked_day_is_enough():
    coin = market("2024-01-01", "2024-01-08", "UTC", (), minutes=5, shape=lambda hours: smile(hours) ** 2)
    unprofiled = abs(np.log(coin.sizes) - np.log(coin.sizes).mean())
    assert size_errors(learnt(coin, usual=5 * MINUTE), coin, 5 * MINUTE).mean() < 0.6 * unprofiled.mean()


def test_a_few_busy_minutes_before_the_open_are_no_session():
    stock = market("2024-01-02", "2024-03-01", sessions=[("07:00", "07:10"), ("09:30", "16:00")], minutes=5)
    assert len(learnt(stock, usual=5 * MINUTE).hours) == 5


@pytest.mark.parametrize(("hours_late", "remarked"), [(0, False), (1, True), (6, True), (-5, True)])
def test_local_times_taken_for_utc_are_remarked_against_a_calendar(hours_late, remarked):
    stock = market("2024-01-02", "2024-01-12")
    moves = moves_of(stock._replace(times=stock.times + hours_late * 60 * MINUTE))
    assert ("--timezone" in learn_profile(moves, QUARTER, exchange="XNYS").notes[-1]) == remarked


def test_trading_outside_the_exchanges_hours_widens_them():
    stock = market("2024-01-02", "2024-03-20", sessions=[("04:00", "20:00")])
    assert learnt(stock, exchange="XNYS").margins == (-315, 240)


@pytest.mark.parametrize("share", [0.005, 0.02, 0.1])
def test_lulls_in_a_thin_market_are_not_closures(share):
    def hours(simulated, seed):
        kept = np.random.default_rng(seed).random(len(simulated.times)) < share
        profile = learnt(simulated, kept, int(np.median(np.diff(simulated.times[kept]))))
        return profile.hours if profile else ()

    coin = market("2024-01-01", "2024-01-29", "UTC", (), minutes=1, shape=flat)
    stock = market("2024-01-01", "2024-03-01", minutes=1, shape=flat)
    for seed in range(3):
        assert hours(coin, seed) == ()
        assert len(hours(stock, seed)) == 5 or share < 0.01
