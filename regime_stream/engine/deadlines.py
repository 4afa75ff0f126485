"""When the wall clock may close a bar or call a symbol stale. Times are nanoseconds since 1970."""

from dataclasses import dataclass

from regime_stream.durations import SECOND
from regime_stream.timing.clock import CALENDAR_YEAR

# A tick older than this when it arrives is a replay or a backlog.
LIVE_LAG = 60 * SECOND
# After a connection is made, a backlog has this long to begin arriving.
SETTLING = 2 * SECOND
_SHORTEST_SILENCE = 60 * SECOND
_SILENT_STEPS = 5


def is_live(tick_time: int, bar_end: int | None, now: int) -> bool:
    """Whether a tick is of the present. Only later ticks close the bars of a symbol that has had none."""
    return now - tick_time < LIVE_LAG or (bar_end is not None and bar_end > now)


def closing_time(bar_end: int, tick_time: int, heard: int, grace: int) -> int:
    """When to close a live bar, whose last tick is stamped `tick_time` and arrived at `heard`."""
    if heard <= bar_end:
        return bar_end + grace
    # The feed runs behind, so the rest of the bar may be yet to come.
    return heard + (bar_end - tick_time) + grace


def longest_silence(bar: int = 0, usual_step_years: float = 0.0) -> int:
    """How long a symbol may go without a tick before it is stale, unless the user has said."""
    return max(_SHORTEST_SILENCE, _SILENT_STEPS * max(bar, int(usual_step_years * CALENDAR_YEAR)))


@dataclass
class SourceProgress:
    """How far a source has got, over all its symbols."""

    up_since: int | None = None
    heard: int = 0
    tick_time: int = 0

    def note_contact(self, reachable: bool, now: int) -> None:
        self.up_since = min(self.up_since or now, now) if reachable else None

    def has_settled(self, now: int) -> bool:
        return self.up_since is not None and now - self.up_since >= SETTLING

    def may_hold_more(self, bar_end: int, tick_time: int, now: int, grace: int) -> bool:
        """Whether ticks of a bar, whose latest is stamped `tick_time`, may be waiting at the far end."""
        in_backlog = now - self.heard < grace and tick_time - LIVE_LAG < self.tick_time <= bar_end
        return in_backlog or not self.has_settled(now)
