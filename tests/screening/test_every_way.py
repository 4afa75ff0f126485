"""Each kind of fault, at seeded random places, through each way in. The right value is that of sound data."""

import numpy as np
import pandas as pd
import pytest

from regime_stream import RegimeFilter
from tests.screening.ways import (
    MODEL,
    WAYS,
    day,
    file,
    halted,
    long_messages,
    market,
    messages,
    restarts,
    scaled,
    table,
    tracker,
)

each_way = pytest.mark.parametrize("way", WAYS, ids=lambda way: way.__name__)


def trials(count=3):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        yield market(seed), int(rng.integers(40, 380)), rng


def sound(bars):
    """The chance of turbulence, from the bare filter."""
    z, dt = np.log(bars.close).diff()[1:], bars.index.to_series().diff()[1:] / pd.Timedelta(days=365.25)
    return pd.Series(RegimeFilter(MODEL, screen=False).run(z, dt).probabilities[:, 1], z.index)


def assert_agrees(found, bars, rows=slice(None)):
    expected = sound(bars)[rows]
    np.testing.assert_allclose(found.p_turbulent[expected.index], expected, atol=1e-6)


def assert_adds_up(found, bars):
    total = (found.log_return + found.correction).sum()
    assert total == pytest.approx(np.log(bars.close.iloc[-1] / bars.close.iloc[0]))


@each_way
def test_sound_data_draws_no_word(way):
    found, said = way(bars := market())
    assert_agrees(found, bars)
    assert not found.correction.any() and "spike" not in said and "trades" not in said


@each_way
def test_a_spike_is_published_and_then_undone(way):
    for bars, row, rng in trials():
        wrong = scaled(bars, row, rng.choice([0.01, 0.1, 0.7, 1.3, 10]))
        found, said = way(wrong)
        assert_agrees(found, wrong[: row + 1])
        assert_agrees(found, bars.drop(bars.index[row]))
        assert_adds_up(found, bars)
        assert said.count(f"the price at {day(bars, row)} is a spike: it moves") == 1


@pytest.mark.parametrize("way", [file, tracker, long_messages, restarts], ids=lambda way: way.__name__)
def test_a_spike_anywhere_in_a_bar_leaves_the_later_bars_as_they_would_have_been(way):
    bars = market(rows=240)
    for row in (120, 121, 122):
        found, said = way(scaled(bars, row, 1.3), bar="3d")
        expected = way(bars.drop(bars.index[row]), bar="3d")[0]
        later = expected.index[expected.index > bars.index[row]]
        np.testing.assert_allclose(found.p_turbulent[later], expected.p_turbulent[later], atol=1e-9)
        assert (found.log_return + found.correction).sum() == pytest.approx(expected.log_return.sum())
        assert "is a spike" in said


@each_way
def test_a_spike_that_the_user_keeps_stands(way):
    for bars, row, _ in trials(1):
        found, said = way(wrong := scaled(bars, row, 1.3), spikes="keep")
        assert_agrees(found, wrong)
        assert "is a spike" in said


@each_way
def test_a_fall_that_stays_is_published_whole_and_named_if_it_is_like_a_split(way):
    for bars, row, rng in trials():
        ratio = rng.choice([2, 4, 10])
        found, said = way(fallen := scaled(bars, slice(row, None), 1 / ratio))
        assert_agrees(found, fallen)
        assert found.regime[bars.index[row]] == "turbulent"
        assert f"--split X={day(bars, row)}:{ratio}" in said


@each_way
def test_a_declared_split_is_taken_out_once(way):
    for bars, row, rng in trials(2):
        ratio = rng.choice([0.1, 1.5, 4])
        for given in (scaled(bars, slice(row), ratio), bars):
            found, said = way(given, split=f"X={day(bars, row)}:{ratio}")
            assert_agrees(found, bars)
            assert ("nothing was adjusted" if given is bars else "is taken out of the return") in said


@pytest.mark.parametrize("volume", [0, np.nan, 1000])
@each_way
def test_a_halt_is_missing_and_not_calm(way, volume):
    for bars, row, _ in trials(1 if volume else 2):
        found, said = way(halted(bars, rows := slice(row, row + 30), volume))
        assert_agrees(found, bars.drop(bars.index[rows]))
        assert_adds_up(found, bars)
        assert f"no trades from {day(bars, row)}" in said
        published = len(found.index.intersection(bars.index[rows]))
        assert published == 0 if volume == 0 and way is not tracker else published < 10


@each_way
def test_weekends_that_were_filled_forward_are_missing(way):
    bars = market()
    weekdays = bars[bars.index.day_of_week < 5]
    found, said = way(weekdays.reindex(bars.index).ffill())
    assert_agrees(found, weekdays)
    assert len(found) == len(weekdays) - 1 and said.count("no trades") == 1


@each_way
def test_a_row_from_the_future_costs_only_itself(way):
    for bars, row, _ in trials(2):
        wrong = bars.rename({bars.index[row]: pd.Timestamp("2205-03-01")})
        found, said = way(wrong)
        assert_agrees(found, bars.drop(bars.index[row]))
        assert len(found) == len(bars) - 2 and "2205-03-01" in said


@pytest.mark.parametrize("way", WAYS[2:], ids=lambda way: way.__name__)
def test_a_tick_years_too_late_is_undone_when_the_series_goes_on(way):
    for bars, row, _ in trials(2):
        found, said = way(bars.rename({bars.index[row]: pd.Timestamp("2021-03-01")}))
        assert_agrees(found, bars.drop(bars.index[row]))
        assert_adds_up(found, bars)
        assert "2021-03-01 had a wrong date" in said


@pytest.mark.parametrize("way", [file, table])
def test_the_gap_between_two_contracts_is_no_return(way):
    for bars, row, rng in trials():
        rolled = scaled(bars, slice(row, None), rng.uniform(0.9, 1.1))
        contracts = np.where(np.arange(len(bars)) < row, "CLH15", "CLM15")
        found, said = way(rolled.assign(symbol="X", contract=contracts))
        expected = np.log(bars.close).diff()[1:].drop(bars.index[row])
        np.testing.assert_allclose(found.log_return, expected, atol=1e-12)
        assert f"the contract rolls at {day(bars, row)}" in said


@pytest.mark.parametrize("way", [table, tracker, messages])
def test_an_outage_that_the_clock_cuts_short_is_named_and_a_weekend_is_not(way):
    for gone, named in ((slice(30, 32), False), (slice(33, 36), True)):
        bars = scaled(market(rows=60), slice(gone.stop, None), 0.95)
        said = way(bars.drop(bars.index[gone]), max_gap="12h")[1]
        assert ("spans 4 days without data" in said, "without data" in said) == (named, named)


def test_no_result_depends_on_a_later_row():
    bars = halted(scaled(market(), 100, 1.3), slice(150, 170), np.nan)
    whole = messages(bars)[0]
    for end in (100, 101, 102, 153, 171):
        start = table(bars[:end])[0]
        np.testing.assert_allclose(start.p_turbulent, whole.p_turbulent[: len(start)], atol=1e-12)
        assert start.index[-1] == whole.index[whole.index < bars.index[end]][-1]


def test_hindsight_smooths_without_the_spike():
    bars = market()
    found, expected = (table(b, hindsight=True)[0] for b in (scaled(bars, 99, 2), bars.drop(bars.index[99])))
    np.testing.assert_allclose(found.hindsight_p_calm[expected.index], expected.hindsight_p_calm, atol=1e-9)
