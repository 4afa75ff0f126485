"""Where input, timers and fits meet the book, and where what they did is committed."""

import time
from collections import defaultdict
from collections.abc import Sequence

import msgspec

from regime_connectors.streams import Batch, Message, Source
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.status import Status
from regime_stream.service.book import Book
from regime_stream.service.ledger import Acknowledge, Ledger
from regime_stream.service.registry import Registry
from regime_stream.service.reports import Reporter
from regime_stream.service.settings import ServiceSettings
from regime_stream.service.timing import Progress


class _Flag(msgspec.Struct):
    stale: bool = False


class Desk:
    """Change the book, then `commit`, with no `await` between: so each commit is one whole event."""

    def __init__(
        self, settings: ServiceSettings, registry: Registry, ledger: Ledger, status: Status, monitor: Monitor
    ) -> None:
        self.settings, self.registry, self.ledger, self.status = settings, registry, ledger, status
        self.reporter = Reporter(status)
        self.book = Book(settings, registry, status, self.reporter)
        self.progress: defaultdict[Source, Progress] = defaultdict(Progress)
        self._monitor = monitor
        self._show(registry.latest_messages(), quiet=True)

    def take(self, source: Source, batches: Sequence[Batch], arrival: float) -> None:
        """`arrival` is on the clock `time.perf_counter`."""
        progress, now = self.progress[source], time.time_ns()
        acknowledgements: list[Acknowledge] = []
        receipts: dict[int, None] = {}  # a set that keeps its order
        for batch in batches:
            if batch.acknowledge:
                acknowledgements.append(batch.acknowledge)
            if batch.redelivered and (self.ledger.has_receipt(batch.receipt) or batch.receipt in receipts):
                self.status.rejects["repeat"] += len(batch.items)
                continue
            if batch.receipt is not None:
                receipts[batch.receipt] = None
            self.book.take(batch.items, source, progress, now)
        reproducible = source.rereads or len(acknowledgements) == len(batches)
        if self.commit(acknowledgements, list(receipts), reproducible=reproducible, quiet=source.in_backlog):
            self.status.latency.observe(time.perf_counter() - arrival)

    def commit(
        self,
        acknowledgements: Sequence[Acknowledge] = (),
        receipts: Sequence[int] = (),
        *,
        reproducible: bool = False,
        quiet: bool = False,
    ) -> int:
        """Returns how many messages there were. `quiet` ones are history, and raise no alert."""
        messages, self.book.messages = self.book.messages, []
        changes = self.registry.take_changes()
        if messages or changes.rows or acknowledgements:
            self.ledger.commit(changes, messages, acknowledgements, receipts, reproducible=reproducible)
            self.status.messages += len(messages)
            self._show(messages, quiet)
        return len(messages)

    def _show(self, messages: Sequence[Message], quiet: bool = False) -> None:
        for message in messages:
            if message.kind == "state":
                self._monitor.state(message.payload, quiet)
            elif message.kind == "status":
                self._monitor.stale(
                    message.symbol, msgspec.json.decode(message.payload, type=_Flag).stale, quiet
                )
