"""All that an engine knows of one symbol, whose phase is `Waiting` until it has a model and then a `SymbolTracker`."""

from __future__ import annotations

import math

import msgspec

from regime_connectors.records import Observation
from regime_connectors.streams import Message, Reject
from regime_stream.durations import DAY
from regime_stream.engine.deadlines import SourceProgress, longest_silence
from regime_stream.engine.rereading import Bookmark, CatchUp
from regime_stream.model import Model
from regime_stream.output.messages import status_message
from regime_stream.timing.bars import BarMaker, BarState
from regime_stream.timing.market_clock import MarketClock
from regime_stream.tracking import snapshot
from regime_stream.tracking.history import TickHistory
from regime_stream.tracking.intake import Intake
from regime_stream.tracking.screen import Screen
from regime_stream.tracking.states import State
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
    bookmark: Bookmark | None = None
    published_seq: int = 0  # up to which a symbol that was freed has had its states


class Waiting:
    """A symbol with no model yet, which gathers observations for a first fit: one for each bar, if it has bars."""

    __slots__ = ("history", "intake")

    def __init__(self, name: str, bar: int, history: TickHistory) -> None:
        self.intake, self.history = Intake(Screen(name, BarMaker(bar, counts_rows=True))), history

    @property
    def complete_rows(self) -> int:
        """Those of the history that no later tick can change."""
        return len(self.history) - (self.intake.bars.open_end is not None)

    def add(self, observation: Observation, now: int | None) -> Reject | None:
        bars, history, value = self.intake.bars, self.history, observation.value
        end, findings = bars.open_end, len(self.intake.screen.findings)
        if isinstance(outcome := self.intake.add(observation, now), Reject):
            return outcome
        if len(self.intake.screen.findings) > findings:  # it is dated in the future
            return None
        history.kind, priced = observation.kind, observation.kind == "price"
        history.source = observation.stamps, observation.length, observation.zone
        if bars.length and priced and value != value:
            return None
        volume = math.nan if observation.volume is None else observation.volume
        row = value, observation.high or math.nan, observation.low or math.nan, volume, observation.roll
        if len(history) and end is not None and end == bars.open_end:
            state = BarState(*bars.state)
            if not state.missing:
                *_, traded, rolled = history.pop()
                row = (
                    value if priced else state.total,
                    state.high,
                    state.low,
                    volume + traded,
                    rolled or row[-1],
                )
        history.append((observation.time, *row))
        return None

    def snapshot(self) -> bytes:
        return snapshot.pack(self.intake)


class Symbol:
    """A symbol's phase, and its standing with its feed and its subscribers. `given` is the user's model."""

    __slots__ = ("catch_up", "given", "name", "phase", "progress", "record")

    def __init__(self, phase: Waiting | SymbolTracker, record: SymbolRecord, given: Model | None) -> None:
        self.name, self.phase, self.record, self.given = phase.intake.symbol, phase, record, given
        self.progress: SourceProgress | None = None  # of the source that feeds it
        self.catch_up: CatchUp | None = None
        self.read_again()

    @property
    def screen(self) -> Screen:
        return self.phase.intake.screen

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
        return status_message(
            self.name, bool(self.record.stale), self.last_time, self.model, self.record.closed
        )

    def read_again(self) -> CatchUp | None:
        """Expect a file's rows from its start, or from some way before the last that was taken."""
        record, (time, value) = self.record, self.phase.intake.bars.state[1:3]
        if record.row_time is not None:
            self.catch_up = CatchUp(
                record.row_time, record.rows_at_time, record.bookmark or Bookmark(time, value)
            )
        return self.catch_up

    def note_row(self, time: int, value: float) -> None:
        """A file's row has been taken."""
        record = self.record
        if record.row_time is None or time > record.row_time:
            record.row_time, record.rows_at_time = time, 0
        record.rows_at_time += time == record.row_time
        if value == value and time == record.row_time:
            record.bookmark = record.bookmark or Bookmark()
            record.bookmark.note(time, value)

    def forget_last_row(self) -> None:
        """Go back to before it, by the bookmark."""
        record, phase = self.record, self.phase
        mark = record.bookmark
        assert mark
        if isinstance(phase, SymbolTracker):
            phase.go_back(
                mark.snapshot, msgspec.json.decode(record.latest, type=State) if record.latest else None
            )
        else:
            snapshot.unpack(mark.snapshot).resume(phase.intake)
        if phase.history is not None:
            phase.history.keep_before(mark.time)
        record.row_time, record.rows_at_time = mark.earlier_time, 1
        record.bookmark = Bookmark(mark.earlier_time, mark.earlier_value)

    def free(self, locked_at: int, rows: int = 0) -> None:
        """Forget all input. A file of so many `rows` is filtered again, and what was published isn't repeated."""
        if (history := self.phase.history) is not None:
            history.keep_last(0)
        if isinstance(self.phase, SymbolTracker):
            seq = self.record.published_seq = self.phase.seq
            self.phase.start_again(1 if rows >= seq else seq)
        else:
            self.phase = Waiting(self.name, self.phase.intake.bars.length, self.phase.history)
        self.record.row_time = self.record.bookmark = self.catch_up = None
        self.record.warm_seq = 0
        self.screen.findings.append(self.screen.wording.freed(locked_at))

    def rescale(self, factor: float) -> None:
        """Go on as if every price so far had been `factor` times what it was."""
        self.screen.rescale(factor)
        if isinstance(self.phase, Waiting):
            self.phase.history.rescale(factor)
        if mark := self.record.bookmark:
            self.record.bookmark = Bookmark(
                mark.time, mark.value * factor, mark.earlier_time, mark.earlier_value * factor
            )

    def saved(self) -> bytes:
        record = self.record
        record.snapshot, record.waiting = self.phase.snapshot(), isinstance(self.phase, Waiting)
        body, record.snapshot = _encode(record), b""
        return body
