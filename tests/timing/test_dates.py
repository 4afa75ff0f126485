"""Daily rows mean the same, however their days are stamped."""

import numpy as np
import pandas as pd
import pytest

from regime_stream import Tracker, filter_prices, fit_prices

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATES = pd.bdate_range("2020-01-01", periods=400).delete([3, 52, 53, 106, 200, 201, 202, 203, 204])
SIZES = np.where(np.arange(len(DATES)) // 60 % 2, 0.02, 0.007)
BARE = pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, SIZES).cumsum()), DATES, name="close")
ZONES = ["Asia/Tokyo", "Australia/Sydney", "Pacific/Auckland", "Europe/London", "America/New_York"]


@pytest.fixture(scope="module")
def model():
    return fit_prices(BARE, auto=False).model


@pytest.mark.parametrize("stamps", [None, "start"])
@pytest.mark.parametrize("zone", [None, *ZONES])
def test_local_midnights_and_the_days_ends_give_the_numbers_of_bare_dates(model, zone, stamps):
    rows = BARE.tz_localize(zone)
    assert fit_prices(rows, auto=False, stamps=stamps).model.id == model.id
    expected = filter_prices(BARE, model).volatility
    np.testing.assert_array_equal(filter_prices(rows, model, stamps=stamps).volatility, expected)
    live = Tracker(model)
    assert [live.update(*row) for row in rows.items()][-1].volatility == expected.iloc[-1]


def test_a_model_without_whole_days_counts_the_hours_in_utc(model):
    live = Tracker(model.replace(whole_days=False))
    live.update("2024-01-08T00:00+09:00", 100)
    live.update("2024-01-12T00:00+09:00", 100.1)
    assert live.state.dt * 261 == pytest.approx(3 + 15 / 24)


@pytest.mark.parametrize(
    ("zone", "timezone"),
    [*((zone, None) for zone in ZONES), (None, "America/New_York"), (None, "Asia/Tokyo")],
)
def test_until_ends_with_that_dates_row(zone, timezone):
    result = fit_prices(BARE.tz_localize(zone), auto=False, until="2021-03-03", timezone=timezone)
    assert result.observations == len(BARE[:"2021-03-03"]) - 1


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
def test_a_quiet_weekend_is_found_in_any_zone(tmp_path, zone, as_file):
    days = pd.date_range("2020-01-01", periods=500, name="time")
    moves = np.random.default_rng(0).normal(0, np.where(days.day_of_week == 5, 0.005, 0.02))
    bare = pd.Series(100 * np.exp(moves.cumsum()), days, name="close")
    bare.tz_localize(zone).to_csv(file := tmp_path / "coin.csv")  # which keeps the offsets, and not the zone
    scores = [
        filter_prices(rows, fit_prices(rows, states=1).model).log_density.mean()
        for rows in (bare, file if as_file else bare.tz_localize(zone))
    ]
    assert scores[1] == pytest.approx(scores[0], abs=0.03)
