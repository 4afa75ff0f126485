"""Delivery of alerts to one webhook. Its URL is a secret, so logs give only its number and host."""

import asyncio
import logging
import re
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import msgspec

from regime_connectors.backoff import Backoff
from regime_stream.monitoring.alerts import Alert
from regime_stream.monitoring.logs import printable_line

MOST_WAITING = 2000
MOST_IN_A_POST = 200
ATTEMPTS = 12
# Slack takes one post a second, and Discord 2,000 characters.
POST_GAP_SECONDS = 1.0
LONGEST_TEXT = 1900

_LONGEST_LINE = 200
_LONGEST_RETRY_AFTER = 600.0
_TIMEOUT = aiohttp.ClientTimeout(total=10)

log = logging.getLogger(__name__)


class Webhook:
    """`outcomes` counts alerts as sent, failed or dropped."""

    def __init__(self, url: str, number: int, outcomes: Counter[str]) -> None:
        self._url = url
        self._name = f"webhook {number} ({urlsplit(url).hostname})"
        self._outcomes = outcomes
        self._waiting: deque[Alert] = deque(maxlen=MOST_WAITING)
        self._posting: Sequence[Alert] = ()
        self._wanted = asyncio.Event()
        self._idle = asyncio.Event()
        self._idle.set()

    def __len__(self) -> int:
        return len(self._waiting) + len(self._posting)

    def send(self, alert: Alert) -> None:
        """Returns at once. A full queue loses its oldest alert."""
        if len(self._waiting) == MOST_WAITING:
            self._outcomes["dropped"] += 1
        self._waiting.append(alert)
        self._idle.clear()
        self._wanted.set()

    async def drain(self, patience: float) -> None:
        try:
            await asyncio.wait_for(self._idle.wait(), patience)
        except TimeoutError:
            log.warning("%s: stopping with %d alerts unsent", self._name, len(self))

    async def run(self) -> None:
        async with aiohttp.ClientSession(timeout=_TIMEOUT, trust_env=True) as session:
            while await self._wanted.wait():
                count = min(len(self._waiting), MOST_IN_A_POST)
                self._posting = [self._waiting.popleft() for _ in range(count)]
                sent = await self._deliver(session, msgspec.json.encode(post_body(self._posting)))
                self._outcomes["sent" if sent else "failed"] += count
                self._posting = ()
                if not self._waiting:
                    self._wanted.clear()
                    self._idle.set()
                await asyncio.sleep(POST_GAP_SECONDS)

    async def _deliver(self, session: aiohttp.ClientSession, body: bytes) -> bool:
        backoff = Backoff(first=POST_GAP_SECONDS, longest=60.0)
        headers = {"Content-Type": "application/json"}
        for attempt in range(1, ATTEMPTS + 1):
            pause = 0.0
            try:
                async with session.post(
                    self._url, data=body, headers=headers, allow_redirects=False
                ) as reply:
                    if 200 <= reply.status < 300:
                        return True
                    cause = f"HTTP {reply.status}"
                    if reply.status < 500 and reply.status not in (408, 429):
                        break
                    pause = _retry_after(reply.headers.get("Retry-After", ""))
            except (aiohttp.ClientError, OSError, ValueError) as error:
                cause = type(error).__name__  # its text may hold the URL
            if attempt < ATTEMPTS:
                log.warning("%s: %s; will try again", self._name, cause)
                await backoff.wait(pause)
        log.error("%s: %s; gave up on %d alerts", self._name, cause, len(self._posting))
        return False


def post_body(alerts: Sequence[Alert]) -> dict[str, Any]:
    """Slack reads `text`, Discord `content`, and programs `alerts`. A name never becomes markup."""
    # When a whole feed goes stale, its lines must not crowd out a change of regime.
    urgent_first = sorted(alerts, key=lambda alert: alert.kind in ("stale", "resumed"))
    lines = [printable_line(alert.text)[:_LONGEST_LINE] for alert in urgent_first]
    return {
        "text": _fit(lines, _for_slack),
        "mrkdwn": False,
        "unfurl_links": False,
        "content": _fit(lines, _for_discord),
        "allowed_mentions": {"parse": []},
        "alerts": alerts,
    }


def _for_slack(line: str) -> str:
    return line.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _for_discord(line: str) -> str:
    return re.sub(r"[\\*_~`|<>\[\]#@]|^-", r"\\\g<0>", line)


def _fit(lines: list[str], escape: Callable[[str], str]) -> str:
    text = ""
    for shown, line in enumerate(lines):
        longer = f"{text}{escape(line)}\n"
        if len(longer.encode("utf-16-le")) // 2 > LONGEST_TEXT:
            return f"{text}… and {len(lines) - shown} more"
        text = longer
    return text.rstrip("\n")


def _retry_after(header: str) -> float:
    return min(float(header), _LONGEST_RETRY_AFTER) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", header) else 0.0
