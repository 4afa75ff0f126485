"""Bad input: its messages, counts and log lines. `now` is the wall clock, in nanoseconds."""

import logging
from collections import Counter

from regime_connectors.streams import Message, Reject
from regime_stream.durations import SECOND
from regime_stream.monitoring.status import Status
from regime_stream.output.messages import error_message
from regime_stream.screening.findings import Finding

log = logging.getLogger(__name__)

ERRORS_AT_ONCE = 1000
ERRORS_A_SECOND = 100
_BETWEEN_LINES = 10 * SECOND
_FOUND = " found"  # sets a finding's cause apart from a reject's


class Reporter:
    """Counts everything, and keeps a flood of bad input from flooding the error topic and the log."""

    def __init__(self, status: Status) -> None:
        self.status = status
        self._allowance, self._topped_up = float(ERRORS_AT_ONCE), 0
        self._logged_at: dict[str, int] = {}
        self._unlogged: Counter[str] = Counter()
        self._overflows: Counter[str] = Counter()

    def reject(self, reject: Reject, now: int, count: int = 1) -> list[Message]:
        """What to publish about it."""
        self.status.rejects[reject.cause] += count
        if reject.cause == "repeat":
            return []  # delivery at least once makes these ordinary
        whose = f"{reject.symbol}: " if reject.symbol else ""
        self._log(reject.cause, count, f"{whose}skipped input ({reject.cause}): {reject.detail}", now)
        return self._publish(reject, now)

    def find(self, symbol: str, finding: Finding, now: int) -> list[Message]:
        """What to publish about something that screening found."""
        self.status.findings[finding.cause] += 1
        self._log(f"{finding.cause}{_FOUND}", 1, f"{symbol}: {finding.detail}", now)
        return self._publish(Reject(symbol, finding.cause, finding.detail), now)

    def _publish(self, reject: Reject, now: int) -> list[Message]:
        earned = max(now - self._topped_up, 0) / SECOND * ERRORS_A_SECOND
        self._allowance, self._topped_up = min(ERRORS_AT_ONCE, self._allowance + earned), now
        if self._allowance < 1:
            self.status.dropped["error_message"] += 1
            return []
        self._allowance -= 1
        return [error_message(reject, now)]

    def drop(self, cause: str, count: int, detail: str, now: int) -> None:
        self.status.dropped[cause] += count
        self._log(cause, count, f"dropped {count:,} ({cause}): {detail}", now)

    def catch_up(self, now: int, everything: bool = False) -> None:
        """Count what sources have had to discard, and log what has been kept out of the log for a while."""
        for name, link in self.status.links.items():
            if lost := link.dropped - self._overflows[name]:
                self._overflows[name] += lost
                self.drop("queue_full", lost, f"input from {name} that could not be held back", now)
        for cause in [cause for cause in self._unlogged if everything or self._may_log(cause, now)]:
            count, self._logged_at[cause] = self._unlogged.pop(cause), now
            what, cause = (
                "found" if cause.endswith(_FOUND) else "skipped or dropped",
                cause.removesuffix(_FOUND),
            )
            log.warning("%s more %s (%s)", f"{count:,}", what, cause, extra={"cause": cause})

    def _may_log(self, cause: str, now: int) -> bool:
        # The clock may have been set back.
        return cause not in self._logged_at or abs(now - self._logged_at[cause]) >= _BETWEEN_LINES

    def _log(self, cause: str, count: int, text: str, now: int) -> None:
        if self._may_log(cause, now):
            self._logged_at[cause] = now
            log.warning("%s", text, extra={"cause": cause.removesuffix(_FOUND)})
        elif count:
            self._unlogged[cause] += count
