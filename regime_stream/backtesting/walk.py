"""The walk forward: fit on the past, replay through the live tracker, refit, and go on.

Every choice here, down to the bar and the refit dates, rests on the rows up to the time that it is made.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import replace

from regime_connectors.decoding import parse_time
from regime_connectors.records import Ticks
from regime_stream.backtesting.settings import FIRST_WINDOW, Schedule
from regime_stream.backtesting.spans import Span
from regime_stream.calibration import Calibration, calibrate
from regime_stream.calibration.timing import choose_timing
from regime_stream.durations import DAY
from regime_stream.errors import DataError, ModelError
from regime_stream.fitting.errors import TooLittleData
from regime_stream.fitting.options import FitOptions
from regime_stream.model import Model
from regime_stream.tracking.clock import Clock, Times
from regime_stream.tracking.messages import format_time
from regime_stream.tracking.replay import Replay
from regime_stream.tracking.sampling import returns_of
from regime_stream.tracking.settings import OFF, TrackerSettings
from regime_stream.tracking.timing import Timing
from regime_stream.tracking.track import Track

MOST_REFITS = 10_000


@dataclass(frozen=True)
class Refit:
    """A model fitted on the returns up to `time`, and used for those after it."""

    time: int
    model: Model


@dataclass
class Walk:
    """The whole replay. The test begins at row `start`, and earlier rows are only history."""

    timed: bool
    tracks: list[Track] = field(default_factory=list)
    start: int = 0
    refits: list[Refit] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def column(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(track, name) for track in self.tracks])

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
    ticks: Ticks, model: Model | None, schedule: Schedule, fitting: FitOptions, tracking: TrackerSettings
) -> Walk:
    """With a model, it is used throughout, and only `schedule.train` counts: it says when the test begins."""
    if np.isnan(ticks.values).all():
        raise DataError("the series has no values")
    walk, span = Walk(ticks.timed), schedule.first_window
    _check_countable(
        ticks, span, schedule.rolling_window, schedule.refit_every(True) if schedule.refit else None
    )
    fixed, fitting = model is not None, dataclasses.replace(fitting, **tracking.fit_requirements)
    if model is None:
        span = span or Span("returns", max(FIRST_WINDOW, fitting.fewest_returns))
        trained, first = _first_fit(ticks, span, fitting, tracking)
        model = first.model
        walk.notes += [f"first fit: {note}" for note in first.notes]
    timing = Timing.of(model, tracking)
    returns = returns_of(ticks, timing.clock, timing.bar, timing.usual_step)
    times = returns.times[~np.isnan(returns.z)]
    if span and fixed:
        trained = _end_of(span, ticks, times)
    walk.start = max(int(times.searchsorted(trained, "right")) - 1, 0) if span else 0
    if len(times) - walk.start < 3:
        advice = "; shorten the first window with --train" if span else ""
        raise DataError(f"{len(times):,} returns leave too few to test on{advice}")

    replay, done = Replay(ticks.symbol, model, tracking), 0
    if fixed:
        walk.notes += _hindsight_notes(model, walk, int(times[walk.start]))
    else:
        walk.refits.append(Refit(trained, model))
        fitting = dataclasses.replace(fitting, states=len(model.states))
        for row in _refit_rows(times, walk.start, schedule, ticks.timed):
            time = int(times[row])
            known = int(ticks.times.searchsorted(time, "right"))
            walk.tracks.append(replay.extend(_rows(ticks, done, known)))
            walk.tracks.append(replay.finish())
            done, oldest = known, _window_start(ticks, times, row, schedule.rolling_window)
            try:
                model = _refitted(_rows(ticks, oldest, known), model, fitting, tracking)
            except (DataError, ModelError) as error:
                walk.notes.append(
                    f"the refit at {walk.show(time)} failed, so the model before it stays: {error}"
                )
            else:
                replay.tracker.swap_model(model)
                walk.refits.append(Refit(time, model))
    walk.tracks += [replay.extend(_rows(ticks, done, None)), replay.finish()]
    walk.tracks = [track for track in walk.tracks if len(track)]
    walk.notes += replay.notes()
    if gone := int(np.isnan(returns.z[returns.times > times[walk.start]]).sum()):
        walk.notes.append(f"{gone:,} log-returns are missing, and no gain or loss is counted for them")
    return walk


def _rows(ticks: Ticks, start: int, end: int | None) -> Ticks:
    return replace(ticks, times=ticks.times[start:end], values=ticks.values[start:end])


def _up_to(ticks: Ticks, time: int) -> Ticks:
    return _rows(ticks, 0, int(ticks.times.searchsorted(time, "right")))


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


def _first_fit(
    ticks: Ticks, span: Span, fitting: FitOptions, tracking: TrackerSettings
) -> tuple[int, Calibration]:
    """The first model, and the time of the last row that had a part in it."""
    if span.unit == "returns":
        end, bar = _enough_returns(ticks, span.amount, tracking)
    else:
        end = _end_of(span, ticks, ticks.times)
        bar = _bar_for(_up_to(ticks, end), tracking)
    if bar:
        # The window takes in all of its last bar, so that the test starts on a bar that no fit has seen.
        end = int(
            Timing(Clock(), TrackerSettings(bar=bar).bar_ns(None)).bar_end(_up_to(ticks, end).times[-1])
        )
    try:
        return end, calibrate(_up_to(ticks, end), fitting, **_keeping(bar, tracking))
    except TooLittleData as error:
        raise DataError(
            f"the first window holds {error.got:,} returns and this fit needs {error.needed:,}; lengthen --train"
        ) from None


def _refitted(ticks: Ticks, model: Model, fitting: FitOptions, tracking: TrackerSettings) -> Model:
    """The bar stays. The clock and the longest step are chosen again, since a first window may hold no night."""
    choice = choose_timing(ticks, **_keeping(model.bar, tracking))
    if "steps" in (model.clock, choice.clock):
        return calibrate(ticks, fitting, start=model).model
    return calibrate(
        ticks, fitting, clock=choice.clock, max_gap=str(choice.max_gap or OFF), start=model
    ).model


def _keeping(bar: str | None, tracking: TrackerSettings) -> dict[str, Any]:
    return dataclasses.replace(tracking, bar=bar or OFF).timing_choices


def _bar_for(ticks: Ticks, tracking: TrackerSettings) -> str | None:
    if np.count_nonzero(~np.isnan(ticks.values)) < 3:
        raise DataError("the first window holds too few rows; lengthen --train")
    return choose_timing(ticks, **tracking.timing_choices).bar


def _enough_returns(ticks: Ticks, wanted: int, tracking: TrackerSettings) -> tuple[int, str | None]:
    """Take in more rows until the bar that they call for gives the returns wanted."""
    present = ticks.times[~np.isnan(ticks.values)]
    rows = max(wanted + 1, 3)
    while rows <= len(present):
        end = int(present[rows - 1])
        found, bar = _count_returns(_up_to(ticks, end), tracking)
        if found >= wanted:
            return end, bar
        # Short strides, so that the window ends soon after it is full.
        rows = min(int(rows * wanted / max(found, 1)), rows * 5 // 4) + 1
    found, bar = _count_returns(ticks, tracking) if len(present) >= 3 else (len(present) - 1, None)
    held = f"{found:,} in bars of {bar}" if bar else f"{found:,}"
    raise DataError(
        f"the first window takes {wanted:,} returns, and this series, with {held}, is too short for that and a "
        "test; shorten it with --train, or pass --model"
    )


def _count_returns(ticks: Ticks, tracking: TrackerSettings) -> tuple[int, str | None]:
    """How many returns these rows give, and in which bar."""
    bar = _bar_for(ticks, tracking)
    z = returns_of(ticks, Clock("steps", 1), TrackerSettings(bar=bar).bar_ns(None)).z
    return int(np.count_nonzero(~np.isnan(z))), bar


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


def _window_start(ticks: Ticks, times: Times, row: int, window: Span | None) -> int:
    """The index of the window's first observation."""
    if window is None:
        return 0
    if window.unit == "returns":
        before = row - window.amount
    else:
        before = int(times.searchsorted(max(window.shift(int(times[row]), -1), times[0] - 1), "right")) - 1
    if before < 0:
        return 0
    # A return from prices needs the price before it, but a log-return stands alone.
    return int(ticks.times.searchsorted(times[before], "right")) - (ticks.kind == "price")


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
