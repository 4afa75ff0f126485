"""Ticks, or a cluster's finished results, from every partition of a Kafka topic."""

import contextlib
import logging
import math
import time
from collections.abc import AsyncGenerator, Mapping, Sequence
from functools import partial
from typing import Any
from zlib import crc32

import msgspec

from regime_connectors.decoding import decode_ticks, symbol_problem
from regime_connectors.errors import ConnectorError
from regime_connectors.kafka.address import parse_address, result_topics
from regime_connectors.kafka.client import Brokers, kafka, symbol_of
from regime_connectors.streams import Batch, Item, Message, Reject, Source

log = logging.getLogger(__name__)

_MOST_AT_ONCE = 1000
_PARTITION_CHECK_SECONDS = 60
_NOT_ALLOWED = (kafka.KafkaError.TOPIC_AUTHORIZATION_FAILED, kafka.KafkaError.GROUP_AUTHORIZATION_FAILED)


class _Result(msgspec.Struct):
    """The one field of a result that is needed to pass it on."""

    symbol: str


_decode_result = msgspec.json.Decoder(_Result).decode


class KafkaSource(Source):
    """It takes all the partitions itself, since a group could move a symbol away from its checkpoint.

    The `group` only keeps its place. Without `resumed` there is no state to go with that place,
    so ticks are read from the start.
    """

    def __init__(self, address: str, options: Mapping[str, str], group: str, *, resumed: bool) -> None:
        place = parse_address(address, "ticks")
        super().__init__(str(place))
        self.carries_results = place.carries == "regime"
        kinds = result_topics(place.topic) if self.carries_results else {"ticks": place.topic}
        self._kinds: dict[str, Any] = {topic: kind for kind, topic in kinds.items()}
        self._keeps_place = resumed or self.carries_results
        # These name a cluster's group, which refuses commits from all but its members.
        own = {key: value for key, value in options.items() if key not in ("group.id", "group.instance.id")}
        self._brokers = Brokers(place.brokers, own, self.link)
        self._group, self._commit_failure = group, ""
        settings = {
            "group.id": group,
            "auto.offset.reset": "earliest",
            "enable.auto.offset.store": False,
            "enable.auto.commit": self._keeps_place,
            "auto.commit.interval.ms": 200,
            "fetch.queue.backoff.ms": 50,
            "on_commit": self._note_commit,
        }
        self._consumer = self._brokers.make(kafka.Consumer, settings)
        self._start = kafka.OFFSET_STORED
        if not self._keeps_place:
            latest = options.get("auto.offset.reset") in ("latest", "largest", "end")
            self._start = kafka.OFFSET_END if latest else kafka.OFFSET_BEGINNING
        self._assigned: set[tuple[str, int]] = set()
        self._next_partition_check = math.inf

    async def batches(self) -> AsyncGenerator[Sequence[Batch], None]:
        await self._brokers.call(self._brokers.prepare, self._kinds)
        await self._brokers.call(self._assign_new_partitions)
        self.link.up = True
        while True:
            if records := await self._brokers.call(self._fetch):
                yield [self._batch(record) for record in records]

    async def close(self) -> None:
        await self._brokers.call(self._consumer.close)
        self._brokers.close()

    def _assign_new_partitions(self) -> None:
        topics = self._consumer.list_topics(timeout=10).topics
        found = {
            (topic, number)
            for topic in self._kinds.keys() & topics.keys()
            for number in topics[topic].partitions
        }
        if new := found - self._assigned:
            self._consumer.incremental_assign([kafka.TopicPartition(*each, self._start) for each in new])
            self._assigned |= new
        # A topic that was made a moment ago may not be listed yet.
        complete = {topic for topic, _ in self._assigned} == self._kinds.keys()
        self._next_partition_check = time.monotonic() + (_PARTITION_CHECK_SECONDS if complete else 0)

    def _fetch(self) -> list[Any]:
        self._brokers.look_for_recovery(self._consumer)
        if self.link.up and time.monotonic() > self._next_partition_check:
            with contextlib.suppress(kafka.KafkaException):
                self._assign_new_partitions()
        # `consume` would wait for a full count, so it takes only what has come along with the first.
        if (first := self._consumer.poll(0.2)) is None:
            return []
        records = [first, *self._consumer.consume(_MOST_AT_ONCE - 1, 0)]
        for error in filter(None, (record.error() for record in records)):
            if error.fatal() or error.code() in _NOT_ALLOWED:
                raise ConnectorError(f"{self.name}: {error.str()}")
            log.warning("%s: %s", self.name, error.str())
        return [record for record in records if not record.error()]

    def _note_commit(self, error: Any, partitions: Sequence[Any]) -> None:
        error = error or next((each.error for each in partitions if each.error), None)
        if error and error.code() == kafka.KafkaError._NO_OFFSET:
            return
        failure = error.str() if error else ""
        if failure and failure != self._commit_failure:
            log.warning("%s: can't save our place in the group %s: %s", self.name, self._group, failure)
        self._commit_failure = failure

    def _batch(self, record: Any) -> Batch:
        symbol, payload = symbol_of(record.key()), record.value() or b""
        kind = self._kinds[record.topic()]
        items = [_result(kind, payload)] if self.carries_results else decode_ticks(symbol, payload)
        if not self._keeps_place:
            return Batch(items)
        # Any record may have been taken just before a crash, so each is checked against the receipts.
        digest = crc32(payload, crc32(f"{record.topic()}/{record.partition()}".encode()))
        receipt = (digest >> 1) << 32 | record.offset() & 0xFFFFFFFF
        return Batch(items, partial(self._consumer.store_offsets, record), receipt, redelivered=True)


def _result(kind: Any, payload: bytes) -> Item:
    try:
        symbol = _decode_result(payload).symbol
    except (ValueError, RecursionError) as error:
        return Reject("", "malformed", f"not one of a cluster's results: {error}"[:200])
    return (kind != "error" and symbol_problem(symbol)) or Message(kind, symbol, payload)
