from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_stream.monitoring import monitor as monitor_module
from regime_stream.monitoring import webhook as webhook_module
from regime_stream.monitoring.alerts import Alert, AlertRules
from regime_stream.monitoring.chats import Chat
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.reading import read_state
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.monitoring.webhook import Webhook
from tests.monitoring.samples import day, state, status, webhook
from tests.support.programs import free_port
from tests.support.waiting import until


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(Chat, "gap_seconds", 0.005)


def alerts_for(*messages, warmup=0, quiet=()):
    sent, before = [], None
    rules = AlertRules(sent.append, warmup)
    for index, reading in enumerate(map(read_state, messages)):
        rules.on_state(before, reading, index in quiet)
        before = reading
    return [(alert.previous, alert.regime) for alert in sent]


class Timeline:
    """Alert rules on a clock that the test moves."""

    def __init__(self):
        self.now, self.sent, self.before = 0, [], None
        self.rules = AlertRules(self.sent.append, 0, lambda: self.now)

    def see(self, chance, after):
        self.now += after
        reading = read_state(state(self.before.seq + 1 if self.before else 1, chance))
        self.rules.on_state(self.before, reading, False)
        self.rules.all_clears.release()
        self.before = reading


def alerting(*urls):
    return Monitor(MonitoringSettings(webhooks=urls, alert_warmup=0), Status())


def flip(monitor, symbol="USD"):
    monitor.state(state(1, 0.1, symbol))
    monitor.state(state(2, 0.9, symbol, price=1234.5, value_at_risk=0.04))


def test_each_change_alerts_once():
    messages = [state(seq, p) for seq, p in enumerate([0.1, 0.9, 0.95, 0.1, 0.2], start=1)]
    expected = [("calm", "turbulent"), ("turbulent", "calm")]
    assert alerts_for(*messages) == expected
    assert alerts_for(*messages, *messages) == expected


@given(st.lists(st.floats(0.35, 0.65), max_size=50))
def test_hovering_is_silent_even_if_the_label_follows_it(chances):
    assert alerts_for(*(state(seq, p) for seq, p in enumerate(chances, start=1))) == []


def test_a_change_without_a_margin_alerts_once_it_is_clear():
    assert alerts_for(state(1, 0.1), state(2, 0.55), state(3, 0.9)) == [("calm", "turbulent")]


def test_what_is_not_news_is_silent():
    assert alerts_for(state(50, 0.9)) == []
    assert alerts_for(state(1), state(2, 0.9, warmup=True), state(3, 0.9)) == []
    assert alerts_for(state(1), state(2, 0.9), state(3, 0.9), quiet=[1]) == []
    assert alerts_for(state(1), state(2, 0.9), state(11, 0.9), warmup=10) == []
    restarted_afresh = [state(500, 0.9), state(1, 0.1, time=day(501)), state(2, 0.9, time=day(502))]
    assert alerts_for(*restarted_afresh, warmup=10) == []
    assert alerts_for(state(1), state(2, 0.9, model="00000000")) == []


def test_a_change_just_after_a_restore_or_a_refit_is_news():
    assert alerts_for(state(50), state(51, 0.9), quiet=[0], warmup=10) == [("calm", "turbulent")]
    assert alerts_for(state(1), state(2, 0.9, model="00000000", since=day(2))) == [("calm", "turbulent")]


def test_an_outage_alerts_only_once_it_outlasts_a_restart():
    timeline = Timeline()
    for timeline.now, down in [(0, 1), (30, 1), (31, 0), (40, 1), (99, 1)]:
        timeline.rules.on_outages(["source a"] * down)
    assert timeline.sent == []
    for timeline.now, down in [(100, 1), (200, 1), (201, 0), (300, 0)]:
        timeline.rules.on_outages(["source a"] * down)
    assert [alert.kind for alert in timeline.sent] == ["down", "up"]


def test_a_symbol_that_flaps_for_hours_is_told_a_few_times_and_left_in_its_worse_regime():
    timeline = Timeline()
    for step in range(2000):
        timeline.see(0.9 if step % 2 else 0.1, after=10)
    assert (len(timeline.sent), timeline.sent[-1].regime) == (5, "turbulent")
    for _ in range(3):
        timeline.see(0.1, after=10)
    assert timeline.sent[-1].regime == "calm"
    assert sum(alert.changes for alert in timeline.sent) == 2000
    assert "after 1,994 other changes" in timeline.sent[-1].text


@given(st.lists(st.tuples(st.sampled_from([0.1, 0.9]), st.sampled_from([1, 20, 300, 4000])), max_size=60))
def test_bad_news_never_waits_and_good_news_comes_in_the_end(steps):
    timeline = Timeline()
    timeline.see(0.1, after=0)
    for chance, seconds in steps:
        timeline.see(chance, after=seconds)
        assert chance < 0.5 or timeline.sent[-1].regime == "turbulent"
    timeline.see(0.1, after=1)
    timeline.see(0.1, after=3600)
    assert [alert.regime for alert in timeline.sent] == ["turbulent", "calm"] * (len(timeline.sent) // 2)


def test_a_feed_that_keeps_going_stale_is_told_a_few_times():
    timeline = Timeline()
    for step in range(1001):
        timeline.now += 10
        timeline.rules.on_stale("USD", step % 2 == 0, None)
        timeline.rules.all_clears.release()
    assert [alert.kind for alert in timeline.sent] == ["stale", "resumed"] * 2 + ["stale"]


def test_names_cannot_mention_anyone_or_make_links():
    body = Chat("").body([Alert("stale", "<!channel> @everyone [a](http://b) *x*\n# y")])
    assert body["text"] == "&lt;!channel&gt; @everyone [a](http://b) *x*\\n# y"
    assert body["content"] == r"\<!channel\> \@everyone \[a\](http://b) \*x\*\\n\# y"
    assert (body["mrkdwn"], body["allowed_mentions"]) == (False, {"parse": []})


def test_a_burst_fits_one_chat_message_with_changes_first():
    body = Chat("").body([Alert("stale", f"S{n}_😀 is stale") for n in range(199)] + [Alert("change", "USD")])
    for text in (body["text"], body["content"]):
        lines = text.splitlines()
        assert len(text.encode("utf-16-le")) // 2 <= 2000
        assert (lines[0], lines[-1]) == ("USD", f"… and {201 - len(lines)} more")


async def test_changes_and_staleness_reach_every_webhook_before_the_exit(hurried):
    with webhook() as first, webhook() as second:
        async with alerting(first.url, second.url) as monitor:
            flip(monitor)
            monitor.status("JPY", status(True), quiet=True)
            for closed in (True, False):
                monitor.status("EUR", status(closed=closed))
            for stale in (True, True, False):
                monitor.status("USD", status(stale))
    assert first.alerts == second.alerts
    assert [alert["kind"] for alert in first.alerts] == ["change", "stale", "resumed"]
    assert first.alerts[0] == {
        "kind": "change",
        "text": "USD: calm → turbulent at 2020-01-03 00:00:00 UTC, after 2 days (probability 90%). Volatility 28.0% "
        "a year, from an average of 12.0%. Price 1,234.5. Last return +0.10%; 99% value at risk for the next 4.00%.",
        "symbol": "USD",
        "time": day(2),
        "from": "calm",
        "to": "turbulent",
        "probability": 0.9,
        "volatility": pytest.approx(0.28),
        "volatility_before": pytest.approx(0.12),
        "value_at_risk": 0.04,
    }


async def test_it_retries_and_obeys_retry_after(hurried, caplog):
    with webhook((500, {}), (429, {"Retry-After": "0.3"})) as hook:
        async with alerting(hook.url) as monitor:
            flip(monitor)
            await until(lambda: hook.alerts)
    assert len(hook.posts) == 3
    assert hook.posts[2][0] - hook.posts[1][0] >= 0.3
    assert "HTTP 429" in caplog.text
    assert "very-secret" not in caplog.text


@pytest.mark.parametrize("status", [404, 307])
async def test_a_refusal_or_a_redirect_is_final_and_later_alerts_still_go(hurried, caplog, status):
    with webhook() as elsewhere, webhook((status, {"Location": elsewhere.url})) as hook:
        async with alerting(hook.url) as monitor:
            flip(monitor)
            await until(lambda: "gave up" in caplog.text)
            flip(monitor, "JPY")
            await until(lambda: hook.alerts)
    assert ([alert["symbol"] for alert in hook.alerts], len(hook.posts), elsewhere.posts) == (["JPY"], 2, [])


async def test_an_unreachable_webhook_is_logged_without_its_url(monkeypatch, caplog):
    monkeypatch.setattr(monitor_module, "DRAIN_SECONDS", 0.01)
    async with alerting(f"http://127.0.0.1:{free_port()}/very-secret") as monitor:
        flip(monitor)
        await until(lambda: "will try again" in caplog.text)
    assert "1 alerts unsent" in caplog.text
    assert "very-secret" not in caplog.text


async def test_a_hung_webhook_holds_nothing_up(hurried):
    with webhook() as hook:
        hook.open.clear()
        async with alerting(hook.url) as monitor:
            flip(monitor)
            await until(lambda: hook.posts)
            flip(monitor, "JPY")
            assert (monitor.board.received, hook.alerts) == (4, [])
            hook.open.set()
            await until(lambda: len(hook.alerts) == 2)


def test_the_queue_is_bounded_and_counts_what_it_drops():
    outcomes = Counter()
    hook = Webhook("http://127.0.0.1/", 1, outcomes)
    for _ in range(webhook_module.MOST_WAITING + 5):
        hook.send(Alert("stale", "USD is stale"))
    assert (len(hook), outcomes["dropped"]) == (webhook_module.MOST_WAITING, 5)
