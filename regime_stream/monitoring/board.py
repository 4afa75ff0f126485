"""What is known of every market: its latest message, its recent path, and the latest changes of regime."""

import time
from dataclasses import dataclass

from regime_stream.charts.wording import YEAR_SECONDS
from regime_stream.monitoring.history import RecentPath
from regime_stream.monitoring.reading import SOUND, Condition, Reading

RECENT_SYMBOLS = 100
CHANGES_EACH = 20
HISTORY_BYTES = 32_000_000
HISTORY_BYTES_EACH = 48_000

# A change stays news for this many returns, or for this long if returns come fast.
_NEWS_RETURNS = 5
_NEWS_SECONDS = 300


@dataclass(frozen=True, slots=True)
class RegimeChange:
    """The messages on each side of a change of regime."""

    before: Reading
    after: Reading


@dataclass(slots=True)
class Market:
    """One symbol on the board. `changed` is the message that began its regime, if that was seen live."""

    latest: Reading
    payload: bytes
    history: RecentPath
    changed: Reading | None = None

    @property
    def news_until(self) -> float:
        """When its change stops being new by the wall clock, which for a replay is long past; or 0."""
        latest, changed = self.latest, self.changed
        if changed is None or changed.warmup:
            return 0.0
        soon = changed.time.timestamp() + _NEWS_SECONDS
        left = _NEWS_RETURNS - (latest.seq - changed.seq)
        if left <= 0:
            return soon
        return max(soon, latest.time.timestamp() + left * (latest.dt or 0.0) * YEAR_SECONDS)

    @property
    def just_changed(self) -> bool:
        return time.time() < self.news_until


class Board:
    """Every market. `touched` collects the symbols that have news, until the page's feed takes them.

    `changes` has the last few of each symbol that changed lately, so that a restless one crowds out no other.
    """

    def __init__(self, *, keep_history: bool = True) -> None:
        self.markets: dict[str, Market] = {}
        self.changes: dict[str, list[RegimeChange]] = {}
        self.conditions: dict[str, Condition] = {}
        self.services: dict[str, bool] = {}
        self.touched: set[str] = set()
        self.received = 0
        self._history_bytes = HISTORY_BYTES_EACH if keep_history else 0

    def add(self, reading: Reading, payload: bytes) -> RegimeChange | None:
        """The last message to arrive is the latest, as on a retained topic, even if it steps back."""
        self.received += 1
        self.touched.add(reading.symbol)
        regimes = tuple(reading.regimes)
        market = self.markets.get(reading.symbol)
        change = None
        if market is None:
            market = self.markets[reading.symbol] = Market(reading, payload, RecentPath(regimes))
            if reading.seq > 1 and reading.since == reading.time:
                market.changed = reading
            self._share_history()
        else:
            before = market.latest
            if not follows(before, reading):
                self._rewind(market, reading)
            elif is_change(before, reading):
                market.changed = reading
                self._list(change := RegimeChange(before, reading))
            if regimes != market.history.regimes:
                market.history = RecentPath(regimes)
            market.latest, market.payload = reading, payload
        market.history.append(reading, self._history_bytes)
        return change

    def condition(self, symbol: str) -> Condition:
        return self.conditions.get(symbol, SOUND)

    def set_condition(self, symbol: str, condition: Condition) -> None:
        self.conditions[symbol] = condition
        if condition == SOUND:
            del self.conditions[symbol]
        if symbol in self.markets:
            self.touched.add(symbol)

    def remove(self, symbol: str) -> None:
        self.conditions.pop(symbol, None)
        self.changes.pop(symbol, None)
        self.touched.discard(symbol)
        self.markets.pop(symbol, None)

    def by_urgency(self) -> list[Market]:
        """The most turbulent first, and among equals those that have just changed."""
        return sorted(
            self.markets.values(),
            key=lambda market: (-market.latest.severity, not market.just_changed, market.latest.symbol),
        )

    def _list(self, change: RegimeChange) -> None:
        symbol = change.after.symbol
        self.changes[symbol] = [*self.changes.pop(symbol, ()), change][-CHANGES_EACH:]
        if len(self.changes) > RECENT_SYMBOLS:
            del self.changes[next(iter(self.changes))]

    def _rewind(self, market: Market, reading: Reading) -> None:
        """Messages repeat after a crash, and a replay starts over: drop what is about to be said again."""
        market.history.forget_from(reading.time.timestamp())
        if market.changed is not None and market.changed.time > reading.time:
            market.changed = None
        if kept := [c for c in self.changes.get(reading.symbol, ()) if c.after.time <= reading.time]:
            self.changes[reading.symbol] = kept
        else:
            self.changes.pop(reading.symbol, None)

    def _share_history(self) -> None:
        if self._history_bytes * len(self.markets) > HISTORY_BYTES:
            self._history_bytes = self._history_bytes * 3 // 4
            for market in self.markets.values():
                market.history.trim(self._history_bytes)


def follows(before: Reading, after: Reading) -> bool:
    return after.seq > before.seq and after.time >= before.time


def is_change(before: Reading, after: Reading) -> bool:
    """A new model may rename the regime that a market is in; that is no change."""
    return after.regime != before.regime and (
        after.model == before.model or (after.since != before.since and before.regime in after.regimes)
    )
