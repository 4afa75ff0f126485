"""What the source, the sink and the cluster's workers share: settings, a first contact, and topics."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from regime_connectors.decoding import MAX_PAYLOAD_BYTES
from regime_connectors.errors import ConnectorError, InputError, Unreachable
from regime_connectors.kafka import require_extra
from regime_connectors.streams import Link

require_extra()

import confluent_kafka as kafka  # noqa: E402
from confluent_kafka import admin  # noqa: E402

log = logging.getLogger(__name__)
Result = TypeVar("Result")

# More partitions than workers, since a topic's count can't grow without moving symbols from their state.
PARTITIONS = 12
_RETENTION = {"retention.ms": str(7 * 86_400_000), "retention.bytes": "-1"}
_FIRST_PATIENCE_SECONDS = 15
_OURS = ("bootstrap.servers", "metadata.broker.list", "enable.auto.commit", "enable.auto.offset.store")
_REFUSALS = (kafka.KafkaError._AUTHENTICATION, kafka.KafkaError._SSL)

PRODUCER_SETTINGS: dict[str, Any] = {
    # Java's clients hash keys this way, so a symbol has one partition whichever of the two sends it.
    "partitioner": "murmur2_random",
    "enable.idempotence": True,  # keeps the order through retries
    "message.max.bytes": 2 * MAX_PAYLOAD_BYTES,
}

# librdkafka logs every failed attempt, where we say once that the link is down.
_library_log = logging.getLogger(f"{__name__}.librdkafka")
_library_log.setLevel(logging.CRITICAL)


def symbol_of(key: bytes | None) -> str:
    """Bytes that aren't UTF-8 become surrogates, which no valid symbol holds."""
    return (key or b"").decode(errors="surrogateescape")


def describe(error: Exception) -> str:
    cause = error.args[0] if error.args else error
    return cause.str() if isinstance(cause, kafka.KafkaError) else str(cause)


class Brokers:
    """One Kafka cluster. Its blocking calls run in order on one thread, so none outlives `close`."""

    def __init__(self, servers: str, options: Mapping[str, str], link: Link) -> None:
        for key in options.keys() & set(_OURS):
            raise InputError(f"--kafka-option can't set {key}, which regime-stream sets itself")
        self._servers, self._options, self._link = servers, options, link
        self._name = f"kafka://{servers}"
        self._last_error: Any = None
        self._thread = ThreadPoolExecutor(1, "kafka")
        self.admin = self.make(admin.AdminClient, {}, watched=False)

    def make(
        self, kind: Callable[[dict[str, Any]], Result], defaults: Mapping[str, object], watched: bool = True
    ) -> Result:
        """A client with the user's options over `defaults`. A watched one keeps the link's health current."""
        on_error = self._note_outage if watched else self._note_error
        fixed = {"bootstrap.servers": self._servers, "error_cb": on_error, "logger": _library_log}
        try:
            return kind({"client.id": "regime-stream", **defaults, **self._options, **fixed})
        except (kafka.KafkaException, ValueError, TypeError) as error:
            raise InputError(f"--kafka-option: {describe(error)}") from None

    def prepare(self, topics: Iterable[str]) -> None:
        """Reach the brokers, and create those of the topics that are missing."""
        present = self._first_contact().topics
        wanted = [admin.NewTopic(t, PARTITIONS, -1, config=_RETENTION) for t in topics if t not in present]
        for topic, outcome in (
            self.admin.create_topics(wanted, request_timeout=30) if wanted else {}
        ).items():
            try:
                outcome.result()
                log.info("%s: created the topic %s with %d partitions", self._name, topic, PARTITIONS)
            except kafka.KafkaException as error:
                if error.args[0].code() != kafka.KafkaError.TOPIC_ALREADY_EXISTS:
                    raise ConnectorError(f"{self._name}: can't create {topic}: {describe(error)}") from None

    def look_for_recovery(self, client: Any) -> None:
        """librdkafka reconnects by itself, but reports only the loss."""
        if not self._link.up:
            try:
                client.list_topics(timeout=0.5)
            except kafka.KafkaException:
                return
            log.info("%s: connected again", self._name)
            self._link.up, self._link.problem = True, ""
            self._link.reconnects += 1

    async def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)
        except kafka.KafkaException as error:
            raise ConnectorError(f"{self._name}: {describe(error)}") from None

    def close(self) -> None:
        self._link.up = False
        self._thread.shutdown(wait=False)

    def _first_contact(self) -> Any:
        """Brokers that have never answered are more likely a wrong address than an outage."""
        deadline = time.monotonic() + _FIRST_PATIENCE_SECONDS
        while True:
            try:
                return self.admin.list_topics(timeout=2)
            except kafka.KafkaException as error:
                self.admin.poll(0)
                cause = self._last_error or error.args[0]
                if cause.code() in _REFUSALS or time.monotonic() > deadline:
                    kind = ConnectorError if cause.code() in _REFUSALS else Unreachable
                    raise kind(f"{self._name}: can't reach the brokers: {cause.str()}") from None

    def _note_error(self, error: Any) -> None:
        if error.code() != kafka.KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error

    def _note_outage(self, error: Any) -> None:
        if error.code() in _REFUSALS:
            log.error("%s: %s", self._name, error.str())
        elif error.code() == kafka.KafkaError._ALL_BROKERS_DOWN and self._link.up:
            log.warning("%s: no broker answers; reconnecting", self._name)
            self._link.up, self._link.problem = False, "no broker answers"
