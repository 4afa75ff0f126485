"""The worker's partitions, joined to the loop, the state store and the checkpoints of Quix Streams."""

import logging
import time
from collections import defaultdict
from typing import Any

from quixstreams.dataframe import StreamingDataFrame
from quixstreams.kafka.consumer import raise_for_msg_error
from quixstreams.sinks import BaseSink
from quixstreams.state import DEFAULT_STATE_STORE_NAME

from regime_connectors.errors import ConnectorError
from regime_connectors.kafka.client import kafka, symbol_of
from regime_connectors.streams import Reject
from regime_stream.cluster.catching_up import Horizons
from regime_stream.cluster.partition import Partition
from regime_stream.cluster.results import Results
from regime_stream.cluster.stored import StoredSymbols
from regime_stream.engine.reports import Reporter
from regime_stream.engine.settings import EngineSettings
from regime_stream.monitoring.status import Status
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.policy import FitPolicy

log = logging.getLogger(__name__)

BEAT_SECONDS = 0.2
_RUN_RECORDS, _RUN_BYTES = 1000, 2**18


class Worker(BaseSink):
    """A sink, because Quix flushes sinks just before it writes the changelog and commits offsets.

    So trackers live in memory, and each is stored once a checkpoint and not once a tick.
    """

    def __init__(
        self,
        frame: StreamingDataFrame,
        results: Results,
        horizons: Horizons,
        settings: EngineSettings,
        models: ModelFiles,
    ) -> None:
        super().__init__()
        self._results, self._horizons, self._settings, self._models = results, horizons, settings, models
        self._quix, self._stream = frame.processing_context, frame.stream_id
        self._input = frame.topics[0].name
        self._reporter = Reporter(Status())
        self._stores: dict[int, Any] = {}
        self._partitions: dict[int, Partition] = {}
        self._committed: dict[int, int] = {}
        self._unflushed = False
        self._gathered: list[tuple[int, bytes | None, bytes | None]] = []
        self._next_beat = 0.0
        frame.register_store()
        frame.sink(self)
        self._store = self._quix.state_manager.get_store(self._stream, DEFAULT_STATE_STORE_NAME)
        self._quix.dataframe_registry.register_periodic_task(self._between_records)

    def add(
        self, value: Any, key: Any, timestamp: int, headers: Any, topic: str, partition: int, offset: int
    ) -> None:
        if self._store.partitions != self._stores or not self._partitions:
            self._follow_assignment()
        self._unflushed = True
        self._gathered.append((partition, key, value))

    def flush(self) -> None:
        if self._store.partitions != self._stores and self._unflushed:
            raise ConnectorError("the partitions were lost, so their offsets must not be committed")
        self._take_gathered()
        for number, partition in self._partitions.items():
            for key, entry in partition.take_changes():
                transaction = self._quix.checkpoint.get_store_transaction(self._stream, number)
                transaction.set_bytes(key, entry, prefix=b"")
        self._unflushed = False
        # Last, since at a rebalance Quix calls us in a thread that it may stop waiting for.
        self._results.confirm()

    def _between_records(self) -> None:
        if self._gathered:
            self._read_on()
        if self._store.partitions != self._stores or (self._stores and not self._partitions):
            self._follow_assignment()
        self._take_gathered()
        if self._partitions and time.monotonic() >= self._next_beat:
            for number, moment in self._horizons.reached(self._partitions, self._position):
                self._partitions[number].pass_time(moment)
            if self._look_at_models() or any(partition.unsent for partition in self._partitions.values()):
                self.flush()
                self._quix.commit_checkpoint(force=True)
                self._send_unsent()
            self._reporter.catch_up(time.time_ns())
            self._next_beat = time.monotonic() + BEAT_SECONDS

    def _read_on(self) -> None:
        """Gather the records that are already waiting. A turn of Quix costs as much as a tick does.

        One at a time, and each with its offset, since any poll may bring a rebalance and so a checkpoint.
        """
        quix, size = self._quix, 0
        while len(self._gathered) < _RUN_RECORDS and size < _RUN_BYTES:
            if (polled := quix.consumer.poll(0)) is None:
                return
            record = raise_for_msg_error(polled)
            value, place = record.value(), (record.topic(), record.partition(), record.offset())
            self.add(value, record.key(), 0, None, *place)
            quix.store_offset(*place)
            size += len(value or b"")

    def _take_gathered(self) -> None:
        """A symbol's records go in together, which is cheaper. Only their own order matters."""
        gathered, self._gathered = self._gathered, []
        payloads, now, messages = defaultdict(list), time.time_ns(), []
        for number, key, value in gathered:
            payloads[number, key].append(value or b"")
        for (number, key), own in payloads.items():
            messages += self._partitions[number].take(symbol_of(key), own, now)
        self._results.send(messages)

    def _follow_assignment(self) -> None:
        """Quix gives up every partition at each rebalance, and opens its store afresh."""
        if self._store.partitions != self._stores:
            if self._unflushed:
                # We were thrown out of the group. The next owner redoes what we hadn't stored.
                self._quix.init_checkpoint()
            self._stores, self._partitions, self._unflushed = dict(self._store.partitions), {}, False
            self._gathered.clear()
            self._committed.clear()
            self._horizons.forget()
        if self._stores and not self._quix.state_manager.recovery_required:
            for number, store in self._stores.items():
                name = f"the stored state of {self._input}[{number}]"
                stored = StoredSymbols(name, store.iter_items(lower_bound=b""))
                self._partitions[number] = Partition(stored, self._settings, self._models, self._reporter)
            log.info("working on partitions %s of %s", ", ".join(map(str, sorted(self._stores))), self._input)
            self._send_unsent()

    def _position(self, number: int) -> int:
        """The offset of the next record to take."""
        consumer, place = self._quix.consumer, kafka.TopicPartition(self._input, number)
        if (offset := consumer.position([place])[0].offset) >= 0:
            return offset
        if number not in self._committed:
            try:
                self._committed[number] = max(consumer.committed([place], timeout=5)[0].offset, 0)
            except kafka.KafkaException:
                return -1
        return self._committed[number]

    def _look_at_models(self) -> bool:
        """Whether any file has been replaced."""
        vet = FitPolicy(tracking=self._settings.tracking).vet
        changes = self._models.refresh(vet) if self._models.look_is_due else []
        for refusal in (change for change in changes if isinstance(change, Reject)):
            self._results.send(self._reporter.reject(refusal, time.time_ns()))
        for partition in self._partitions.values() if changes else ():
            partition.follow_models()
        return bool(changes)

    def _send_unsent(self) -> None:
        waiting = [partition for partition in self._partitions.values() if partition.unsent]
        if waiting:
            self._results.send(message for partition in waiting for message in partition.unsent)
            self._results.confirm()
            for partition in waiting:
                partition.mark_sent()
