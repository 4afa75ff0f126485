"""The clock, the bar and the closures that suit each kind of market."""

import numpy as np
import pandas as pd
import pytest

from regime_connectors.records import Ticks
from regime_stream import DataError
from regime_stream.fitting.options import FitOptions
from regime_stream.timing.choosing import choose_timing
from regime_stream.timing.spec import OFF, TimingSpec
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.settings import TrackerSettings


def choose(ticks, **given):
    return choose_timing(ticks, TimingSpec(**given))[0]


def calibrate(ticks, states=None, start=None, until=None, **given):
    return FitPolicy(FitOptions(states), TrackerSettings(**given)).fit(ticks, start, until)


def walk(times, moves=1.0, size=0.01):
    times = pd.DatetimeIndex(times).as_unit("ns").asi8
    z = np.random.default_rng(1).normal(0, size, len(times)) * moves
    return Ticks("X", times, 100 * np.exp(z.cumsum()), "price")


def stock_market(days=60, night=20):
    """Five-minute bars from 9:30 to 16:00. A night has the variance of `night` of them."""
    times = pd.date_range("2024-01-01", periods=days * 288, freq="5min")
    times = times[times.day_of_week < 5]
    times = times[times.indexer_between_time("09:35", "16:00")]
    return walk(times, np.where(times.strftime("%H:%M") == "09:35", night**0.5, 1.0), 0.001)


def currency_market(bar):
    """Shut from 22:00 on Friday to 22:00 on Sunday. A weekend has the variance of three hours."""
    times = pd.date_range("2024-01-01", "2025-01-01", freq=bar)
    hour_of_week = times.day_of_week * 24 + times.hour
    times = times[(hour_of_week < 4 * 24 + 22) | (hour_of_week >= 6 * 24 + 22)]
    lengths = np.diff(times, prepend=times[:1] - pd.Timedelta(bar)) / np.timedelta64(1, "h")
    return walk(times, np.sqrt(lengths.clip(max=3)), 0.001)


@pytest.mark.parametrize(
    ("ticks", "clock", "steps_per_year"),
    [
        (walk(pd.bdate_range("2020-01-01", periods=300).delete([50, 51, 200])), "weekdays", None),
        (walk(pd.date_range("2020-01-01", periods=300)), "calendar", None),
        (walk(pd.date_range("2020-01-01", periods=300, freq="W-FRI")), "calendar", None),
        (walk(pd.date_range("2020-01-01", periods=3000, freq="min")), "calendar", None),
        (walk(pd.date_range("2000-01-01", periods=300, freq="BME")), "steps", 12),
        (walk(pd.date_range("1950-01-01", periods=300, freq="QS")), "steps", 4),
        (walk(pd.bdate_range("2020-01-01", periods=300, tz="Europe/London")), "weekdays", None),
        (walk(pd.bdate_range("2020-01-01", periods=300, tz="Pacific/Auckland")), "weekdays", None),
        (walk(pd.bdate_range("2020-01-01", periods=300) - pd.Timedelta("1D")), "steps", 252),
    ],
    ids=["stock", "coin", "weekly", "minutes", "monthly", "quarterly", "london", "auckland", "from-sunday"],
)
def test_the_clock_follows_the_market(ticks, clock, steps_per_year):
    choice, notes = choose_timing(ticks, TimingSpec())
    assert (choice.clock, choice.steps_per_year) == (clock, steps_per_year)
    assert choice.bar == choice.max_gap == OFF
    assert notes[0].startswith(f"Clock: {clock}")


def test_a_night_counts_for_the_open_time_that_moves_the_price_as_far():
    model = calibrate(stock_market(days=365, night=20), 1).model
    assert (model.clock, model.bar, model.max_gap) == ("weekdays", None, None)
    assert model.profile.closures["night"] == pytest.approx(19 * 5, rel=0.25)
    assert model.variance_rates[0] ** 0.5 == pytest.approx(0.001 * (261 * (77 + 20)) ** 0.5, rel=0.05)


@pytest.mark.parametrize(("bar", "clock"), [("1h", "weekdays"), ("5min", "calendar")])
def test_a_currencys_weekend_counts_for_what_it_moves(bar, clock):
    model = calibrate(currency_market(bar), 1).model
    assert model.clock == clock
    assert model.profile.closures["weekend"] + pd.Timedelta(bar).seconds / 60 == pytest.approx(180, rel=0.5)


def test_ticks_that_bounce_go_through_bars_that_recover_the_volatility():
    rng = np.random.default_rng(1)
    seconds = rng.exponential(1.0, 80_000)
    logs = np.cumsum(rng.normal(0, 0.5, len(seconds)) * np.sqrt(seconds / (365.25 * 86_400)))
    prices = np.round(50 * np.exp(logs) + rng.choice([-0.01, 0.01], len(logs)), 2)
    times = pd.Timestamp("2024-01-02").value + (seconds.cumsum() * 1000).astype(np.int64) * 10**6
    found = calibrate(Ticks("X", times, prices, "price"), 1)
    assert found.model.bar in ("1min", "5min") and "bounce" in found.remarks[1]
    assert found.model.sigma[0] == pytest.approx(0.5, rel=0.15)

    brief, notes = choose_timing(
        Ticks("X", times[:400], prices[:400], "price"), TimingSpec(), fewest_returns=30
    )
    assert brief.bar == "5s" and "too short for bars of 1min" in notes[1]

    raw = calibrate(Ticks("X", times[:3000], prices[:3000], "price"), 1, bar="none")
    assert raw.model.bar is None and any("use --bar" in remark for remark in raw.remarks)


def test_a_thin_markets_bursts_of_trades_go_through_bars():
    seconds = np.exp(np.random.default_rng(1).uniform(0, 12, 1000)).round().cumsum()
    assert choose(walk(pd.to_datetime(seconds, unit="s"))).bar == "15min"


def test_a_lull_of_seconds_is_no_closure():
    seconds = np.random.default_rng(1).choice([5, 5, 5, 30], 1000).cumsum()
    assert calibrate(walk(pd.to_datetime(seconds, unit="s")), 1, bar="5s").model.profile is None


def test_what_is_given_stands_and_a_refit_inherits_it():
    ticks = stock_market(days=30)
    first = calibrate(ticks, bar="15min", clock="calendar", max_gap="3h")
    again = calibrate(ticks, start=first.model)
    for found in (first, again):
        assert (found.model.bar, found.model.clock, found.model.max_gap) == ("15min", "calendar", "3h")
        assert not any(remark.startswith(("Bar", "Clock")) for remark in found.remarks)
    assert calibrate(ticks, start=first.model, bar="none").model.bar is None


@pytest.mark.parametrize("bar", [None, "30min"])
def test_nothing_after_until_matters(bar):
    ticks = stock_market(days=30)
    until = int(ticks.times[1000])
    later = ticks.times > until
    changed = Ticks("X", ticks.times + later * 3 * 86_400 * 10**9, ticks.values * (1 + later), "price")
    assert calibrate(ticks, bar=bar, until=until).model == calibrate(changed, bar=bar, until=until).model


def test_a_calendar_is_said_to_go_unused_on_daily_rows():
    daily = walk(pd.bdate_range("2020-01-01", periods=300))
    assert "XNYS isn't used" in choose_timing(daily, TimingSpec(exchange="XNYS"))[1][-1]


def test_too_few_bars_name_the_bar():
    with pytest.raises(DataError, match="bars of 1d give"):
        calibrate(stock_market(days=10), bar="1d")
