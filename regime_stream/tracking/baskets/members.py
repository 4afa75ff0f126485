"""One member of a basket: its rows, screened, and kept until the other members have caught up."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable
from struct import Struct
from typing import Any, NamedTuple

import msgspec
import numpy as np

from regime_connectors.records import Observation, Stamps, Ticks
from regime_stream.durations import DAY
from regime_stream.screening.findings import Finding
from regime_stream.timing.bars import END_OF_TIME, NO_TIME, BarMaker, Bars, BarState, end_of, stamped_at_ends
from regime_stream.timing.dates import dates_of, name_dates
from regime_stream.tracking import snapshot
from regime_stream.tracking.history import History
from regime_stream.tracking.intake import Intake
from regime_stream.tracking.screen import Screen, Undo
from regime_stream.tracking.settings import TrackerSettings


class RowTiming(NamedTuple):
    """What a member's source says of its rows' times, as in `Ticks`."""

    stamps: Stamps | None = None
    length: int | None = None
    zone: str | None = None

    def dates(self, times: Any) -> Any:
        """Those of daily rows, from their ends where those are known. Other rows keep their times."""
        if self.length != DAY or self.stamps == "end":
            return times
        return dates_of(times - DAY * (self.stamps == "start"))


class MemberQueue(History):
    """Each row's time, its log-price, and whether it shows that the price before it was a spike."""

    __slots__ = ()
    _ROW, _TIME = Struct("<qd?"), 0

    def between(self, start: int, until: int) -> list[Any]:
        """The columns from the row `start` up to a time."""
        times = np.frombuffer(self._rows, self._dtype())["f0"]
        return self._columns(start, bisect_right(times, until, lo=start))


class MemberState(msgspec.Struct, array_like=True):
    """How far a member has got. It is part of the checkpoint."""

    log_price: float = math.nan
    queued_until: int = NO_TIME
    undone: bool = False  # for its next row
    taken: int = 0  # rows at the front of the queue that are done with
    standing: float = math.nan  # the log-price of the last of those
    snapshot: bytes = b""  # filled only for saving
    timing: RowTiming = RowTiming()  # of its latest rows
    first_time: int = NO_TIME
    dated: bool = False  # whether its daily rows count at their dates


class Member:
    """Its price adds up its screened returns, so it has no gap at a roll or a declared split."""

    def __init__(self, name: str, settings: TrackerSettings) -> None:
        self.intake = Intake(Screen(name, BarMaker(), settings))
        self.queue, self.state = MemberQueue(), MemberState()

    @property
    def reached(self) -> int:
        return self._placed(self.intake.screen.last_time) if self.state.queued_until != NO_TIME else NO_TIME

    @property
    def has_dates(self) -> bool:
        return name_dates(np.array([self.state.first_time]), *self.state.timing)

    def go_by_dates(self) -> None:
        state, (times, *others) = self.state, self.waiting(END_OF_TIME)
        state.dated, state.taken = True, 0
        state.queued_until = self._placed(state.queued_until)
        self.queue.keep_first(0)
        self.queue.extend([self._placed(times), *others])

    def add(self, rows: Observation | Ticks) -> list[Finding]:
        """Candles count from their ends, or one member's could bring in a price from after another's."""
        self.state.timing, screen = RowTiming(rows.stamps, rows.length, rows.zone), self.intake.screen
        if isinstance(rows, Observation):
            self._add_one(msgspec.structs.replace(rows, time=end_of(rows), stamps="end"))
        else:
            self.queue.timed, rows, done = rows.timed, stamped_at_ends(rows), 0
            while done < len(rows.times) and self.state.queued_until == NO_TIME:
                self._add_one(rows.select(slice(done, done + 1)).observations()[0])
                done += 1
            self._follow(screen.extend(rows.select(slice(done, None)))[0])
        return screen.take_findings()

    def waiting(self, until: int) -> list[Any]:
        return self.queue.between(self.state.taken, until)

    def done_with(self, log_prices: np.ndarray) -> None:
        state, queue = self.state, self.queue
        if len(log_prices):
            state.taken, state.standing = state.taken + len(log_prices), float(log_prices[-1])
        if 2 * state.taken >= len(queue):  # only now and then, since cutting it rewrites every page
            queue.keep_last(len(queue) - state.taken)
            state.taken = 0

    def saved(self) -> MemberState:
        return msgspec.structs.replace(self.state, snapshot=snapshot.pack(self.intake))

    def restore(self, state: MemberState, pages: Iterable[bytes]) -> None:
        self.state = state
        snapshot.unpack(state.snapshot).resume(self.intake)
        for page in pages:
            self.queue.load_page(page)

    def _placed(self, times: Any) -> Any:
        return self.state.timing.dates(times) if self.state.dated else times

    def _add_one(self, row: Observation) -> None:
        outcome, state = self.intake.add(row), self.state
        if state.queued_until != NO_TIME:
            self._follow(outcome if isinstance(outcome, list) else [outcome])
        elif (first := BarState(*self.intake.bars.state)).start != NO_TIME:
            state.log_price, state.queued_until = first.start_log_price, first.start
            state.first_time = first.start
            self.queue.append((first.start, first.start_log_price, False))

    def _follow(self, orders: Iterable[object]) -> None:
        for order in orders:
            if isinstance(order, Undo):
                self.state.log_price += order.correction
                self.state.undone |= order.withdraws
            elif isinstance(order, tuple):
                self._queue(order if isinstance(order, Bars) else Bars.of([order]))

    def _queue(self, bars: Bars) -> None:
        state, known = self.state, ~np.isnan(bars.z)
        if len(times := self._placed(bars.ends[known])):
            if times[0] <= state.queued_until:  # the row before had a wrong date
                self.queue.keep_before(int(times[0]))
                state.taken = min(state.taken, len(self.queue))
            log_prices = np.cumsum(np.append(state.log_price, bars.z[known]))[1:]
            self.queue.extend([times, log_prices, np.arange(len(times)) < state.undone])
            state.log_price, state.queued_until, state.undone = float(log_prices[-1]), int(times[-1]), False
