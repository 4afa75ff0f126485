"""Which events deserve a person's attention."""

from collections.abc import Callable, Collection
from datetime import UTC, datetime
from typing import Literal

import msgspec
from cachetools import LRUCache

from regime_stream.monitoring.board import follows, is_change
from regime_stream.monitoring.reading import Reading

# The regime label has a margin of its own, but a service may be set to have none.
LEAST_ODDS = 2.0
# Longer than a restart takes.
OUTAGE_SECONDS = 60.0
_REMEMBERED_CHANGES = 20_000


class Alert(msgspec.Struct, frozen=True, omit_defaults=True):
    kind: Literal["change", "stale", "resumed", "down", "up"]
    text: str
    symbol: str | None = None
    time: datetime | None = None
    previous: str | None = msgspec.field(default=None, name="from")
    regime: str | None = msgspec.field(default=None, name="to")
    probability: float | None = None


class AlertRules:
    def __init__(self, send: Callable[[Alert], None], warmup: int) -> None:
        self._send = send
        self._warmup = warmup
        self._announced: dict[str, str] = {}
        self._sent_changes: LRUCache[tuple[object, ...], bool] = LRUCache(_REMEMBERED_CHANGES)
        self._down_since: dict[str, float] = {}
        self._reported_down: set[str] = set()

    def on_state(self, before: Reading | None, reading: Reading, quiet: bool) -> None:
        announced = self._announced.get(reading.symbol)
        if announced == reading.regime:
            return
        if (
            quiet
            or before is None
            or announced not in reading.regimes
            or reading.warmup
            or reading.seq <= self._warmup
            or not follows(before, reading)
            or (reading.model != before.model and not is_change(before, reading))
        ):
            self._announced[reading.symbol] = reading.regime
        elif reading.regimes[reading.regime] >= LEAST_ODDS * reading.regimes[announced]:
            self._announced[reading.symbol] = reading.regime
            key = (reading.symbol, reading.time, reading.regime)
            if key not in self._sent_changes:
                self._sent_changes[key] = True
                self._send(_change_alert(announced, reading))

    def on_stale(self, symbol: str, stale: bool, latest: Reading | None) -> None:
        if stale:
            last = f"; its last return was at {_when(latest.time)}" if latest else ""
            self._send(Alert("stale", f"{symbol} is stale{last}", symbol, latest.time if latest else None))
        else:
            self._send(Alert("resumed", f"{symbol} is live again", symbol))

    def on_outages(self, down: Collection[str], now: float) -> None:
        """Call this regularly with all that is down."""
        self._down_since = {name: self._down_since.get(name, now) for name in down}
        lasting = {name for name, since in self._down_since.items() if now - since >= OUTAGE_SECONDS}
        for name in sorted(lasting - self._reported_down):
            self._send(Alert("down", f"The {name} has been down for {OUTAGE_SECONDS:.0f} s"))
        for name in sorted(self._reported_down - lasting):
            self._send(Alert("up", f"The {name} is back"))
        self._reported_down = lasting

    def forget(self, symbol: str) -> None:
        self._announced.pop(symbol, None)


def _change_alert(previous: str, reading: Reading) -> Alert:
    probability = reading.regimes[reading.regime]
    text = (
        f"{reading.symbol}: {previous} → {reading.regime} at {_when(reading.time)} "
        f"(probability {probability:.0%}, volatility {reading.volatility:.1%} a year)"
    )
    return Alert("change", text, reading.symbol, reading.time, previous, reading.regime, probability)


def _when(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
