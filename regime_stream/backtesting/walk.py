"""The walk forward: fit on the past, replay through the live tracker, refit, and go on.

Every choice here, down to the bar and the refit dates, rests on the rows up to the time that it is made.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from regime_connectors.decoding import parse_time
from regime_connectors.encoding import format_time
from regime_connectors.records import Ticks
from regime_stream import progress
from regime_stream.backtesting.settings import FIRST_WINDOW, Schedule
from regime_stream.backtesting.spans import Span
from regime_stream.durations import DAY
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError, ModelError
from regime_stream.fitting.errors import TooLittleData
from regime_stream.fitting.options import FitOptions
from regime_stream.model import Model
from regime_stream.timing.bars import NO_TIME, Bars, bar_end, stamped_at_ends
from regime_stream.timing.clock import Times
from regime_stream.timing.spec import OFF, TimingSpec
from regime_stream.timing.steps import Stepper
from regime_stream.tracking.history import BarHistory
from regime_stream.tracking.policy import FitPolicy, Fitted
from regime_stream.tracking.replay import Replay
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.standing import Standing
from regime_stream.tracking.track import Track
from regime_stream.tracking.whole import screened

MOST_REFITS = 10_000


class TooShort(DataError):
    """The series has too few `returns` for the first window and a test."""

    returns = 0

    @classmethod
    def of(cls, returns: int, message: str) -> TooShort:
        error = cls(message)
        error.returns = returns
        return error


@dataclass(frozen=True)
class Refit:
    """A model fitted on the returns up to `time`, and used for those after it."""

    time: int
    model: Model


@dataclass
class Walk:
    """The whole replay. The test begins at row `start`, and earlier rows are only history.

    Of the `notes`, `choices` are those that only say what was chosen, and `findings` come from screening.
    """

    timed: bool
    tracks: list[Track] = field(default_factory=list)
    start: int = 0
    refits: list[Refit] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    choices: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)

    def column(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(track, name) for track in self.tracks])

    @cached_property
    def moves(self) -> Floats:
        """The change in the log price since the row before, so that one after a spike takes it back."""
        return self.column("z") + self.column("correction")

    def standing(self, first: int = 0) -> Standing:
        return Standing(self.column("withdraws")[first:])

    def under_test(self) -> Iterator[tuple[Track, slice]]:
        """Each track that reaches into the test, with its rows that do."""
        before = 0
        for track in self.tracks:
            if before + len(track) > self.start:
                yield track, slice(max(self.start - before, 0), None)
            before += len(track)

    def show(self, time: int) -> str:
        return format_time(time).removesuffix("T00:00:00Z") if self.timed else f"row {time}"


def walk_forward(
    ticks: Ticks,
    model: Model | None,
    schedule: Schedule,
    fitting: FitOptions,
    tracking: TrackerSettings,
    fewest_tested: int = 3,
) -> Walk:
    """With a model, it is used throughout, and only `schedule.train` counts: it says when the test begins."""
    if np.isnan(ticks.values).all():
        raise DataError("the series has no values")
    walk, span = Walk(ticks.timed), schedule.first_window
    _check_countable(
        ticks, span, schedule.rolling_window, schedule.refit_every(True) if schedule.refit else None
    )
    ticks = stamped_at_ends(ticks) if tracking.bar_length else ticks
    fixed, policy = model is not None, FitPolicy(fitting, tracking)
    if model is None:
        span = span or Span("returns", max(FIRST_WINDOW, policy.fewest_returns))
        trained, first = _first_fit(ticks, span, policy)
        model = first.model
        walk.notes += [f"first fit: {note}" for note in first.notes if note not in first.findings]
        walk.choices += [f"first fit: {note}" for note in first.choices]
    stepper = Stepper.of(model, tracking)
    ticks = stamped_at_ends(ticks) if stepper.bar else ticks
    stepper.check(ticks)
    steps = stepper.steps(screened(ticks, tracking, stepper.bar, bool(stepper.clock.row)).published)
    times = steps.present().times
    if span and fixed:
        trained = _end_of(span, ticks, times)
    walk.start = max(int(times.searchsorted(trained, "right")) - 1, 0) if span else 0
    if len(times) - walk.start < fewest_tested:
        advice = "; shorten the first window with --train" if span else ""
        raise TooShort.of(len(times), f"{len(times):,} returns leave too few to test on{advice}")

    history = BarHistory()
    replay, done = Replay(ticks.symbol, model, tracking, history=None if fixed else history), 0
    if fixed:
        walk.notes += _hindsight_notes(model, walk, int(times[walk.start]))
    else:
        walk.refits.append(Refit(trained, model))
        for row in _refit_rows(times, walk.start, schedule, ticks.timed):
            progress.report((row - walk.start) / (len(times) - walk.start))
            time = int(times[row])
            known = int(ticks.times.searchsorted(time, "right"))
            walk.tracks += [replay.extend(ticks.select(slice(done, known))), replay.finish()]
            done, window = known, _window(history.bars(), times, row, schedule.rolling_window)
            try:
                replay.tracker.swap_model(
                    model := policy.refit(window, ticks.timed, replay.tracker.model, ticks.symbol).model
                )
                walk.refits.append(Refit(time, model))
            except (DataError, ModelError) as error:
                walk.notes.append(
                    f"the refit at {walk.show(time)} failed, so the model before it stays: {error}"
                )
    walk.tracks += [replay.extend(ticks.select(slice(done, None))), replay.finish()]
    walk.tracks = [track for track in walk.tracks if len(track)]
    walk.notes += replay.notes()
    walk.findings = replay.findings()
    if gone := int(np.isnan(steps.z[steps.times > times[walk.start]]).sum()):
        walk.notes.append(f"{gone:,} log-returns are missing, and no gain or loss is counted for them")
    return walk


def _up_to(ticks: Ticks, time: int) -> Ticks:
    return ticks.select(slice(int(ticks.times.searchsorted(time, "right"))))


def _check_countable(ticks: Ticks, *spans: Span | None) -> None:
    if not ticks.timed and any(span and span.unit not in ("returns", "percent") for span in spans):
        raise DataError(
            "the series has no times, so give --train, --refit and --window as numbers of returns"
        )


def _end_of(span: Span, ticks: Ticks, times: Times) -> int:
    """Where a first window ends, given the times of the returns."""
    if span.unit == "returns":
        return int(times[span.amount - 1] if span.amount <= len(times) else ticks.times[-1] + 1)
    first = int(ticks.times[np.argmax(~np.isnan(ticks.values))])
    return min(span.amount if span.unit == "date" else span.shift(first), int(ticks.times[-1]) + 1)


def _first_fit(ticks: Ticks, span: Span, policy: FitPolicy) -> tuple[int, Fitted]:
    """The first model, and the time of the last row that had a part in it."""
    if span.unit == "returns":
        end, timing = _enough_returns(ticks, span.amount, policy)
    else:
        end = _end_of(span, ticks, ticks.times)
        if end > ticks.times[-1]:
            found = max(int(np.count_nonzero(~np.isnan(ticks.values))) - 1, 0)
            raise TooShort.of(
                found, f"{found:,} returns leave too few to test on; shorten the first window with --train"
            )
        timing = _timing_for(_up_to(ticks, end), policy)
    if timing.bar_length:
        ticks = stamped_at_ends(ticks)
        # The window takes in all of its last bar, so that the test starts on a bar that no fit has seen.
        end = int(bar_end(_up_to(ticks, end).times[-1], timing.bar_length))
    try:
        return end, replace(policy, tracking=replace(policy.tracking, bar=timing.bar)).fit(_up_to(ticks, end))
    except TooLittleData as error:
        raise DataError(
            f"the first window holds {error.got:,} returns and this fit needs {error.needed:,}; lengthen --train"
        ) from None


def _timing_for(ticks: Ticks, policy: FitPolicy) -> TimingSpec:
    if np.count_nonzero(~np.isnan(ticks.values)) < 3:
        raise DataError("the first window holds too few rows; lengthen --train")
    return policy.timing_for(ticks)[0]


def _enough_returns(ticks: Ticks, wanted: int, policy: FitPolicy) -> tuple[int, TimingSpec]:
    """Take in more rows until the bar that they call for gives the returns wanted."""
    present = ticks.times[~np.isnan(ticks.values)]
    rows = max(wanted + 1, 3)
    while rows <= len(present):
        end = int(present[rows - 1])
        ends, timing = _ends_of_returns(_up_to(ticks, end), policy)
        if (found := len(ends)) >= wanted:
            # Rows that had a part in choosing the bar must stay in the window.
            return int(ends[wanted - 1]) if policy.tracking.bar_length else end, timing
        # Short strides, so that the window ends soon after it is full.
        rows = min(int(rows * wanted / max(found, 1)), rows * 5 // 4) + 1
    ends, timing = (
        _ends_of_returns(ticks, policy) if len(present) >= 3 else (present[1:], TimingSpec(bar=OFF))
    )
    found = len(ends)
    held = f"{found:,} in bars of {timing.bar}" if timing.bar_length else f"{found:,}"
    raise TooShort.of(
        found,
        f"the first window takes {wanted:,} returns, and this series, with {held}, is too short for that and a "
        "test; shorten it with --train, or pass --model",
    )


def _ends_of_returns(ticks: Ticks, policy: FitPolicy) -> tuple[Times, TimingSpec]:
    """Those that these rows give, and under which timing."""
    timing = _timing_for(ticks, policy)
    bars = screened(ticks, policy.tracking, timing.bar_length).kept
    return bars.ends[~np.isnan(bars.z) & (bars.starts != NO_TIME)], timing


def _refit_rows(times: Times, row: int, schedule: Schedule, timed: bool) -> list[int]:
    daily = timed and row > 0 and bool(np.median(np.diff(times[: row + 1])) > DAY / 2)
    every, rows = schedule.refit_every(daily), []
    while every:
        if every.unit == "returns":
            row += every.amount
        elif every.unit == "percent":
            row += max((row + 1) * every.amount // 100, 1)
        else:
            due = every.shift(int(times[row]))
            row = int(times.searchsorted(due)) if due <= times[-1] else len(times)
        if row >= len(times):
            break
        rows.append(row)
        if len(rows) > MOST_REFITS:
            raise DataError(f"this schedule has over {MOST_REFITS:,} refits; lengthen --refit")
    return rows


def _window(bars: Bars, times: Times, row: int, window: Span | None) -> Bars:
    """Those that a refit at a row sees, of all so far."""
    if window is None or (window.unit == "returns" and row < window.amount):
        return bars
    oldest = times[row - window.amount] if window.unit == "returns" else window.shift(int(times[row]), -1)
    return bars.select(bars.ends > oldest)


def _hindsight_notes(model: Model, walk: Walk, test_start: int) -> list[str]:
    try:
        seen = parse_time((model.fit or {})["last_time"])
    except (KeyError, TypeError, ValueError, OverflowError):
        seen = None
    if seen is None or not walk.timed:
        return [
            "the model doesn't say when it was fitted; if it has seen this period, the result flatters it"
        ]
    if seen <= test_start:
        return []
    return [
        f"warning: the model was fitted on data up to {walk.show(seen)}, so it has seen the period under test or "
        f"what came after, and the result is in-sample. Leave --model out to walk forward, or start the test "
        f"later with --train {walk.show(seen)}"
    ]
