"""A worker's messages on their way out. Quix's own producer would poll after each one."""

from collections.abc import Iterable, Mapping
from typing import Any

from regime_connectors.errors import ConnectorError
from regime_connectors.kafka.client import PRODUCER_SETTINGS, Brokers, kafka
from regime_connectors.streams import Message

_PATIENCE_SECONDS = 120


class Results:
    """A producer for the topics of each kind of message."""

    def __init__(self, brokers: Brokers, topics: Mapping[str, str]) -> None:
        self._topics = topics
        self._failure: Any = None
        reports = {"on_delivery": self._note_failure, "delivery.report.only.error": True}
        self._producer = brokers.make(kafka.Producer, PRODUCER_SETTINGS | reports, watched=False)

    def send(self, messages: Iterable[Message]) -> None:
        for message in messages:
            record = self._topics[message.kind], message.payload, message.symbol.encode()
            try:
                self._producer.produce(*record)
            except BufferError:
                self.confirm()
                self._producer.produce(*record)
        self._producer.poll(0)

    def confirm(self) -> None:
        """Return once the brokers have all that was sent."""
        unconfirmed = self._producer.flush(_PATIENCE_SECONDS)
        if self._failure:
            raise ConnectorError(f"the brokers refused a message: {self._failure.str()}")
        if unconfirmed:
            raise ConnectorError(f"the brokers did not confirm our messages in {_PATIENCE_SECONDS} s")

    def _note_failure(self, error: Any, _: object) -> None:
        self._failure = self._failure or error
