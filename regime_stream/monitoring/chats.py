"""What a post looks like to each kind of receiver. A name never becomes markup, a mention or a link."""

import re
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import msgspec

from regime_stream.monitoring.alerts import Alert
from regime_stream.monitoring.logs import printable_line
from regime_stream.monitoring.settings import is_telegram

_LONGEST_LINE = 400
_MOST_TELEGRAM_ENTITIES = 100
# Words and numbers in which Telegram finds nothing to link.
_INERT_WORD = re.compile(r"[\w:,;()%→…+-]*\.?|[(+-]?[\d,]+\.\d+(e[+-]\d+)?[%,;).]*")


class Chat:
    """Slack reads `text`, Discord `content`, and programs `alerts`."""

    # Slack takes one post a second, and Discord 2,000 characters.
    gap_seconds = 1.0
    longest_text = 1900

    def __init__(self, url: str) -> None:
        self.url = url

    def room_for(self, alerts: Sequence[Alert]) -> int:
        """How many of these one post can take with no change of regime left out of its text."""
        room = self.longest_text
        for count, alert in enumerate(alerts):
            if not _is_routine(alert):
                line = _line(alert.headline)
                room -= max(_units(_for_slack(line)), _units(_for_discord(line))) + 1
            if room < 0:
                return max(count, 1)
        return len(alerts)

    def body(self, alerts: Sequence[Alert]) -> dict[str, Any]:
        return {
            "text": self._text(alerts, _for_slack),
            "mrkdwn": False,
            "unfurl_links": False,
            "content": self._text(alerts, _for_discord),
            "allowed_mentions": {"parse": []},
            "alerts": alerts,
        }

    def read_refusal(self, status: int, reply: bytes) -> tuple[float, str]:
        """The seconds that the reply's body asks us to wait, and advice that quotes none of its text."""
        return 0.0, ""

    def _text(self, alerts: Sequence[Alert], escape: Callable[[str], str]) -> str:
        # When a whole feed goes stale, its lines must not crowd out a change of regime.
        alerts = sorted(alerts, key=_is_routine)
        whole = "\n".join(escape(_line(alert.text)) for alert in alerts)
        if _units(whole) <= self.longest_text:
            return whole
        text = ""
        for shown, alert in enumerate(alerts):
            longer = f"{text}{escape(_line(alert.headline))}\n"
            if _units(longer) > self.longest_text:
                return f"{text}… and {len(alerts) - shown} more"
            text = longer
        return text.rstrip("\n")


class _TelegramAdvice(msgspec.Struct):
    """The Bot API's ResponseParameters."""

    retry_after: float = 0.0
    migrate_to_chat_id: int | None = None


class _TelegramRefusal(msgspec.Struct):
    """The body of a failed call."""

    parameters: _TelegramAdvice = msgspec.field(default_factory=_TelegramAdvice)


class TelegramChat(Chat):
    """The Bot API's sendMessage. With no `parse_mode`, nothing in the text is markup."""

    # A group takes 20 messages a minute, of 4,096 characters.
    gap_seconds = 3.0
    longest_text = 4000

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        super().__init__(parts._replace(query="").geturl())
        self._target = {key: value for key, value in parse_qsl(parts.query) if key != "parse_mode"}

    def body(self, alerts: Sequence[Alert]) -> dict[str, Any]:
        text = self._text(alerts, str)
        # Telegram links @names, /commands and addresses even in plain text, though never within code.
        code = [word.span() for word in re.finditer(r"\S+", text) if not _INERT_WORD.fullmatch(word[0])]
        entities = [
            {"type": "code", "offset": _units(text[:start]), "length": _units(text[start:end])}
            for start, end in (code if len(code) <= _MOST_TELEGRAM_ENTITIES else [(0, len(text))])
        ]
        return self._target | {
            "text": text,
            "entities": entities,
            "link_preview_options": {"is_disabled": True},
        }

    def read_refusal(self, status: int, reply: bytes) -> tuple[float, str]:
        try:
            advice = msgspec.json.decode(reply, type=_TelegramRefusal).parameters
        except (ValueError, msgspec.DecodeError, RecursionError):
            advice = _TelegramAdvice()
        if advice.migrate_to_chat_id:
            return 0.0, f"the group's chat_id is now {advice.migrate_to_chat_id}"
        if status in (400, 403):
            return 0.0, "check the chat_id, and that the bot may write there"
        return advice.retry_after, "check the bot's token" if status in (401, 404) else ""


def chat_at(url: str) -> Chat:
    return TelegramChat(url) if is_telegram(url) else Chat(url)


def _is_routine(alert: Alert) -> bool:
    return alert.kind in ("stale", "resumed")


def _line(text: str) -> str:
    return printable_line(text)[:_LONGEST_LINE]


def _units(text: str) -> int:
    """The length in UTF-16, by which all three count."""
    return len(text.encode("utf-16-le")) // 2


def _for_slack(line: str) -> str:
    return line.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _for_discord(line: str) -> str:
    return re.sub(r"[\\*_~`|<>\[\]#@]|^-", r"\\\g<0>", line)
