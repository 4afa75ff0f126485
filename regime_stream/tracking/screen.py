"""Observations to bars, past the screening rule: what is plainly not the market is left out, or undone.

Nothing is held back. A doubted row makes its bar at once, and if a later row shows that it was wrong, whoever
filters the bars is told to undo them.
"""

from __future__ import annotations

import math
import time as wall_clock
from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import groupby
from typing import Any

import msgspec
import numba
import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_stream.compiling import compiled
from regime_stream.durations import DAY
from regime_stream.screening import rule
from regime_stream.screening.findings import Finding, Wording
from regime_stream.screening.rule import judge
from regime_stream.timing.bars import (
    CAUSES,
    END_OF_TIME,
    KINDS,
    NO_BAR,
    NO_TIME,
    Bar,
    BarMaker,
    Bars,
    BarState,
    add_row,
    end_of,
    frozen_array,
    stamped_at_ends,
)
from regime_stream.tracking.settings import TrackerSettings

_NAN = math.nan
_BLOCK = 2**16
_SPIKE_REMEDY = ". Fits leave it out and the filter undoes it, unless you pass --spikes keep"
_NO_BARS = Bars.of([])


class Doubt(msgspec.Struct, array_like=True, gc=False):
    """A row that may be wrong, the bars' state before it, and what has come of it. It is part of the snapshot."""

    flags: int
    times: list[int]  # its own, and those of the rows that have repeated it
    value: float
    move: float
    before: BarState
    bars: int = 0
    total: float = 0.0  # of those bars' log-returns


class Undo(msgspec.Struct):
    """Take back the `count` bars since the mark, and filter others `instead`. Their results may be withdrawn."""

    count: int
    instead: list[Bar]
    correction: float
    withdraws: bool


Order = Bar | Undo | None
"""What to do with the filter: take a bar, undo, or (None) mark where it stands."""

ScreenState = tuple[bytes, Doubt | None, int]


class Screen:
    """One symbol's rows on their way to `bars`. Without `settings` it only skips those dated in the future.

    Attributes:
        findings: those that have yet to be reported.
        place: that of the latest `Ticks`.
    """

    __slots__ = (
        *("_checks", "_memory", "_settings", "_split_from", "_splits", "_splits_done"),
        *("bars", "doubt", "findings", "place", "wording"),
    )

    def __init__(self, symbol: str, bars: BarMaker, settings: TrackerSettings | None = None) -> None:
        self.bars, self.wording, self._settings = bars, Wording(symbol), settings
        self.findings: list[Finding] = []
        self.place: Callable[[int], str] | None = None
        self.doubt: Doubt | None = None
        self._memory = rule.new_memory()
        self._checks = rule.HALTS | rule.DATES | rule.SPIKES * (settings.spikes == "skip") if settings else 0
        self._checks |= rule.BLANKS_COUNT * (bars.counts_rows and not bars.length)
        self._pass_splits(NO_TIME)

    @property
    def state(self) -> ScreenState:
        return self._memory.tobytes(), self.doubt, self._splits_done

    @property
    def last_time(self) -> int:
        """Of the latest row with a value, traded or not."""
        return int(self._memory["time"][0])

    @property
    def idle_rows(self) -> int:
        """How many rows have had no trades."""
        return int(self._memory["all_idle"][0])

    def resume(self, state: ScreenState | None, same_bars: bool = True) -> None:
        """Call it after `bars.resume`. With no state, it knows only the last row."""
        self._memory, self.doubt, done = rule.new_memory(), None, NO_TIME
        if state is None:
            self._memory["time"], self._memory["value"] = self.bars.state[1:3]
        else:
            self._memory[:], self.doubt, done = np.frombuffer(state[0], rule.MEMORY), *state[1:]
        if not same_bars:
            self._drop_doubt()
        self._pass_splits(done)

    def take_findings(self) -> list[Finding]:
        findings, self.findings = self.findings, []
        return findings

    def take_over(self, other: Screen) -> None:
        """What a snapshot leaves out."""
        self.findings, self.wording = other.findings, other.wording

    def add(self, observation: Observation) -> Bar | list[Order] | str | None:
        """The bar that an observation completes, if any; or orders, with one bar at most; or why it is refused."""
        bars, time, volume = self.bars, observation.time, observation.volume
        if bars.length and observation.stamps:
            time = end_of(observation)
        if time > self._split_from or observation.roll:
            observation = self._bridge(observation, time)
        bars.state, flags, cause, bar = _step_one()(
            self._memory,
            self._checks,
            bars.state,
            bars.length,
            bars.counts_rows,
            1 if observation.kind == "price" else 2,
            time,
            observation.value,
            observation.high or _NAN,
            observation.low or _NAN,
            _NAN if volume is None else volume,
            observation.id is not None,
        )
        if flags:
            return self._act(flags, observation, time)
        return CAUSES[cause] if bar[1] == NO_TIME else bar

    def extend(self, ticks: Ticks) -> tuple[list[Bars | Undo | None], Counter[str]]:
        """`add` for arrays: orders, with `Bars` among them always, and how many rows were refused for each cause."""
        self.wording = self.wording._replace(timed=ticks.timed)
        ticks = stamped_at_ends(ticks) if self.bars.length else ticks
        self.place = ticks.place
        orders: list[Bars | Undo | None] = [_NO_BARS]
        refused: Counter[str] = Counter()
        done = 0
        while done < len(ticks.times):
            rest = ticks.select(slice(done, done + _BLOCK)) if done or len(ticks.times) > _BLOCK else ticks
            plain = self._plain_rows(rest)
            if len(plain.times):
                bars, causes = self.bars.extend(plain)
                orders.append(bars)
                refused.update(causes)
            done += len(plain.times)
            if len(plain.times) < len(rest.times):
                outcome = self.add(ticks.select(slice(done, done + 1)).observations()[0])
                done += 1
                if isinstance(outcome, str):
                    refused[outcome] += 1
                elif outcome is not None:
                    each = outcome if isinstance(outcome, list) else [outcome]
                    orders += [Bars.of([order]) if isinstance(order, tuple) else order for order in each]
        return _with_bars_joined(orders), refused

    def close(self) -> Bar | None:
        """Close the open bar now."""
        bar = self.bars.close()
        if bar and self.doubt:
            self._count(bar)
        return bar

    def rescale(self, factor: float) -> None:
        """Go on as if every price so far had been `factor` times what it was."""
        self.bars.state = tuple(BarState(*self.bars.state).rescaled(factor))
        self._memory["value"] *= factor
        self._memory["earlier_value"] *= factor
        if doubt := self.doubt:
            doubt.value, doubt.before = doubt.value * factor, doubt.before.rescaled(factor)

    def unsettled(self) -> Finding | None:
        """About a last price that stands far from those before it."""
        if (doubt := self.doubt) and rule.ends_far_out(self._memory):
            return self.wording.jump(doubt.times[0], doubt.move)
        return None

    def _plain_rows(self, ticks: Ticks) -> Ticks:
        """The leading rows that can go to the bars all at once, with those that had no trades made missing."""
        if self.doubt or self.bars.state[0] not in (0, KINDS.index(ticks.kind)):
            return ticks.select(slice(0))
        if self._splits or ticks.rolls is not None:
            special = (ticks.times > self._split_from) | (False if ticks.rolls is None else ticks.rolls)
            ticks = ticks.select(slice(int(special.argmax()))) if special.any() else ticks
        ranges = ((), ()) if ticks.highs is None or ticks.lows is None else (ticks.highs, ticks.lows)
        columns = ticks.values, *ranges, () if ticks.volumes is None else ticks.volumes
        idle = np.zeros(len(ticks.times), bool)
        count = rule.judge_plain_rows(
            self._memory,
            self._checks,
            ticks.kind == "price",
            self._closed_until(),
            frozen_array(ticks.times, np.int64),
            *(frozen_array(column, np.float64) for column in columns),
            idle,
        )
        if idle[:count].any():
            ticks = msgspec.structs.replace(ticks, values=np.where(idle, _NAN, ticks.values))
        return ticks if count == len(idle) else ticks.select(slice(count))

    def _closed_until(self) -> int:
        return self.bars.state[3] if self.bars.length else NO_TIME

    def _bridge(self, row: Observation, time: int) -> Observation:
        """Take a declared split, or the gap between two contracts, out of the return that ends at this row."""
        priced, last_time, last = row.kind == "price", self.last_time, float(self._memory["value"][0])
        usable = 0 < row.value < math.inf if priced else math.isfinite(row.value)
        if not (self._settings and usable and last_time != NO_TIME and time >= last_time):
            return row
        move = math.log(row.value) - math.log(last) if priced else row.value
        if row.roll and priced:
            self.findings.append(self.wording.roll(time, move))
            self._drop_doubt()
            self.rescale(row.value / last)
            self._memory["value"] = _NAN
            if not self.bars.length:  # the gap is all of this return, so it is missing rather than zero
                self.bars.state = tuple(BarState(*self.bars.state)._replace(start_log_price=_NAN))
            return row
        while time > self._split_from:
            split = self._splits[0]
            if split.falls_between(last_time, time, move):
                self.findings.append(self.wording.declared(split, time))
                self._pass_splits(split.day)
                if not priced:
                    return msgspec.structs.replace(row, value=move + math.log(split.ratio))
                self.rescale(1 / split.ratio)
                break
            if time < split.latest:
                break
            if last_time < split.latest:
                self.findings.append(self.wording.declared(split, None))
            self._pass_splits(split.day)
        return row

    def _pass_splits(self, day: int) -> None:
        declared = self._settings.splits_of(self.wording.symbol) if self._settings else ()
        self._splits = tuple(split for split in declared if split.day > day and split.ratio != 1)
        self._splits_done = day
        self._split_from = self._splits[0].earliest if self._splits else END_OF_TIME

    def _drop_doubt(self) -> None:
        self.doubt = None
        self._memory["doubt"] = self._memory["repeats"] = 0

    def _act(self, flags: int, row: Observation, time: int) -> Bar | list[Order] | str | None:
        """On a row that isn't ordinary, and has yet to reach the bars."""
        value, high, low, has_id = row.value, row.high or _NAN, row.low or _NAN, row.id is not None
        if flags & rule.UNVETTED_LEAP:
            if time > wall_clock.time_ns() + DAY:
                self.findings.append(self.wording.future(time))
                return None
            volume, checks = _NAN if row.volume is None else row.volume, self._checks | rule.LEAPS_VETTED
            priced = row.kind == "price"
            flags = judge(
                self._memory, checks, priced, self._closed_until(), time, value, high, low, volume, has_id
            )
        if not self._settings:
            return self.bars.add(time, value, row.kind, high, low, has_id)

        orders: list[Order] = []
        # The bar that was due closes first, so that it knows nothing of what came after its end.
        if flags & (rule.DOUBTS | rule.UNDOES | rule.CLEARS) and time > self.bars.state[5]:
            orders += filter(None, [self.close()])
        if (doubt := self.doubt) and not flags & rule.WAITS:
            self.doubt = None
            if finding := self.wording.outcome(flags, doubt.flags, doubt.times[0], doubt.move, time):
                remedy = _SPIKE_REMEDY * (finding.cause == "spike")
                self.findings.append(finding._replace(detail=finding.detail + remedy))
            if flags & rule.UNDOES & ~(0 if self._checks & rule.SPIKES else rule.SPIKE | rule.BAD_WICK):
                orders += filter(None, [self._undo(flags, doubt, row)])
                value += doubt.value if flags & rule.SPIKE and row.kind != "price" else 0
        elif doubt and doubt.flags & rule.REPEAT and self.last_time == time > doubt.times[-1]:
            doubt.times.append(time)
        if flags & rule.HALT:
            self.findings.append(self.wording.idle(time, row.volume, int(self._memory["idle"][0])))
        if flags & rule.ODD_FIRST:
            self.findings.append(self.wording.odd_first(time))
        if flags & rule.DOUBTS:
            self._open_doubt(flags, time, value)
            orders.append(None)
        outcome = self.bars.add(time, _NAN if flags & rule.IDLE else value, row.kind, high, low, has_id)
        if isinstance(outcome, tuple):
            if self.doubt:
                self._count(outcome)
            orders.append(outcome)
        return orders or outcome

    def _open_doubt(self, flags: int, time: int, value: float) -> None:
        move = float(self._memory["wick" if flags & rule.WICK else "move"][0])
        assert self._settings
        if any(split.vouches_for(time) for split in self._settings.splits_of(self.wording.symbol)):
            flags &= ~rule.SPLIT_SIZED
        if flags & (rule.SPLIT_SIZED | rule.FIRST_SPLIT_SIZED):
            self.findings.append(self.wording.jump(time, move))
        self.doubt = Doubt(flags, [time], value, move, BarState(*self.bars.state))

    def _count(self, bar: Bar) -> None:
        assert self.doubt
        self.doubt.bars += 1
        self.doubt.total += _total([bar])

    def _undo(self, flags: int, doubt: Doubt, row: Observation) -> Undo | None:
        """Make the bars again without what was wrong. There is nothing to undo if none was closed on it."""
        bars, value = self.bars, doubt.value if flags & rule.BAD_WICK else _NAN
        bars.state = tuple(doubt.before)
        # A log-return that was a spike goes into the next one, so it isn't missing.
        gone = flags & rule.WRONG_DATE or (flags & rule.SPIKE and row.kind != "price")
        made = [bars.add(time, value, row.kind, _NAN, _NAN, True) for time in ([] if gone else doubt.times)]
        if not doubt.bars:
            return None
        instead = [bar for bar in (*made, bars.close()) if isinstance(bar, tuple)]
        return Undo(doubt.bars, instead, _total(instead) - doubt.total, not flags & rule.BAD_WICK)


def _total(bars: list[Bar]) -> float:
    return sum(bar[3] for bar in bars if bar[3] == bar[3])


def _with_bars_joined(orders: list[Bars | Undo | None]) -> list[Bars | Undo | None]:
    joined: list[Any] = []
    for are_bars, run in groupby(orders, lambda order: isinstance(order, Bars)):
        each: list[Any] = list(run)
        if are_bars:
            filled = [bars for bars in each if len(bars.z)] or each[:1]
            each = [Bars.joined(filled)] if len(filled) > 1 else filled
        joined += each
    return joined


@cache
def _step_one() -> Any:
    """The entry point, which skips numba's search for a matching signature."""
    example = (rule.new_memory(), 0, tuple(BarState()), 0, False, 0, 0, 0.0, 0.0, 0.0, 0.0, False)
    return _step.compile(tuple(map(numba.typeof, example)))


@compiled
def _step(
    memory: Any,
    checks: int,
    state: Any,
    length: int,
    counts_rows: bool,
    kind: int,
    time: int,
    value: float,
    high: float,
    low: float,
    volume: float,
    has_id: bool,
) -> tuple[Any, int, int, Bar]:
    """An ordinary row is judged and added in one call, since the call costs more than either."""
    if state[0] in (0, kind):
        closed_until = state[3] if length else NO_TIME
        flags = judge(memory, checks, kind == 1, closed_until, time, value, high, low, volume, has_id)
        if flags:
            return state, flags, 0, NO_BAR
    state, cause, bar = add_row(state, length, counts_rows, kind, time, value, high, low, has_id)
    return state, 0, cause, bar
