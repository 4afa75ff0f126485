"""Delivery of alerts to one webhook. Its URL is a secret, so logs give only its number and host."""

import asyncio
import logging
import re
from collections import Counter, deque
from collections.abc import Sequence
from itertools import islice
from urllib.parse import urlsplit

import aiohttp
import msgspec

from regime_connectors.backoff import Backoff
from regime_stream.monitoring.alerts import Alert
from regime_stream.monitoring.chats import chat_at

MOST_WAITING = 2000
MOST_IN_A_POST = 200
ATTEMPTS = 12

_LONGEST_REPLY = 4096
_LONGEST_RETRY_AFTER = 600.0
_TIMEOUT = aiohttp.ClientTimeout(total=10)

log = logging.getLogger(__name__)


class Webhook:
    """A queue of alerts for one URL. `outcomes` counts alerts as sent, failed or dropped."""

    def __init__(self, url: str, number: int, outcomes: Counter[str]) -> None:
        self._chat = chat_at(url)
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
                count = self._chat.room_for(list(islice(self._waiting, MOST_IN_A_POST)))
                self._posting = [self._waiting.popleft() for _ in range(count)]
                sent = await self._deliver(session, msgspec.json.encode(self._chat.body(self._posting)))
                self._outcomes["sent" if sent else "failed"] += count
                self._posting = ()
                if not self._waiting:
                    self._wanted.clear()
                    self._idle.set()
                await asyncio.sleep(self._chat.gap_seconds)

    async def _deliver(self, session: aiohttp.ClientSession, body: bytes) -> bool:
        backoff = Backoff(first=self._chat.gap_seconds, longest=60.0)
        headers = {"Content-Type": "application/json"}
        for attempt in range(1, ATTEMPTS + 1):
            pause = 0.0
            try:
                async with session.post(
                    self._chat.url, data=body, headers=headers, allow_redirects=False
                ) as reply:
                    if 200 <= reply.status < 300:
                        return True
                    asked, advice = self._chat.read_refusal(reply.status, await _start_of(reply))
                    cause = f"HTTP {reply.status}" + (f" ({advice})" if advice else "")
                    if reply.status < 500 and reply.status not in (408, 429):
                        break
                    asked = max(asked, _seconds(reply.headers.get("Retry-After", "")), self._chat.gap_seconds)
                    pause = min(asked, _LONGEST_RETRY_AFTER)
            except (aiohttp.ClientError, OSError, ValueError) as error:
                cause = type(error).__name__  # its text may hold the URL
            if attempt < ATTEMPTS:
                log.warning("%s: %s; will try again", self._name, cause)
                await backoff.wait(pause)
        log.error("%s: %s; gave up on %d alerts", self._name, cause, len(self._posting))
        return False


async def _start_of(reply: aiohttp.ClientResponse) -> bytes:
    try:
        return await reply.content.readexactly(_LONGEST_REPLY)
    except asyncio.IncompleteReadError as whole:
        return whole.partial


def _seconds(header: str) -> float:
    return float(header) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", header) else 0.0
