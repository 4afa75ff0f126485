"""The symbols of one Kafka partition. Nothing here knows the engine."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from regime_connectors.decoding import decode_ticks
from regime_connectors.streams import Message, Source
from regime_stream.cluster.stored import StoredSymbols, pack
from regime_stream.durations import SECOND
from regime_stream.model import Model
from regime_stream.monitoring.status import Status
from regime_stream.service.book import Book
from regime_stream.service.deadlines import close_due_bars, flag_stale
from regime_stream.service.market import Market
from regime_stream.service.registry import Registry
from regime_stream.service.reports import Reporter
from regime_stream.service.settings import ServiceSettings
from regime_stream.service.timing import SETTLING, Progress
from regime_stream.tracking.models import ModelSource

_SOURCE = Source("kafka")


class Partition:
    """What a tick causes may be sent at once, since the same tick would cause the same again after a crash.

    What the wall clock causes would not happen the same way twice. It waits in `unsent`, is stored with the
    state that it led to, and may be sent only after that.
    """

    def __init__(
        self, stored: StoredSymbols, settings: ServiceSettings, models: ModelSource, reporter: Reporter
    ) -> None:
        self.unsent = stored.unsent
        self._settings = settings
        self._progress = Progress()
        self._registry = Registry(settings, models)
        self._registry.restore(stored)
        self.markets = self._registry.markets
        self._book = Book(settings, self._registry, Status(), reporter)

    def take(self, symbol: str, payload: bytes, now: int) -> list[Message]:
        book = self._book
        book.take(decode_ticks(symbol, payload), _SOURCE, self._progress, now)
        messages, book.messages = book.messages, []
        return messages

    def pass_time(self, now: int) -> None:
        """Every tick that the broker had at `now` has been taken."""
        progress = self._progress
        progress.up_since = min(progress.up_since or now, now)
        if now - progress.up_since >= SETTLING:
            close_due_bars(self._book, now, int(self._settings.grace * SECOND), [progress])
            flag_stale(self._book, self.markets.values(), now, self._settings.stale_after)
            self.unsent += self._book.messages
            self._book.messages = []

    def lose_contact(self) -> None:
        """Feeds may be holding ticks that they couldn't deliver, so they get a moment after an outage."""
        self._progress.up_since = None

    def swap_model(self, markets: Iterable[Market], model: Model) -> None:
        """For those of the markets that are here."""
        for market in markets:
            if self.markets.get(market.symbol) is market:
                self._book.swap_model(market, model, given=True)

    def mark_sent(self) -> None:
        markets = self.markets
        self._registry.changed.update(markets[each.symbol] for each in self.unsent if each.symbol in markets)
        self.unsent = []

    def take_changes(self) -> Iterator[tuple[bytes, bytes]]:
        """The store's entries for the symbols that have changed since the last call."""
        unsent = defaultdict(list)
        for message in self.unsent:
            unsent[message.symbol].append(message)
        for market in self._registry.changed:
            market.record.latest = b""  # only MQTT has retained messages to restore
            yield market.symbol.encode(), pack(market.saved(), unsent.get(market.symbol, ()))
        self._registry.changed.clear()
