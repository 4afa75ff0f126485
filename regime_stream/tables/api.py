"""The library's `fit_prices` and `filter_prices`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, TypeVar

from regime_connectors.files import ReadOptions
from regime_connectors.records import Ticks
from regime_stream.backtesting.settings import Schedule
from regime_stream.backtesting.walk import TooShort, walk_forward
from regime_stream.errors import DataError
from regime_stream.filtering.hindsight import HindsightWarning
from regime_stream.fitting.naming import AUTO_REGIMES
from regime_stream.fitting.options import FitOptions
from regime_stream.flags import settings_from
from regime_stream.model import Model
from regime_stream.output.table import PosteriorColumns
from regime_stream.screening.arrays import warn
from regime_stream.tables.aligning import Filtered, aligned
from regime_stream.tables.given import GivenTable
from regime_stream.tables.models import Models, model_finder
from regime_stream.tables.showing import PriceFit, picture, with_plot
from regime_stream.timing.dates import last_time_of
from regime_stream.tracking import hindsight as smoothing
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.replay import Replay
from regime_stream.tracking.settings import TrackerSettings

Outcome = TypeVar("Outcome")


def fit_prices(
    bars: Any, *, until: Any = None, start: Model | str | PathLike[str] | None = None, **flags: Any
) -> Any:
    """Fit a model, as `regime-stream fit --auto` does. Gives a `FitResult`, or for several symbols a dict of them.

    Args:
        bars: a path, a Series, or a pandas, polars or Arrow table, read by the same rules as a file.
        until: use nothing after this day or time.
        start: an earlier model, or its file or folder, to refit.
        flags: the command's, with underscores. One that describes a model, such as `states=3`, turns `auto` off.

    What looks wrong is a `UserWarning`. What was chosen from the data is in the result's `notes`.
    """
    reading, fitting, tracking = settings_from(flags, ReadOptions, FitOptions, TrackerSettings)
    policy = FitPolicy(fitting if start is not None else _auto_by_default(fitting, tracking, flags), tracking)
    earlier, given = (
        None if start is None else model_finder(start, needed=False),
        GivenTable(bars, reading, tracking),
    )

    def fit(ticks: Ticks) -> PriceFit:
        last = None if until is None else last_time_of(ticks, str(until))
        fitted = policy.fit(ticks, earlier(ticks.symbol) if earlier else None, last)
        given.tell(ticks.symbol, fitted.notes, fitted.choices)
        return PriceFit.of(fitted, ticks, tracking, given.read_as)

    fits = _each_symbol(given, fit)
    return fits if len(given.series) > 1 else next(iter(fits.values()))


def filter_prices(bars: Any, model: Models | None = None, *, hindsight: bool = False, **flags: Any) -> Any:
    """The columns of `regime-stream filter`, as the same kind of table as `bars`, with a `plot()`.

    Each row of `bars` gets what was known once its price was in, on the same index, and is empty until something
    is. A row that holds several symbols gets a row for each.

    Args:
        bars: as for `fit_prices`.
        model: a `Model` or `FitResult`, a dict of them by symbol, or a model file or folder. Without one it walks
            forward as `backtest --auto` does, so that no row depends on a later one.
        hindsight: add smoothed probabilities, which use later returns. It needs a model.
        flags: those of `filter`, with underscores; and without a model `train`, `refit` and `window`.

    What looks wrong is a `UserWarning`. A pandas result's `attrs["notes"]` also says what was chosen from the data.
    """
    reading, schedule, fitting, tracking = settings_from(
        flags, ReadOptions, Schedule, FitOptions, TrackerSettings
    )
    if model is not None and (fitting != FitOptions() or schedule != Schedule()):
        raise DataError(
            "a model is used as it is, so train, refit and options such as states can't go with it"
        )
    if hindsight:
        if model is None:
            raise DataError("hindsight uses later returns, so it can't walk forward; pass a model")
        smoothing.check(tracking)
    find, given = None if model is None else model_finder(model), GivenTable(bars, reading, tracking)
    if find:
        models = {symbol: find(symbol) for symbol in given.series}
        filtered = _each_symbol(given, partial(_replayed, given, models, tracking, hindsight))
        columns = PosteriorColumns.of(models.values(), hindsight)
    else:
        fitting = _auto_by_default(fitting, tracking, flags)
        filtered = _each_symbol(given, partial(_walked, given, schedule, fitting, tracking))
        # A refit may change the states, and a column must not depend on what comes later. The regimes stay.
        found = (name for one in filtered.values() for track in one.tracks for name in track.regime_names)
        columns = PosteriorColumns((), AUTO_REGIMES if fitting.auto else found)
    if hindsight:
        warnings.warn(smoothing.WARNING, HindsightWarning, stacklevel=2)
    table = given.answer(*aligned(given.rows, filtered, columns))
    return with_plot(table, partial(picture, filtered))


def _auto_by_default(fitting: FitOptions, tracking: TrackerSettings, flags: Mapping[str, Any]) -> FitOptions:
    chosen = "auto" in flags or fitting.asked or tracking.method != TrackerSettings.method
    return fitting if chosen else replace(fitting, auto=True)


def _replayed(
    given: GivenTable, models: Mapping[str, Model], tracking: TrackerSettings, hindsight: bool, ticks: Ticks
) -> Filtered:
    replay = Replay(ticks.symbol, models[ticks.symbol], tracking, len(models))
    tracks = [track for track in (replay.extend(ticks), replay.finish()) if len(track.steps.z)]
    given.tell(ticks.symbol, replay.notes())
    smoothed = smoothing.smoothed(tracks, tracking) if hindsight and tracks else None
    return Filtered(tracks, ticks.timed, smoothed=smoothed)


def _walked(
    given: GivenTable, schedule: Schedule, fitting: FitOptions, tracking: TrackerSettings, ticks: Ticks
) -> Filtered:
    try:
        walk = walk_forward(ticks, None, schedule, fitting, tracking, fewest_tested=0)
    except TooShort as error:
        # A window cut to fit the table would make its rows depend on how many follow.
        advice = "Pass a shorter window, such as train=100, or a model"
        given.tell(
            ticks.symbol,
            [f"every row is empty: {error.returns:,} returns don't fill the first window. {advice}"],
        )
        return Filtered([], ticks.timed)
    given.tell(ticks.symbol, walk.notes, walk.choices)
    return Filtered(walk.tracks, ticks.timed, since=walk.refits[0].time)


def _each_symbol(given: GivenTable, work: Callable[[Ticks], Outcome]) -> dict[str, Outcome]:
    """Of several symbols, one that fails costs only itself. The warnings go out whatever happens."""
    outcomes, failures = {}, {}
    try:
        for symbol, ticks in given.series.items():
            try:
                outcomes[symbol] = work(ticks)
            except DataError as error:
                if len(given.series) == 1:
                    raise
                failures[symbol] = str(error).removeprefix(f"{symbol}: ")
        if not outcomes:
            raise DataError("\n".join(f"{symbol}: {cause}" for symbol, cause in failures.items()))
        for symbol, cause in failures.items():
            given.tell(symbol, [f"left out: {cause}"])
        return outcomes
    finally:
        warn(given.doubts)
