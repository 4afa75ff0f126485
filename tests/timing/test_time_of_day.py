"""The profile, the calendar and the stamps, as the commands show them."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from regime_connectors.records import Observation, Ticks
from regime_stream import DataError, Forecast, Model, Tracker
from regime_stream.cli import main
from regime_stream.fitting.options import FitOptions
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.tracker import SymbolTracker
from tests.support.markets import MINUTE, YEAR, at, market

STOCK = market()
HALF = len(STOCK.times) // 2


def command(*arguments):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    return outcome


def table(outcome):
    return pd.read_csv(io.StringIO(outcome.stdout))


def ticks_of(simulated, rows=slice(None)):
    return Ticks("X", simulated.times[rows], simulated.prices[rows], "price")


def tracker_at(time, model, **settings):
    tracker = SymbolTracker("X", model, TrackerSettings(**settings))
    *_, last = tracker.extend(ticks_of(STOCK, STOCK.times <= time)).updates()
    return tracker, last.state


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stock")
    STOCK.write(folder / "all.csv")
    fitted = command("fit", STOCK.write(folder / "half.csv", slice(HALF)), "--out", folder / "model.json")
    (folder / "said.txt").write_text(fitted.stderr)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return Model.load(folder / "model.json")


@pytest.fixture(scope="module")
def rows(folder):
    return table(command("filter", folder / "all.csv", "--model", folder / "model.json"))


def hourly_spread(rows):
    hours = pd.to_datetime(rows.time).dt.tz_convert("America/New_York").dt.hour
    return np.ptp((rows.regime == "turbulent")[HALF:].groupby(hours).mean())


def test_the_label_follows_the_true_state_and_not_the_hour(folder, rows):
    assert "Profile: " in (folder / "said.txt").read_text()
    assert np.mean((rows.regime == "turbulent") == STOCK.states) > 0.9
    assert hourly_spread(rows) < 0.1
    without = table(command("filter", folder / "all.csv", "--profile", "none"))
    assert without.log_density.mean() < rows.log_density.mean() - 0.03


def test_volatility_is_for_a_whole_year(rows):
    realised = np.sqrt((STOCK.z[:HALF] ** 2).sum() * YEAR / (STOCK.times[HALF] - STOCK.times[0]))
    assert np.sqrt((rows.volatility[:HALF] ** 2).mean()) == pytest.approx(realised, rel=0.05)


def test_value_at_risk_is_breached_as_often_at_the_open_as_at_noon(rows):
    breached = STOCK.z[1:] < -rows.value_at_risk[:-1]
    busy = STOCK.sizes[1:] > 1.4
    assert 0.003 < breached[busy].mean() < 0.02 and 0.003 < breached[~busy].mean() < 0.02


@pytest.mark.parametrize("time", ["2024-03-12 09:45", "2024-03-12 12:00", "2024-03-15 16:00"])
def test_the_density_of_the_next_return_integrates_to_one_and_has_the_value_at_risk(model, time):
    tracker, state = tracker_at(at(time), model)
    following, saved = int(STOCK.times[STOCK.times > at(time)][0]), tracker.snapshot()
    z, width = np.linspace(-5 * state.value_at_risk, 5 * state.value_at_risk, 405, retstep=True)
    prices = state.price * np.exp(z + width / 2)
    updates = [
        SymbolTracker.restore(saved, model).add(Observation("X", following, p)) for p in prices.tolist()
    ]
    mass = np.exp([update.state.log_density for update in updates]) * width
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert np.interp(-state.value_at_risk, z + width, mass.cumsum()) == pytest.approx(0.01, rel=0.02)
    forecast = Forecast(model, state.probabilities, state.horizon, state.horizon_scale)
    assert -forecast.quantile(0.01) == pytest.approx(state.value_at_risk, rel=1e-3)
    assert forecast.volatility == pytest.approx(np.sqrt(mass @ (z + width / 2) ** 2), rel=0.01)
    assert forecast.quantile(0.99) == pytest.approx(np.interp(0.99, mass.cumsum(), z + width), rel=0.01)


def test_a_forecast_to_a_date_counts_the_sessions_and_closures_before_it(model):
    stepper, now = SymbolTracker("X", model).prepared.stepper, at("2024-03-12 12:00")
    later = (STOCK.times > now) & (STOCK.times <= at("2024-04-15 10:00"))
    dt, scale = stepper.market.steps(STOCK.times[:-1][later[1:]], STOCK.times[later])
    horizon, its_scale = stepper.ahead(now, at("2024-04-15 10:00"))
    assert horizon * its_scale**2 == pytest.approx(dt @ scale**2, rel=0.005)
    assert horizon == pytest.approx(dt.sum(), rel=0.05)
    with pytest.raises(DataError, match="max_gap"):
        SymbolTracker("X", model.replace(max_gap="2h")).prepared.stepper.ahead(now, now + MINUTE)


def test_a_tracker_forecasts_the_next_step_or_to_a_time(model):
    live = Tracker(model, timezone="America/New_York")
    with pytest.raises(DataError, match="no return yet"):
        live.forecast()
    for time, price in (("15:30", 100), ("15:45", 100.1), ("16:00", 100)):
        state = live.update(f"2024-03-15 {time}", price)
    assert -live.forecast().quantile(0.01) == pytest.approx(state.value_at_risk, rel=1e-3)
    assert live.forecast("2024-03-18 09:45").volatility == pytest.approx(live.forecast().volatility)
    assert live.forecast("2024-03-18 16:00").volatility > 1.5 * live.forecast().volatility
    with pytest.raises(DataError, match="until: expected a time after"):
        live.forecast("2024-03-15 16:00")


def test_the_range_of_the_row_after_a_night_is_no_evidence_however_it_is_fed():
    ticks = ticks_of(STOCK, slice(600))
    wide = np.exp(abs(np.append(0, STOCK.z[:599])) + 2e-4)
    ticks = Ticks("X", ticks.times, ticks.values, highs=ticks.values * wide, lows=ticks.values / wide)
    model = FitPolicy(FitOptions(auto=True)).fit(ticks).model
    model = model.replace(ranges={"offset": 0.1, "slope": 1.0, "width": 0.3})
    track, live = SymbolTracker("X", model).extend(ticks), SymbolTracker("X", model)
    assert np.array_equal(np.isnan(track.steps.true_range), np.diff(ticks.times) > 60 * MINUTE)
    *_, last = map(live.add, ticks.observations())
    assert last.state.probabilities == track.probabilities[-1].tolist()


def test_later_rows_change_no_earlier_one_however_they_are_fed(model):
    whole = [update.state for update in SymbolTracker("X", model).extend(ticks_of(STOCK)).updates()]
    live = SymbolTracker("X", model)
    updates = [live.add(observation) for observation in ticks_of(STOCK, slice(800)).observations()]
    assert [update.state for update in updates[1:]] == whole[:799]


def test_a_backtest_learns_the_profile_from_the_past_alone(tmp_path):
    def steps(simulated, name):
        path = simulated.write(tmp_path / f"{name}.csv", slice(1500))
        command("backtest", path, "--train", 600, "--refit", 300, "--out", tmp_path / name)
        return pd.read_csv(next((tmp_path / name).rglob("steps*.csv")))

    later = np.arange(len(STOCK.z)) >= 1300
    one, other = steps(STOCK, "one"), steps(STOCK._replace(z=STOCK.z / STOCK.sizes**later), "other")
    before = pd.to_datetime(one.time) <= pd.Timestamp(STOCK.times[1300], tz="UTC")
    columns = ["volatility", "regime", "log_density"]
    assert before.sum() > 600 and one[before][columns].equals(other[before][columns])
    assert not one[columns].equals(other[columns])


def test_an_outage_of_days_is_no_night_and_leaves_a_calm_market_calm(model):
    tracker, state = tracker_at(
        STOCK.times[np.flatnonzero(np.convolve(STOCK.states, np.ones(60)) == 0)[99]], model
    )
    days, last = 21, tracker.intake.bars.last_time
    usual_move = np.sqrt(model.variance_rates[0] * days / 365.25)
    after = tracker.add(Observation("X", last + days * 1440 * MINUTE, state.price * np.exp(usual_move))).state
    assert state.regime == after.regime == "calm"
    assert after.regimes["turbulent"] < model.stationary[1] + 0.05


def test_with_a_calendar_a_half_day_and_a_holiday_are_closures(model):
    _, by_hours = tracker_at(at("2024-07-03 13:00"), model)
    tracker, by_calendar = tracker_at(at("2024-07-03 13:00"), model, exchange="XNYS")
    _, usual_close = tracker_at(at("2024-07-02 16:00"), model, exchange="XNYS")
    assert by_hours.horizon_scale < 1 < usual_close.horizon_scale < by_calendar.horizon_scale
    reopened = tracker.add(Observation("X", at("2024-07-05 09:45"), by_calendar.price)).state
    assert (reopened.dt, reopened.scale) == pytest.approx((model.step, by_calendar.horizon_scale))


def test_hindsight_has_the_profile_too(folder):
    found = table(command("filter", folder / "all.csv", "--model", folder / "model.json", "--hindsight"))
    assert np.mean((found.hindsight_p_turbulent > 0.5) == STOCK.states) > 0.95


def test_simulated_prices_keep_the_hours_and_give_the_profile_back(folder, model):
    flags = "--steps", 8000, "--first-time", "2025-01-06T14:45:00Z", "--seed", 1
    command("simulate", "--model", folder / "model.json", *flags, "--out", folder / "drawn.csv")
    command("fit", folder / "drawn.csv", "--out", folder / "again.json")
    again = Model.load(folder / "again.json")
    assert (again.profile.zone, again.profile.hours) == (model.profile.zone, model.profile.hours)
    np.testing.assert_allclose(again.profile.day[39:64], model.profile.day[39:64], rtol=0.15)
    np.testing.assert_allclose(again.variance_rates**0.5, model.variance_rates**0.5, rtol=0.07)


def test_a_refit_gains_a_profile_once_there_are_days_enough_and_keeps_it_on_few():
    policy = FitPolicy(FitOptions(), TrackerSettings())

    def refit(model, count):
        bars = SymbolTracker("X", model).prepared.stepper.bars_of(ticks_of(STOCK, slice(count)))
        return policy.refit(bars, True, model).model

    first = policy.fit(ticks_of(STOCK, slice(100))).model
    second = refit(first, 1000)
    assert second.profile.day and not first.profile.day
    assert refit(second, 200).profile == second.profile


@pytest.fixture
def candles(tmp_path):
    """Stamped at their starts, which the first column's name may or may not tell."""

    def write(name):
        times = pd.to_datetime(STOCK.times[:520] - 15 * MINUTE, utc=True)
        pd.DataFrame({name: times, "close": STOCK.prices[:520]}).to_csv(tmp_path / "c.csv", index=False)
        return tmp_path / "c.csv"

    return write


def nanoseconds(column):
    return pd.to_datetime(column).dt.as_unit("ns").astype("int64").to_numpy()


@pytest.mark.parametrize(("name", "flags"), [("open_time", ()), ("time", ("--stamps", "start"))])
def test_no_bar_holds_a_price_from_after_its_time(folder, candles, name, flags):
    outcome = command("filter", candles(name), "--model", folder / "model.json", "--bar", "1h", *flags)
    found = table(outcome)
    closes = pd.Series(np.log(STOCK.prices), STOCK.times)[nanoseconds(found.time)]
    np.testing.assert_allclose(found.log_return[1:], np.diff(closes), atol=1e-12)
    assert found.known_at.equals(found.time) and "--stamps" not in outcome.stderr


def test_a_profile_learnt_from_start_stamps_holds_for_bars_stamped_at_their_ends(candles, tmp_path):
    command("fit", candles("open_time"), "--out", tmp_path / "m.json")
    assert Model.load(tmp_path / "m.json").profile.to_dict()["hours"][0] == "Mon 09:45 to Mon 16:00"
    words = "filter", candles("open_time"), "--model", tmp_path / "m.json"
    own, ended = table(command(*words)), table(command(*words, "--bar", "15min"))
    np.testing.assert_allclose(ended.log_density, own.log_density)
    np.testing.assert_allclose(ended.value_at_risk, own.value_at_risk)
    assert "one row out" in command(*words, "--stamps", "start").stderr


def test_a_dated_rows_weekday_is_its_date(tmp_path):
    days = pd.date_range("2020-01-01", periods=1000)
    z = np.random.default_rng(1).normal(0, 0.02, 1000) * np.where(days.day_of_week >= 5, 0.5, 1)
    pd.DataFrame({"date": days, "close": 100 * np.exp(z.cumsum())}).to_csv(tmp_path / "d.csv", index=False)
    command("fit", tmp_path / "d.csv", "--out", tmp_path / "m.json")
    sizes = Model.load(tmp_path / "m.json").profile.weekdays
    assert max(sizes[5:]) < 0.7 * min(sizes[:5])


def test_long_bars_that_end_after_the_close_are_not_taken_for_a_wrong_exchange(folder, tmp_path):
    words = "fit", folder / "all.csv", "--bar", "4h", "--out", tmp_path / "m.json", "--exchange"
    assert "is closed" not in command(*words, "XNYS").stderr
    assert "is closed" in command(*words, "XTKS").stderr


def test_a_files_own_stamps_stay_and_known_at_is_the_candles_end(folder, candles):
    found = table(command("filter", candles("open_time"), "--model", folder / "model.json"))
    np.testing.assert_array_equal(nanoseconds(found.time) + 15 * MINUTE, STOCK.times[1:520])
    np.testing.assert_array_equal(nanoseconds(found.known_at), STOCK.times[1:520])
    assert table(command("filter", candles("time"), "--model", folder / "model.json")).known_at.isna().all()


@pytest.mark.parametrize("words", [("filter",), ("backtest", "--train", 80)])
def test_stamps_that_cannot_be_told_are_remarked_once_where_bars_are_made(candles, tmp_path, words):
    said = command(*words, candles("time"), "--bar", "1h", "--out", tmp_path / "out").output
    assert said.count("--stamps start or --stamps end") == 1
