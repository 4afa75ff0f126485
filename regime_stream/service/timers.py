"""What the passing of time does: bars close, symbols go stale, and presence follows the sources."""

import asyncio
import logging
import time
from collections.abc import Sequence

from regime_connectors.streams import Sink, Source
from regime_stream.durations import SECOND
from regime_stream.service.deadlines import close_due_bars, flag_stale
from regime_stream.service.desk import Desk
from regime_stream.service.rehearsals import Rehearser
from regime_stream.service.timing import SETTLING

log = logging.getLogger(__name__)

_BEAT_SECONDS = 0.05
_BEATS_A_SWEEP = 10
_STALLED = SECOND // 2


class Timers:
    def __init__(
        self, desk: Desk, sources: Sequence[Source], sinks: Sequence[Sink], rehearser: Rehearser
    ) -> None:
        self._rehearser = rehearser
        self._desk, self._sources, self._sinks = desk, sources, sinks
        self._grace = int(desk.settings.grace * SECOND)
        self.was_online = False

    async def run(self) -> None:
        desk, beats, started = self._desk, 0, time.time_ns()
        # Input may be waiting unread after we were held up, so that is no time to call anything overdue.
        free_from = started
        while True:
            asleep = time.time_ns()
            await asyncio.sleep(_BEAT_SECONDS)
            now, beats = time.time_ns(), beats + 1
            held_since = self._rehearser.busy_since
            if now - min(asleep, held_since or now) > _STALLED or desk.ledger.outbox.full:
                free_from = now + _STALLED
            free_from = min(free_from, now + _STALLED)  # the clock may have been set back
            free = now >= free_from and held_since is None
            self.follow_links(now)
            if free:
                close_due_bars(desk.book, now, self._grace, desk.progress.values())
            if beats % _BEATS_A_SWEEP == 0:
                if free and abs(now - started) > SETTLING:
                    flag_stale(desk.book, desk.registry.markets.values(), now, desk.settings.stale_after)
                desk.ledger.tidy()
                desk.reporter.catch_up()
            desk.commit()

    def follow_links(self, now: int) -> None:
        for source in self._sources:
            progress = self._desk.progress[source]
            # What can't be held back leaves no backlog to wait for.
            reachable = source.link.up or not source.can_wait
            progress.up_since = min(progress.up_since or now, now) if reachable else None
        online = all(source.link.up or (self.was_online and not source.can_wait) for source in self._sources)
        if online and not self.was_online:
            self.was_online = True
            log.info("online: reading %s", ", ".join(source.name for source in self._sources))
        if self.was_online:
            for sink in self._sinks:
                sink.announce(online)
