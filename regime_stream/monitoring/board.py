"""What is known of every market: its latest message, its recent path, and the latest changes of regime."""

from collections import deque
from dataclasses import dataclass

from regime_stream.monitoring.history import History
from regime_stream.monitoring.reading import Reading

RECENT_CHANGES = 100
HISTORY_BYTES = 32_000_000
HISTORY_BYTES_EACH = 32_000

# A change stays news for this many returns, or for this long if returns come fast.
_NEWS_RETURNS = 5
_NEWS_SECONDS = 300


@dataclass(frozen=True, slots=True)
class Change:
    before: Reading
    after: Reading


@dataclass(slots=True)
class Market:
    latest: Reading
    payload: bytes
    history: History
    changed: Reading | None = None

    @property
    def just_changed(self) -> bool:
        if self.changed is None:
            return False
        elapsed = (self.latest.time - self.changed.time).total_seconds()
        return self.latest.seq - self.changed.seq < _NEWS_RETURNS or elapsed < _NEWS_SECONDS


class Board:
    """`touched` collects the symbols that have news, until the page's feed takes them."""

    def __init__(self, *, keep_history: bool = True) -> None:
        self.markets: dict[str, Market] = {}
        self.changes: deque[Change] = deque(maxlen=RECENT_CHANGES)
        self.stale: set[str] = set()
        self.services: dict[str, bool] = {}
        self.touched: set[str] = set()
        self.received = 0
        self._history_bytes = HISTORY_BYTES_EACH if keep_history else 0

    def add(self, reading: Reading, payload: bytes) -> Change | None:
        """The last message to arrive is the latest, as on a retained topic, even if it steps back."""
        self.received += 1
        self.touched.add(reading.symbol)
        regimes = tuple(reading.regimes)
        market = self.markets.get(reading.symbol)
        change = None
        if market is None:
            market = self.markets[reading.symbol] = Market(reading, payload, History(regimes))
            if reading.seq > 1 and reading.since == reading.time:
                market.changed = reading
            self._share_history()
        else:
            before = market.latest
            if not follows(before, reading):
                self._rewind(market, reading)
            elif is_change(before, reading):
                market.changed = reading
                self.changes.append(change := Change(before, reading))
            if regimes != market.history.regimes:
                market.history = History(regimes)
            market.latest, market.payload = reading, payload
        market.history.append(reading, self._history_bytes)
        return change

    def remove(self, symbol: str) -> None:
        self.stale.discard(symbol)
        self.touched.discard(symbol)
        self.markets.pop(symbol, None)

    def by_urgency(self) -> list[Market]:
        """The most turbulent first, and among equals those that have just changed."""
        return sorted(
            self.markets.values(),
            key=lambda market: (-market.latest.severity, not market.just_changed, market.latest.symbol),
        )

    def _rewind(self, market: Market, reading: Reading) -> None:
        """Messages repeat after a crash, and a replay starts over: drop what is about to be said again."""
        market.history.forget_from(reading.time.timestamp())
        if market.changed is not None and market.changed.time > reading.time:
            market.changed = None
        undone = [c for c in self.changes if c.after.symbol == reading.symbol and c.after.time > reading.time]
        for change in undone:
            self.changes.remove(change)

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
