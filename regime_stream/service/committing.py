"""The order that loses nothing: commit, then publish; reach the disk, then acknowledge.

A message leaves only after it and the state that led to it are committed together, so a `seq` can't be
sent twice with different contents. Input is acknowledged only after that commit is on the disk or, with no
checkpoints, after every sink has its output.
"""

import asyncio
import contextlib
from collections import Counter, deque
from collections.abc import Callable, Sequence

import msgspec

from regime_connectors.streams import Message
from regime_stream.engine.roster import Row
from regime_stream.service.checkpoints import Checkpoints
from regime_stream.service.outbox import Outbox

Acknowledge = Callable[[], None]

# More than a broker keeps in flight, and fewer than MQTT's 65,535 packet numbers.
RECEIPTS_KEPT = 30_000
# Below the 20 that a broker keeps in flight by default; the timer serves smaller windows still.
_SYNC_AT_COUNT = 10
_SYNC_AFTER_SECONDS = 0.02

_encode = msgspec.msgpack.Encoder().encode


class Committer:
    """Hands messages to the outbox, and acknowledges input once they are delivered. It saves nothing."""

    saves = False

    def __init__(self, outbox: Outbox) -> None:
        self.outbox = outbox
        outbox.on_progress = self._on_delivery
        self._awaiting_delivery: deque[tuple[int, Sequence[Acknowledge]]] = deque()
        self._receipts: deque[int] = deque()
        self._receipt_counts: Counter[int] = Counter()

    def has_receipt(self, receipt: int | None) -> bool:
        return receipt in self._receipt_counts

    def commit(
        self,
        rows: list[Row],
        messages: Sequence[Message],
        acknowledgements: Sequence[Acknowledge] = (),
        receipts: Sequence[int] = (),
        *,
        reproducible: bool = False,
    ) -> None:
        """`reproducible` says that, were this commit lost, the source would bring about the same again."""
        self._keep_receipts(receipts)
        self.outbox.put(messages)
        if acknowledgements:
            self._awaiting_delivery.append((self.outbox.total, acknowledgements))
            self._on_delivery()

    async def run(self) -> None:
        """Whatever must go on in the background, until `finish`."""

    def finish(self) -> None:
        """Settle all that has been committed."""

    def tidy(self) -> None:
        """Forget messages that have been delivered."""

    def _keep_receipts(self, receipts: Sequence[int]) -> None:
        self._receipts.extend(receipts)
        self._receipt_counts.update(receipts)
        while len(self._receipts) > RECEIPTS_KEPT:
            oldest = self._receipts.popleft()
            if (count := self._receipt_counts.pop(oldest)) > 1:
                self._receipt_counts[oldest] = count - 1

    def _on_delivery(self) -> None:
        while self._awaiting_delivery and self._awaiting_delivery[0][0] <= self.outbox.delivered:
            for acknowledge in self._awaiting_delivery.popleft()[1]:
                acknowledge()


class DurableCommitter(Committer):
    """With checkpoints. Rows of messages and of receipts are keyed by a running count, taken at the row's end."""

    saves = True

    def __init__(self, outbox: Outbox, checkpoints: Checkpoints) -> None:
        super().__init__(outbox)
        self._checkpoints = checkpoints
        self._unsynced: list[Acknowledge] = []
        self._held: list[Message] = []
        self._one_offs = 0  # commits that aren't reproducible, and aren't on the disk yet
        self._waiting, self._urgent = asyncio.Event(), asyncio.Event()
        self._receipt_total = self._message_total = 0
        for self._receipt_total, body in checkpoints.rows("receipts"):
            self._keep_receipts(msgspec.msgpack.decode(body, type=list[int]))
        for self._message_total, body in checkpoints.rows("outbox"):
            outbox.put(msgspec.msgpack.decode(body, type=list[Message]))
        self._earlier_messages = self._trimmed = self._message_total - outbox.total
        self._receipts_trimmed = 0

    def commit(
        self,
        rows: list[Row],
        messages: Sequence[Message],
        acknowledgements: Sequence[Acknowledge] = (),
        receipts: Sequence[int] = (),
        *,
        reproducible: bool = False,
    ) -> None:
        if messages:
            self._message_total += len(messages)
            rows.append(("outbox", self._message_total, _encode(messages)))
        if receipts:
            self._keep_receipts(receipts)
            self._receipt_total += len(receipts)
            rows.append(("receipts", self._receipt_total, _encode(receipts)))
        if rows:
            self._checkpoints.commit(rows)
            self._one_offs += not reproducible
        # What a power cut could make us say differently, such as all that follows a refit, waits for the disk.
        if self._held or self._one_offs:
            self._held.extend(messages)
        else:
            self.outbox.put(messages)
        self._unsynced.extend(acknowledgements)
        self._waiting.set()
        if self._held or len(self._unsynced) >= _SYNC_AT_COUNT:
            self._urgent.set()

    async def run(self) -> None:
        while True:
            await self._waiting.wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SYNC_AFTER_SECONDS):
                    await self._urgent.wait()
            self._waiting.clear()
            self._urgent.clear()
            covered = len(self._held), len(self._unsynced), self._one_offs
            await asyncio.to_thread(self._checkpoints.sync)
            self._release(*covered)

    def finish(self) -> None:
        if self._held or self._unsynced:
            self._checkpoints.sync()
            self._release(len(self._held), len(self._unsynced), self._one_offs)

    def tidy(self) -> None:
        delivered = self._earlier_messages + self.outbox.delivered
        if delivered > self._trimmed or self._receipt_total > self._receipts_trimmed:
            self._trimmed, self._receipts_trimmed = delivered, self._receipt_total
            trims = {"outbox": delivered, "receipts": self._receipt_total - RECEIPTS_KEPT}
            self._checkpoints.commit([], trims)

    def _release(self, messages: int, acknowledgements: int, one_offs: int) -> None:
        self._one_offs -= one_offs
        self.outbox.put(self._held[:messages])
        for acknowledge in self._unsynced[:acknowledgements]:
            acknowledge()
        del self._held[:messages], self._unsynced[:acknowledgements]
