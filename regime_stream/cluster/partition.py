"""The engine of one Kafka partition. Nothing here knows Quix Streams."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from regime_connectors.decoding import decode_ticks
from regime_connectors.streams import Message, Source
from regime_stream.cluster.stored import StoredSymbols, pack
from regime_stream.engine.engine import Engine
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.tracking.model_files import ModelFiles

_SOURCE = Source("kafka")


class Partition:
    """What a tick causes may be sent at once, since the same tick would cause the same again after a crash.

    What the wall clock or a new model causes would not happen the same way twice. It waits in `unsent`, is
    stored with the state that it led to, and may be sent only after that.
    """

    def __init__(
        self, stored: StoredSymbols, settings: EngineSettings, models: ModelFiles, reporter: Reporter
    ) -> None:
        self.unsent = stored.unsent
        self._roster = Roster(settings, models)
        self._roster.restore(stored)
        self._engine = Engine(self._roster, reporter)
        self._progress = self._engine.progress[_SOURCE]

    def take(self, symbol: str, payloads: Iterable[bytes], now: int) -> list[Message]:
        self._engine.take(
            [item for payload in payloads for item in decode_ticks(symbol, payload)], _SOURCE, now
        )
        return self._engine.drain()

    def pass_time(self, now: int | None) -> None:
        """Every tick that the broker had at `now` has been taken. None says that it is out of reach.

        Feeds may be holding ticks that they couldn't deliver, so they get a moment after an outage.
        """
        self._progress.note_contact(now is not None, now or 0)
        if now is not None and self._progress.has_settled(now):
            self._engine.advance(now)
            self.unsent += self._engine.drain()

    def follow_models(self) -> None:
        self._engine.follow_given_models()
        self.unsent += self._engine.drain()

    def mark_sent(self) -> None:
        symbols = self._roster.symbols
        self._roster.changed.update(symbols[each.symbol] for each in self.unsent if each.symbol in symbols)
        self.unsent = []

    def take_changes(self) -> Iterator[tuple[bytes, bytes]]:
        """The store's entries for the symbols that have changed since the last call."""
        unsent = defaultdict(list)
        for message in self.unsent:
            unsent[message.symbol].append(message)
        for symbol in self._roster.changed:
            symbol.record.latest = b""  # only MQTT has retained messages to restore
        for table, name, body in self._roster.take_changes():
            if table == "symbols" and body:
                yield str(name).encode(), pack(body, unsent.get(str(name), ()))
