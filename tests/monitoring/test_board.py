import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from regime_stream.charts.curves import market_panels
from regime_stream.charts.packing import chart_data
from regime_stream.monitoring import board, inbox, terminal
from regime_stream.monitoring.inbox import Inbox
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.push import PageFeed
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from tests.monitoring.samples import day, state


def watcher():
    status = Status()
    monitor = Monitor(MonitoringSettings(port=0), status)
    return Inbox(monitor, status, "regime").take, monitor.board, status


def test_changes_are_listed_and_stay_news_for_five_returns():
    take, seen, _ = watcher()
    news = []
    for seq in range(1, 10):
        time = (datetime.now(UTC) + timedelta(hours=seq - 9)).isoformat()
        take("regime/USD/state", state(seq, 0.9 if seq >= 3 else 0.1, time=time, dt=1 / 365))
        news.append(seen.markets["USD"].just_changed)
    assert [(c.before.regime, c.after.regime, c.after.seq) for c in seen.changes["USD"]] == [
        ("calm", "turbulent", 3)
    ]
    assert news == [False] * 2 + [True] * 5 + [False] * 2


def test_a_replayed_change_is_not_new():
    take, seen, _ = watcher()
    take("regime/USD/state", state(1, dt=1 / 365))
    assert take("regime/USD/state", state(2, 0.9, dt=1 / 365))
    assert not seen.markets["USD"].just_changed


@given(st.lists(st.sampled_from([0.1, 0.9]), min_size=2, max_size=20), st.data())
def test_repeats_after_a_crash_leave_no_trace(chances, data):
    messages = [state(seq, chance) for seq, chance in enumerate(chances, start=1)]
    crash = data.draw(st.integers(1, len(messages)))
    resume = data.draw(st.integers(0, crash))
    outcomes = []
    for stream in (messages, messages[:crash] + messages[resume:]):
        take, seen, _ = watcher()
        for message in stream:
            take("regime/USD/state", message)
        curves = seen.markets["USD"].history.curves()
        outcomes.append(
            (list(curves.times), list(curves.regime), [c.after.seq for c in seen.changes.get("USD", ())])
        )
    assert outcomes[0] == outcomes[1]


def test_a_message_from_the_far_future_does_not_freeze_its_symbol():
    take, seen, _ = watcher()
    take("regime/USD/state", state(1, time="9000-01-01T00:00:00Z").replace(b'"seq": 1', b'"seq": 999999'))
    take("regime/USD/state", state(2))
    assert seen.markets["USD"].latest.seq == 2


def test_a_model_that_renames_the_regime_makes_no_change():
    take, seen, _ = watcher()
    take("regime/USD/state", state(1))
    take("regime/USD/state", state(2, states=["low", "high"], regime="low", model="00000000"))
    assert not seen.changes
    assert seen.markets["USD"].history.curves().regimes == ("low", "high")


def test_history_is_bounded_for_each_symbol_and_in_all(monkeypatch):
    monkeypatch.setattr(board, "HISTORY_BYTES_EACH", 4600)
    monkeypatch.setattr(board, "HISTORY_BYTES", 18_400)
    take, seen, _ = watcher()
    for symbol in "ABCDEFGHIJ":
        for seq in range(1, 150):
            take(f"regime/{symbol}/state", state(seq, symbol=symbol))
        times = [market.history.curves().times / 1000 for market in seen.markets.values()]
        assert 30 <= len(times[0]) <= 100
        assert sum(map(len, times)) <= 400
        assert times[0][-1] == seen.markets["A"].latest.time.timestamp()


@pytest.mark.parametrize(
    ("topic", "payload"),
    [
        *(("regime/USD/state", body) for body in (b"{", b"[]", b"null", b"\xff", b"{}")),
        *(
            ("regime/USD/state", state(2, **change))
            for change in (
                {"schema": 2},
                {"symbol": "JPY"},
                {"probabilities": [1.0]},
                {"probabilities": [-1, 2]},
                {"drift": float("nan")},
                {"drift": 1e300},
                {"regime": "other"},
                {"regimes": {"other": 1}},
                {"time": "yesterday"},
                {"time": "0001-01-01T00:00:00+23:00"},
                {"extra": "x" * 70_000},
            )
        ),
        ("regime/USD/state", state(2)[:-1] + b', "extra": "\xff"}'),
        ("regime/USD/state", b'{"extra":' + b"[" * 30_000),
        ("regime/USD/status", b'{"stale": "yes"}'),
        ("regime/%FF/status", b'{"stale": true}'),
        ("regime/_service/%FF", b'{"online": false}'),
        ("regime/_service/a", b"1"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_malformed_message_is_counted_and_changes_nothing(topic, payload):
    take, seen, status = watcher()
    take("regime/USD/state", state(1))
    take(topic, payload)
    assert status.rejects["malformed"] == 1
    assert (seen.markets["USD"].payload, len(seen.markets), seen.conditions, seen.services) == (
        state(1),
        1,
        {},
        {},
    )


_ANY = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.sampled_from([day(3), "calm"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["calm", "x"]), inner),
    max_leaves=3,
)


@settings(max_examples=150)
@given(
    st.sampled_from([*json.loads(state(1)), "price", "dt", "log_density", "regimes", "scale", "drift_error"]),
    _ANY,
)
def test_whatever_is_taken_can_be_shown(field, value):
    take, seen, status = watcher()
    take("regime/USD/state", state(1))
    take("regime/USD/state", json.dumps(json.loads(state(2)) | {field: value}).encode())
    assert seen.received + status.rejects["malformed"] == 2
    console = Console(width=200)
    with console.capture() as shown:
        console.print(terminal.table(seen, list(seen.markets.values()), 200, bars=True))
    assert "USD" in shown.get()
    assert json.loads(PageFeed(seen, list)._whole_frame())["rows"][0][0] == "USD"
    curves = seen.markets["USD"].history.curves()
    assert len(json.loads(json.dumps(chart_data(curves, market_panels(curves))))["panels"]) == 5


def test_symbols_are_limited_and_an_empty_message_frees_a_place(monkeypatch):
    monkeypatch.setattr(inbox, "MOST_SYMBOLS", 2)
    take, seen, status = watcher()
    for symbol in "ABC":
        take(f"regime/{symbol}/state", state(1, symbol=symbol))
    assert (list(seen.markets), status.rejects["too_many"]) == (["A", "B"], 1)
    take("regime/A/state", b"")
    take("regime/C%2FD/state", state(1, symbol="C/D"))
    assert list(seen.markets) == ["B", "C/D"]
