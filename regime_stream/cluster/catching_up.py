"""Knowing when a worker has read all that the brokers had at some moment.

Only then may the wall clock close a bar or call a symbol stale: a backlog is not silence.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

from regime_connectors.kafka.client import admin, kafka

_TIMEOUT_SECONDS = 5


class Horizons:
    """Asks where partitions end without waiting for the answers, and again once each has been reached."""

    def __init__(self, client: Any, topic: str) -> None:
        self._client, self._topic = client, topic
        self._asked: dict[int, tuple[int, Future[Any]]] = {}

    def reached(
        self, numbers: Iterable[int], position: Callable[[int], int]
    ) -> Iterator[tuple[int, int | None]]:
        """Partitions, each with the moment that it is now up to, or None if its broker didn't answer."""
        self._client.poll(0)
        fresh = []
        for number in numbers:
            if number not in self._asked:
                fresh.append(number)
                continue
            moment, answer = self._asked[number]
            if answer.done() and (answer.exception() or position(number) >= answer.result().offset):
                del self._asked[number]
                fresh.append(number)
                yield number, None if answer.exception() else moment
        if fresh:
            moment = time.time_ns()
            wanted = {
                kafka.TopicPartition(self._topic, number): admin.OffsetSpec.latest() for number in fresh
            }
            answers = self._client.list_offsets(
                wanted, isolation_level=kafka.IsolationLevel.READ_COMMITTED, request_timeout=_TIMEOUT_SECONDS
            )
            self._asked |= {place.partition: (moment, answer) for place, answer in answers.items()}

    def forget(self) -> None:
        """Answers from before a partition changed hands say nothing of what its last owner has seen."""
        self._asked.clear()
