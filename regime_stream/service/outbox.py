"""Messages that wait for the sinks."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

from regime_connectors.streams import Message, Sink

_MOST_AT_ONCE = 2000


class Outbox:
    """A queue for each sink. It never refuses a message: whoever fills it stops while it is `full`."""

    def __init__(self, sinks: Sequence[Sink], limit: int) -> None:
        self.total = 0
        self._failed: set[Sink] = set()
        self.on_progress: Callable[[], None] = lambda: None
        self._limit = limit
        self._queues: dict[Sink, deque[Message]] = {sink: deque() for sink in sinks}
        self._sending = dict.fromkeys(sinks, 0)  # how many from the front of its queue each sink has in hand
        self._filled = {sink: asyncio.Event() for sink in sinks}
        self._progress = asyncio.Event()

    @property
    def depth(self) -> int:
        return max(map(len, self._queues.values()), default=0)

    @property
    def delivered(self) -> int:
        """How many of the messages so far every sink has."""
        return self.total - self.depth

    @property
    def full(self) -> bool:
        return self.depth >= self._limit

    @property
    def stuck(self) -> bool:
        """Whether all that is left waits for sinks that have given up."""
        return all(sink in self._failed for sink, queue in self._queues.items() if queue)

    def waiting(self, sink: Sink) -> Sequence[Message]:
        return self._queues[sink]

    def put(self, messages: Sequence[Message]) -> None:
        if messages:
            self.total += len(messages)
            for sink, queue in self._queues.items():
                queue.extend(messages)
                self._filled[sink].set()

    async def progress(self) -> None:
        """Wait until some sink has taken something."""
        self._progress.clear()
        await self._progress.wait()

    async def feed(self, sink: Sink) -> None:
        """Run for ever, as one task for each sink."""
        queue, filled = self._queues[sink], self._filled[sink]
        sink.on_delivery = partial(self._note_delivery, sink)
        while True:
            await filled.wait()
            filled.clear()
            while messages := list(islice(queue, _MOST_AT_ONCE)):
                self._sending[sink] = len(messages)
                try:
                    with sink.link.waiting():
                        await sink.send(messages)
                        self._note_delivery(sink, self._sending[sink])
                except Exception:
                    self._failed.add(sink)
                    raise

    def _note_delivery(self, sink: Sink, count: int) -> None:
        if count:
            self._sending[sink] -= count
            for _ in range(count):
                self._queues[sink].popleft()
            if sink.link.waiting_since is not None:
                sink.link.waiting_since = time.monotonic()
            self._progress.set()
            self.on_progress()
