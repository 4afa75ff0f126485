"""Results, or ticks for a cluster, to Kafka with the symbol as key."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from regime_connectors.encoding import encode_ticks
from regime_connectors.errors import ConnectorError
from regime_connectors.kafka.address import parse_address, result_topics
from regime_connectors.kafka.client import PRODUCER_SETTINGS, Brokers, kafka
from regime_connectors.records import Observation
from regime_connectors.streams import Message, Sink

# Even with the longest ids, an array of this many stays under the limit on a message's size.
_TICKS_A_RECORD = 1000

Record = tuple[str, str, bytes]


class KafkaSink(Sink):
    """Keeps each symbol's order, and waits out any outage."""

    def __init__(self, address: str, options: Mapping[str, str]) -> None:
        self._address = parse_address(address, "regime")
        super().__init__(str(self._address))
        self._topics = result_topics(self._address.topic)
        self._brokers = Brokers(self._address.brokers, options, self.link)
        # Retries go on for as long as an outage does.
        self._producer = self._brokers.make(kafka.Producer, PRODUCER_SETTINGS | {"message.timeout.ms": 0})
        self._failure: Any = None
        self._watching: asyncio.Task[None] | None = None

    async def open(self) -> None:
        topics = [self._address.topic] if self._address.carries == "ticks" else self._topics.values()
        await self._brokers.call(self._brokers.prepare, topics)
        self.link.up = True
        self._watching = asyncio.create_task(self._watch())

    async def send(self, messages: Sequence[Message]) -> None:
        await self._deliver((self._topics[each.kind], each.symbol, each.payload) for each in messages)

    async def send_ticks(self, observations: Iterable[Observation]) -> None:
        """Each symbol's go as arrays, which cost a worker far less than single ticks."""
        by_symbol = defaultdict(list)
        for observation in observations:
            by_symbol[observation.symbol].append(observation)
        await self._deliver(
            (self._address.topic, symbol, encode_ticks(ticks[first : first + _TICKS_A_RECORD]))
            for symbol, ticks in by_symbol.items()
            for first in range(0, len(ticks), _TICKS_A_RECORD)
        )

    async def close(self) -> None:
        if self._watching:
            self._watching.cancel()
        await self._brokers.call(self._producer.purge)
        self._brokers.close()

    async def _deliver(self, records: Iterable[Record]) -> None:
        waiting = deque(records)
        while await self._brokers.call(self._advance, waiting):
            pass

    def _advance(self, waiting: deque[Record]) -> bool:
        """Work for a moment, so that a stop is never kept waiting. Returns whether more remains."""
        try:
            while waiting:
                topic, symbol, payload = waiting[0]
                self._producer.produce(topic, payload, symbol.encode(), on_delivery=self._note_delivery)
                waiting.popleft()
        except BufferError:
            pass
        unconfirmed = self._producer.flush(0.2)
        if self._failure:
            raise ConnectorError(f"{self.name}: a message was refused: {self._failure.str()}")
        return bool(waiting or unconfirmed)

    def _note_delivery(self, error: Any, _: object) -> None:
        self._failure = self._failure or error

    async def _watch(self) -> None:
        """Keeps the link's health current while nothing is being sent."""
        while True:
            await asyncio.sleep(1)
            await self._brokers.call(self._producer.poll, 0)
            await self._brokers.call(self._brokers.look_for_recovery, self._producer)
