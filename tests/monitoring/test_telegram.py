"""Alerts to a mock of the Bot API's sendMessage."""

import logging
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.errors import InputError
from regime_stream.monitoring import monitor as monitor_module
from regime_stream.monitoring.alerts import Alert
from regime_stream.monitoring.chats import TelegramChat
from regime_stream.monitoring.settings import MonitoringSettings
from tests.monitoring.samples import webhook
from tests.monitoring.test_alerts import alerting, flip
from tests.support.programs import free_port
from tests.support.waiting import until

SECRET = "12345:not-a-real-token"
PATH = f"/bot{SECRET}/sendMessage"
NAMES = ["<b>x</b>", "*a*_[b](tg://user?id=1)", "@everyone", "/start", "😀 a.example", "#tag", "$SPX", "`"]


@pytest.fixture(autouse=True)
def hurried(monkeypatch, caplog):
    monkeypatch.setattr(TelegramChat, "gap_seconds", 0.005)
    for logger in ("regime_stream", None):
        caplog.set_level(logging.DEBUG, logger)
    yield
    assert not any("real-token" in record.getMessage() for record in caplog.get_records("call"))


def address(port):
    return f"http://127.0.0.1:{port}{PATH}?chat_id=-100&message_thread_id=7&parse_mode=HTML"


def outside_code(body):
    """The text in which Telegram would look for links, mentions and commands, once its limits are checked."""
    units = bytearray(body["text"].encode("utf-16-le"))
    assert 0 < len(units) // 2 <= 4096 and len(body["entities"]) <= 100 and "parse_mode" not in body
    for entity in reversed(body["entities"]):
        assert entity["type"] == "code"
        del units[2 * entity["offset"] : 2 * (entity["offset"] + entity["length"])]
    return units.decode("utf-16-le")


async def test_names_arrive_as_they_are_and_link_to_nothing():
    with webhook() as bot:
        async with alerting(address(bot.server_port)) as monitor:
            for name in NAMES:
                flip(monitor, name)
    [(_, body)] = bot.posts
    assert (bot.paths, body["chat_id"], body["message_thread_id"]) == ([PATH], "-100", "7")
    assert [line.partition(": calm → turbulent")[0] for line in body["text"].splitlines()] == NAMES
    assert outside_code(body).count("Volatility 28.0% a year, from an average of 12.0%.") == len(NAMES)
    assert not re.search(r"[@/#$<]|example", outside_code(body))


@given(st.lists(st.text("a😀@/#$. \n\u202e", max_size=300), min_size=1, max_size=60))
def test_any_names_keep_to_the_limits(names):
    body = TelegramChat(address(1)).body([Alert("stale", f"{name} is stale") for name in names])
    assert not re.search(r"[@/#$\u202e]|a\.a", outside_code(body))


async def test_a_burst_is_split_so_that_no_change_is_left_out():
    symbols = [f"S{n}/USD" for n in range(300)]
    with webhook() as bot:
        async with alerting(address(bot.server_port)) as monitor:
            for symbol in symbols:
                flip(monitor, symbol)
    assert all("/" not in outside_code(body) for _, body in bot.posts)
    assert [line.partition(":")[0] for _, body in bot.posts for line in body["text"].splitlines()] == symbols


async def test_it_waits_as_long_as_the_reply_asks():
    with webhook((429, {}, {"ok": False, "error_code": 429, "parameters": {"retry_after": 0.3}})) as bot:
        async with alerting(address(bot.server_port)) as monitor:
            flip(monitor)
    (first, body), (second, again) = bot.posts
    assert second - first >= 0.3 and again == body


@pytest.mark.parametrize(
    ("status", "more", "advice"),
    [
        (401, {}, "check the bot's token"),
        (403, {}, "check the chat_id"),
        (400, {"parameters": {"migrate_to_chat_id": -1002}}, "chat_id is now -1002"),
    ],
)
async def test_a_refusal_is_explained_without_the_token(caplog, status, more, advice):
    with webhook((status, {}, {"ok": False, "description": f"at {PATH}"} | more)) as bot:
        async with alerting(address(bot.server_port)) as monitor:
            flip(monitor)
    assert advice in caplog.text and len(bot.posts) == 1


async def test_an_unreachable_server_is_logged_without_the_token(monkeypatch, caplog):
    monkeypatch.setattr(monitor_module, "DRAIN_SECONDS", 0.01)
    async with alerting(address(free_port())) as monitor:
        flip(monitor)
        await until(lambda: "will try again" in caplog.text)


def test_an_address_without_a_chat_is_refused_at_the_start():
    with pytest.raises(InputError, match="chat_id=<chat>") as refusal:
        MonitoringSettings(webhooks=(f"http://127.0.0.1{PATH}",))
    assert SECRET not in str(refusal.value)
