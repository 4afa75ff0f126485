"""Bad input and stale symbols: their messages, counts and log lines."""

import logging
import time
from collections import Counter

import msgspec

from regime_connectors.encoding import format_time
from regime_connectors.streams import Message, Reject
from regime_stream.monitoring.status import Status

log = logging.getLogger(__name__)

ERRORS_AT_ONCE = 1000
ERRORS_A_SECOND = 100
_SECONDS_BETWEEN_LINES = 10.0


def error_message(reject: Reject) -> Message:
    body = {
        "schema": 1,
        "symbol": reject.symbol,
        "cause": reject.cause,
        "detail": reject.detail,
        "time": format_time(time.time_ns() // 10**6 * 10**6),
    }
    return Message("error", reject.symbol, msgspec.json.encode(body))


def status_message(symbol: str, stale: bool, last_time: int) -> Message:
    body = {"schema": 1, "symbol": symbol, "stale": stale, "time": format_time(last_time)}
    return Message("status", symbol, msgspec.json.encode(body))


class Reporter:
    """Counts everything, and keeps a flood of bad input from flooding the error topic and the log."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._allowance = float(ERRORS_AT_ONCE)
        self._topped_up = time.monotonic()
        self._quiet_until: dict[str, float] = {}
        self._unlogged: Counter[str] = Counter()
        self._overflows: Counter[str] = Counter()

    def reject(self, reject: Reject, count: int = 1) -> list[Message]:
        """What to publish about it."""
        self._status.rejects[reject.cause] += count
        if reject.cause == "repeat":
            return []  # delivery at least once makes these ordinary
        whose = f"{reject.symbol}: " if reject.symbol else ""
        self._log(reject.cause, count, f"{whose}skipped input ({reject.cause}): {reject.detail}")
        now = time.monotonic()
        self._allowance = min(ERRORS_AT_ONCE, self._allowance + (now - self._topped_up) * ERRORS_A_SECOND)
        self._topped_up = now
        if self._allowance < 1:
            self._status.dropped["error_message"] += 1
            return []
        self._allowance -= 1
        return [error_message(reject)]

    def drop(self, cause: str, count: int, detail: str) -> None:
        self._status.dropped[cause] += count
        self._log(cause, count, f"dropped {count:,} ({cause}): {detail}")

    def catch_up(self, everything: bool = False) -> None:
        """Count what sources have had to discard, and log what has been kept out of the log for a while."""
        for name, link in self._status.links.items():
            if lost := link.dropped - self._overflows[name]:
                self._overflows[name] += lost
                self.drop("queue_full", lost, f"input from {name} that could not be held back")
        now = time.monotonic()
        for cause in [cause for cause in self._unlogged if everything or now >= self._quiet_until[cause]]:
            count = self._unlogged.pop(cause)
            log.warning("%s more skipped or dropped (%s)", f"{count:,}", cause, extra={"cause": cause})
            self._quiet_until[cause] = now + _SECONDS_BETWEEN_LINES

    def _log(self, cause: str, count: int, text: str) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(cause, 0):
            self._unlogged[cause] += count
        else:
            self._quiet_until[cause] = now + _SECONDS_BETWEEN_LINES
            log.warning("%s", text, extra={"cause": cause})
