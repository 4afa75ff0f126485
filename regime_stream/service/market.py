"""All that the service knows of one symbol."""

import msgspec

from regime_stream.model import Model
from regime_stream.service.history import History
from regime_stream.service.timing import Progress
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.tracker import Tracker

# Until a symbol has a model, a tracker whose one bar never ends still refuses late, repeated and bad ticks.
GATE_MODEL = Model([[0.0]], drift=[0.0], sigma=1.0)
GATE_SETTINGS = TrackerSettings(method="discrete", bar="36525d")


class Record(msgspec.Struct, array_like=True, gc=False):
    """The part that is saved. The order of the fields is part of the checkpoint's format."""

    tracker: bytes = b""  # filled only while saving
    waiting: bool = False  # for its first fit
    latest: bytes = b""  # state message
    warm_seq: int = 0  # of the last return that its first fit saw
    live: bool = False
    stale: bool | None = None  # None until a status has been published
    heard: int = 0  # the wall clock at the latest tick
    last_step: float = 0.0
    row_time: int | None = None  # of the last row taken from a file
    rows_at_time: int = 0


class OwnModel(msgspec.Struct):
    """A model that the service fitted. `base` is the id of the given one that it was refitted from."""

    content: dict[str, object]
    base: str | None


class Market:
    __slots__ = ("base", "history", "progress", "record", "rows_to_skip", "symbol", "tracker")

    def __init__(self, tracker: Tracker, record: Record, base: Model | None) -> None:
        self.symbol = tracker.symbol
        self.tracker = tracker
        self.record = record
        self.base = base  # the model that the user gave
        self.history: History | None = None
        self.progress: Progress | None = None  # of the source that feeds it
        self.rows_to_skip = None if record.row_time is None else record.rows_at_time

    def is_new_row(self, time: int) -> bool:
        """For a file's rows, in order: whether no earlier run has taken this one."""
        record = self.record
        if self.rows_to_skip is not None and record.row_time is not None:
            if time < record.row_time:
                return False
            if time == record.row_time and self.rows_to_skip:
                self.rows_to_skip -= 1
                return False
            self.rows_to_skip = None
        self.count_rows(time, 1)
        return True

    def count_rows(self, time: int, count: int) -> None:
        record = self.record
        if record.row_time is None or time > record.row_time:
            record.row_time, record.rows_at_time = time, count
        elif time == record.row_time:
            record.rows_at_time += count

    def own_model(self) -> bytes | None:
        """To be saved, unless it is the given one."""
        model, base = self.tracker.model, self.base
        return (
            None
            if model is base
            else msgspec.json.encode(OwnModel(model.to_dict(), base.id if base else None))
        )

    def saved(self) -> bytes:
        self.record.tracker = self.tracker.snapshot()
        body = _encode(self.record)
        self.record.tracker = b""
        return body


_encode = msgspec.msgpack.Encoder().encode
