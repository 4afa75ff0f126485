"""All that an engine knows of one symbol, whose phase is `Waiting` until it has a model and then a `SymbolTracker`."""

from __future__ import annotations

import math

import msgspec

from regime_connectors.records import Observation
from regime_connectors.streams import Message, Reject
from regime_stream.durations import DAY
from regime_stream.engine.deadlines import SourceProgress, longest_silence
from regime_stream.model import Model
from regime_stream.output.messages import status_message
from regime_stream.timing.bars import BarMaker, BarState
from regime_stream.timing.market_clock import MarketClock
from regime_stream.tracking import snapshot
from regime_stream.tracking.history import TickHistory
from regime_stream.tracking.intake import Intake
from regime_stream.tracking.tracker import SymbolTracker

_encode = msgspec.msgpack.Encoder().encode


class SymbolRecord(msgspec.Struct, array_like=True, gc=False):
    """The part of a symbol that is saved. The order of the fields is part of the checkpoint's format."""

    snapshot: bytes = b""  # this and the next are filled only for saving
    waiting: bool = False
    latest: bytes = b""  # state message
    warm_seq: int = 0  # of the last return that its first fit saw
    live: bool = False
    stale: bool | None = None  # None until a status has been published
    heard: int = 0  # the wall clock at the latest tick
    last_step: float = 0.0
    row_time: int | None = None  # of the last row taken from a file
    rows_at_time: int = 0
    closed: bool = False


class Waiting:
    """A symbol with no model yet, which gathers observations for a first fit: one for each bar, if it has bars."""

    __slots__ = ("history", "intake")

    def __init__(self, name: str, bar: int, history: TickHistory) -> None:
        self.intake, self.history = Intake(name, BarMaker(bar, counts_rows=True)), history

    @property
    def complete_rows(self) -> int:
        """Those of the history that no later tick can change."""
        return len(self.history) - (self.intake.bars.open_end is not None)

    def add(self, observation: Observation, now: int | None) -> Reject | None:
        bars, history, value = self.intake.bars, self.history, observation.value
        end = bars.open_end
        if isinstance(outcome := self.intake.add(observation, now), Reject):
            return outcome
        history.kind, priced = observation.kind, observation.kind == "price"
        history.source = observation.stamps, observation.length, observation.zone
        if bars.length and priced and value != value:
            return None
        row = observation.time, value, observation.high or math.nan, observation.low or math.nan
        if len(history) and end is not None and end == bars.open_end:
            state = BarState(*bars.state)
            if not state.missing:
                history.pop()
                row = observation.time, value if priced else state.total, state.high, state.low
        history.append(row)
        return None

    def snapshot(self) -> bytes:
        return snapshot.pack(self.intake)


class Symbol:
    """A symbol's phase, and its standing with its feed and its subscribers. `given` is the user's model."""

    __slots__ = ("_rows_to_skip", "given", "name", "phase", "progress", "record")

    def __init__(self, phase: Waiting | SymbolTracker, record: SymbolRecord, given: Model | None) -> None:
        self.name, self.phase, self.record, self.given = phase.intake.symbol, phase, record, given
        self.progress: SourceProgress | None = None  # of the source that feeds it
        self._rows_to_skip = None if record.row_time is None else record.rows_at_time

    @property
    def model(self) -> Model | None:
        return self.phase.model if isinstance(self.phase, SymbolTracker) else None

    @property
    def last_time(self) -> int:
        return self.phase.intake.bars.last_time or 0

    @property
    def open_end(self) -> int | None:
        """When the bar ends that would give its next result, if one is open."""
        return self.phase.intake.bars.open_end if isinstance(self.phase, SymbolTracker) else None

    def patience(self) -> int:
        """How long it may go without a tick before it is stale, going by its own pace."""
        if isinstance(self.phase, SymbolTracker):
            return longest_silence(
                self.phase.intake.bars.length, self.phase.model.step or self.record.last_step
            )
        times = self.phase.history.ticks(self.name, -2).times.tolist()
        return longest_silence(times[-1] - times[0] if times else 0)

    def hours(self, otherwise: MarketClock | None) -> MarketClock | None:
        """When its market is open, if rows come often enough for a closure to be a silence."""
        market = self.phase.prepared.stepper.market if isinstance(self.phase, SymbolTracker) else None
        return (market or otherwise) if self.patience() < 4 * DAY else None

    def status(self) -> Message:
        warnings = ((self.model and self.model.fit) or {}).get("warnings")
        texts = list(map(str, warnings.values())) if isinstance(warnings, dict) else []
        return status_message(self.name, bool(self.record.stale), self.last_time, texts, self.record.closed)

    def is_new_row(self, time: int) -> bool:
        """For a file's rows, in order: whether no earlier run has taken this one."""
        record = self.record
        if self._rows_to_skip is not None and record.row_time is not None:
            if time < record.row_time:
                return False
            if time == record.row_time and self._rows_to_skip:
                self._rows_to_skip -= 1
                return False
            self._rows_to_skip = None
        if record.row_time is None or time > record.row_time:
            record.row_time, record.rows_at_time = time, 1
        elif time == record.row_time:
            record.rows_at_time += 1
        return True

    def saved(self) -> bytes:
        record = self.record
        record.snapshot, record.waiting = self.phase.snapshot(), isinstance(self.phase, Waiting)
        body, record.snapshot = _encode(record), b""
        return body
