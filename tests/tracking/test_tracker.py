import math
import tracemalloc
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest

from regime_connectors.records import Observation
from regime_stream import DataError, Model, RegimeFilter
from regime_stream.durations import DAY
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.tracker import SymbolTracker
from tests.tracking.cases import FRIDAY, HOUR, MINUTE, MODEL, YEAR, bodies, daily, series

RETURNS = MODEL.simulate(np.full(1500, DAY / YEAR), seed=3).z.tolist()
RUNGS = Model(
    5 * (np.ones((4, 4)) - 4 * np.eye(4)),
    [0, 0, 0, 0],
    [0.4, 0.25, 0.12, 0.08],
    states=list("abcd"),
    regimes=["turbulent", "turbulent", "calm", "calm"],
    step=DAY / YEAR,
)
SAMPLE = Path(__file__).parents[1] / "data" / "tracker-format-1.bin"


def price(minute, value, identity=None):
    return Observation("X", FRIDAY + int(minute * MINUTE), value, "price", identity)


def test_messages_carry_the_librarys_numbers():
    states = bodies(daily(SymbolTracker("X", MODEL), RETURNS[:50]))
    live = RegimeFilter(MODEL)
    path = live.run(RETURNS[:50], DAY / YEAR)
    for field in ("probabilities", "drift", "volatility", "log_density"):
        assert [state[field] for state in states] == getattr(path, field).tolist()
    assert [state["seq"] for state in states] == list(range(1, 51))
    first = {"schema": 1, "symbol": "X", "time": "2024-01-05T00:00:00Z", "since": "2024-01-05T00:00:00Z"}
    first |= {"log_return": RETURNS[0], "states": ["calm", "turbulent"], "model": MODEL.id}
    assert states[0].items() >= first.items()
    assert "price" not in states[0]
    assert states[-1]["value_at_risk"] == pytest.approx(-live.forecast(DAY / YEAR).quantile(0.01), rel=1e-4)


@pytest.mark.parametrize("odds", [1, 4, 20])
def test_the_regime_changes_only_at_the_odds(odds):
    outcomes = daily(SymbolTracker("X", RUNGS, TrackerSettings(switch_odds=odds)), RETURNS)
    states, changes = bodies(outcomes), []
    regime, since = states[0]["regime"], states[0]["time"]
    for state in states:
        chances = {"calm": sum(state["probabilities"][2:]), "turbulent": sum(state["probabilities"][:2])}
        other = "calm" if regime == "turbulent" else "turbulent"
        if chances[other] >= odds * chances[regime]:
            changes.append(state | {"from": regime, "to": other})
            regime, since = other, state["time"]
        assert (state["regime"], state["since"]) == (regime, since)
        assert list(state["regimes"].items()) == list(chances.items())
    assert bodies(outcomes, "change") == changes != []


@pytest.mark.parametrize(
    ("observation", "cause"),
    [
        (price(2, 0.0), "bad_value"),
        (price(2, -1.0), "bad_value"),
        (price(2, math.inf), "bad_value"),
        (price(0.5, 100.0), "late"),
        (price(1, 101.0, 8), "repeat"),
        (price(0, 100.0, "first"), "repeat"),
        (price(3, 101.0, 8), "repeat"),
        (price(60, 100.0, 9), "future"),
        (Observation("X", FRIDAY + 2 * MINUTE, 0.01, "log_return"), "wrong_kind"),
    ],
)
def test_a_refused_observation_leaves_no_trace(observation, cause):
    tracker = SymbolTracker("X", MODEL)
    tracker.add(price(0, 100.0, "first"))
    tracker.add(price(1, 101.0, 8))
    before = tracker.snapshot()
    assert tracker.add(observation, now=FRIDAY + MINUTE).cause == cause
    assert tracker.snapshot() == before


def test_an_old_id_in_an_unbroken_run_is_a_repeat_and_ids_may_start_again():
    tracker = SymbolTracker("X", MODEL)
    for i in range(100):
        tracker.add(price(i, 100.0 + i % 2, i))
    assert tracker.add(price(3, 101.0, 3)).cause == "repeat"
    assert tracker.add(price(100, 100.0, 3)).state.seq == 100


def test_equal_log_returns_at_one_time_are_told_apart_by_their_ids():
    for ids, total in (([None, None], 0.01), ([1, 2], 0.011), ([1, 1], 0.01)):
        tracker = SymbolTracker("X", MODEL)
        for identity in ids:
            tracker.add(Observation("X", FRIDAY, 0.001, "log_return", identity))
        assert daily(tracker, [0.01], first=1)[0].state.log_return == pytest.approx(total)


def test_a_timer_closes_the_bar_that_a_later_tick_would():
    timed, untouched = (SymbolTracker("X", MODEL.replace(bar="5min")) for _ in range(2))
    for tracker in (timed, untouched):
        assert [tracker.add(price(minute, 100 + minute / 100)) for minute in (1, 5, 6, 9)] == [None] * 4
    assert timed.intake.bars.open_end == FRIDAY + 10 * MINUTE
    update = timed.close_bar()
    assert (update.state.time, update.state.price) == ("2024-01-05T00:10:00Z", 100.09)
    assert update == untouched.add(price(31, 100.0))
    assert timed.close_bar() is None
    assert timed.add(price(9.5, 100.0)).cause == "late"
    assert timed.add(price(31, 100.0)) is None
    assert timed.close_bar() == untouched.close_bar()


@pytest.mark.parametrize("state", [0, 1])
def test_nights_and_weekends_are_no_change_of_regime(state):
    """Each night moves the price as much as two hours of trading do."""
    model = Model([[-200, 200], [200, -200]], [0, 0], [0.2, 0.6], states=MODEL.states)
    days = np.busday_offset("2024-01-08", np.arange(60)).astype("datetime64[ns]").astype(np.int64)
    times = (days[:, None] + 14 * HOUR + 5 * MINUTE * np.arange(78)).ravel()
    nights = np.diff(times) > HOUR
    z = np.random.default_rng(1).normal(
        0, model.sigma[state] * np.sqrt(np.where(nights, 2 * HOUR, 5 * MINUTE) / YEAR)
    )
    ticks = series(times, np.exp(np.cumsum(np.append(0, z))))

    def mornings(max_gap):
        """How often the label is wrong after a night, and the chance then given to the true regime."""
        track = SymbolTracker("X", model.replace(max_gap=max_gap)).extend(ticks)
        return np.mean(track.regime[nights] != state), track.chances[nights, state].mean()

    wrong, chance = mornings("2h")
    assert wrong < 0.04 and chance > 0.9
    # Too short a night looks turbulent, and too long a one calm.
    assert mornings(None if state else "5min")[1] < chance - 0.25


@pytest.mark.parametrize(
    ("new", "order"),
    [
        (MODEL.replace(sigma=[0.12, 0.3]), [0, 1]),
        (Model([[-6, 6], [3, -3]], [0, 0], [0.3, 0.1], states=["turbulent", "calm"]), [1, 0]),
        (Model([[-6, 6], [3, -3]], [0, 0], [0.3, 0.1]), [1, 0]),
        (RUNGS, [2, 1]),
    ],
)
@pytest.mark.parametrize("last", [0.0, 0.04])
def test_a_new_model_takes_the_posterior_over_and_raises_no_change(new, order, last):
    tracker = SymbolTracker("X", MODEL)
    before = daily(tracker, [0.001] * 30 + [last])[-1].state
    restored = SymbolTracker.restore(tracker.snapshot(), new)
    tracker.swap_model(new)
    assert restored.snapshot() == tracker.snapshot()
    update = tracker.add(Observation("X", FRIDAY + 30 * DAY + MINUTE, 0.0002, "log_return"))
    after = update.state
    assert [after.probabilities[i] for i in order] == pytest.approx(before.probabilities, abs=0.05)
    assert (update.changed_from, after.since, after.seq, after.model) == (None, before.since, 32, new.id)
    assert list(after.regimes).index(after.regime) == list(before.regimes).index(before.regime)


def test_a_new_bar_loses_no_move():
    tracker = SymbolTracker("X", MODEL.replace(bar="5min"))
    for minute, value in ((5, 100.0), (7, 100.1)):
        tracker.add(price(minute, value))
    tracker.swap_model(MODEL)
    assert tracker.add(price(8, 100.2)).state.log_return == pytest.approx(math.log(1.002))


def test_a_snapshot_of_format_1_still_restores():
    model = MODEL.replace(bar="5min")
    fresh = SymbolTracker("X", model)
    for minute in range(23):
        fresh.add(price(minute, 100 + minute % 3 / 10, minute))
    restored = SymbolTracker.restore(SAMPLE.read_bytes(), model)
    assert restored.add(price(22, 100.1, 22)).cause == "repeat"
    found, expected = bodies(tracker.close_bar() for tracker in (restored, fresh))
    assert found["probabilities"] == pytest.approx(expected["probabilities"], abs=1e-9)
    for field in ("time", "seq", "since", "regime", "price"):
        assert found[field] == expected[field]


def test_a_damaged_or_newer_snapshot_is_refused():
    data = SymbolTracker("X", MODEL).snapshot()
    for damaged in (b"", data[:-1], data[:20] + bytes([data[20] ^ 1]) + data[21:]):
        with pytest.raises(DataError, match="damaged"):
            SymbolTracker.restore(damaged, MODEL)
    newer = b"\x63" + data[1:-4]
    with pytest.raises(DataError, match="upgrade"):
        SymbolTracker.restore(newer + crc32(newer).to_bytes(4), MODEL)


def test_memory_does_not_grow_with_the_ticks():
    tracker = SymbolTracker("X", MODEL.replace(bar="1d"))
    tracemalloc.start()
    for i in range(20_000):
        tracker.add(price(1 + i // 5000, 100.0, f"trade-{i}"))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 100_000
