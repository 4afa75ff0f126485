"""Telling the engine the time, whenever silence can be trusted, and the sinks whether the service is online."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence

from regime_connectors.streams import Sink, Source
from regime_stream.durations import SECOND
from regime_stream.engine import deadlines
from regime_stream.engine.engine import Engine
from regime_stream.service.committing import Committer

log = logging.getLogger(__name__)

_BEAT_SECONDS = 0.05
_BEATS_A_SWEEP = 10
# A model's first result takes milliseconds. Thousands in one turn would outlast the links' keep-alives.
_BARS_A_TURN = 50
_STALLED = SECOND // 2


class Heartbeat:
    """The service's one timer."""

    def __init__(self, engine: Engine, sources: Sequence[Source], sinks: Sequence[Sink]) -> None:
        self._engine, self._sources, self._sinks = engine, sources, sinks
        self.was_online = False

    async def run(self, committer: Committer, commit: Callable[[], object]) -> None:
        beats, started = 0, time.time_ns()
        # Input may be waiting unread after we were held up, so that is no time to call anything overdue.
        free_from = started
        while True:
            asleep = time.time_ns()
            await asyncio.sleep(_BEAT_SECONDS)
            now, beats = time.time_ns(), (beats + 1) % _BEATS_A_SWEEP
            if now - asleep > _STALLED or committer.outbox.full:
                free_from = now + _STALLED
            free_from = min(free_from, now + _STALLED)  # the clock may have been set back
            self.follow_links(now)
            if now >= free_from:
                sweep = not beats and abs(now - started) > deadlines.SETTLING
                while not self._engine.advance(now, sweep, _BARS_A_TURN):
                    commit()
                    await asyncio.sleep(0)
            if not beats:
                committer.tidy()
                self._engine.reporter.catch_up(now)
            commit()

    def follow_links(self, now: int) -> None:
        for source in self._sources:
            # What can't be held back leaves no backlog to wait for.
            self._engine.progress[source].note_contact(
                source.link.up or source.link.gave_up or not source.can_wait, now
            )
        left = [source for source in self._sources if not source.link.gave_up]
        online = bool(left) and all(
            source.link.up or (self.was_online and not source.can_wait) for source in left
        )
        if online and not self.was_online:
            self.was_online = True
            log.info("online: reading %s", ", ".join(source.name for source in left))
        if self.was_online:
            for sink in self._sinks:
                sink.announce(online)
