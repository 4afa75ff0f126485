"""`regime-stream filter`: posteriors for a file."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import click

from regime_connectors.files.options import ReadOptions
from regime_stream.cli.console import notice
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.fitting import fit_all, fitting_options
from regime_stream.cli.options.reading import files_argument, reading_options, scan_files
from regime_stream.cli.options.tracking import model_option, tracking_options
from regime_stream.cli.plotting import write_plot
from regime_stream.cli.progress import Progress
from regime_stream.errors import DataError
from regime_stream.fitting.options import FitOptions
from regime_stream.tracking.settings import TrackerSettings

if TYPE_CHECKING:
    from regime_stream.model import Model
    from regime_stream.tracking.baskets.whole import WithBaskets
    from regime_stream.tracking.replay import Replay
    from regime_stream.tracking.track import Track

_FILE = click.Path(dir_okay=False, path_type=Path)
_FITTED_HERE = (
    "No --model, so one was fitted first. Its parameters have seen the whole file, which flatters the result: "
    "`regime-stream backtest` shows what could have been known at the time."
)


@click.command("filter", cls=GroupedCommand, short_help="Write the regime after each return in a file.")
@files_argument
@model_option
@click.option("--out", type=_FILE, metavar="OUT.csv", help="Write here instead of to standard output.")
@click.option("--plot", type=_FILE, metavar="PATH", help="Also draw the result, as .png, .svg or .pdf.")
@click.option("--hindsight", is_flag=True, help="Add smoothed probabilities, which use later returns.")
@tracking_options
@fitting_options
@reading_options
def command(
    files: tuple[str, ...],
    model_path: Path | None,
    out: Path | None,
    plot: Path | None,
    hindsight: bool,
    tracking: TrackerSettings,
    fitting: FitOptions,
    reading: ReadOptions,
) -> None:
    """Write the state probabilities after each return in a file, as CSV.

    With no --model, one is fitted to the file first.
    """
    from regime_stream.output import writing
    from regime_stream.output.table import PosteriorTable
    from regime_stream.tracking import hindsight as smoothing
    from regime_stream.tracking.baskets.whole import BasketPlan, WithBaskets
    from regime_stream.tracking.model_files import ModelFiles
    from regime_stream.tracking.replay import Replay

    out = None if str(out) == "-" else out
    if model_path and fitting != FitOptions():
        raise click.UsageError("options such as --states choose a fit, so they can't go with --model")
    if hindsight:
        smoothing.check(tracking)
    writing.refuse_overwriting([out, plot], [*files, model_path])
    source = ModelFiles(model_path) if model_path else None
    baskets = BasketPlan(reading, tracking)
    reader = WithBaskets(scan_files(files, baskets.reading), baskets, notice)
    if plot:
        from regime_stream.output.figures import check_plot

        check_plot(plot, len(reader.symbols))
    models = {s: source.require(s) for s in reader.symbols} if source else _fitted(reader, fitting, tracking)
    replays = {symbol: Replay(symbol, model, tracking, len(models)) for symbol, model in models.items()}
    units = _time_units(reader, replays)
    if hindsight:
        notice(smoothing.WARNING)

    kept: dict[str, list[Track]] = {}
    with writing.replacing(out) if out else nullcontext(sys.stdout.buffer) as file:
        table = PosteriorTable(file, models.values(), hindsight)
        for track in _tracks(reader, replays, show_progress=bool(out) or not sys.stdout.isatty()):
            if (plot or hindsight) and len(track.steps.z):
                kept.setdefault(track.symbol, []).append(track)
            if not hindsight:
                table.write(track, units[track.symbol])
        for symbol, tracks in kept.items() if hindsight else ():
            for track, smoothed in zip(tracks, smoothing.smoothed(tracks, tracking), strict=True):
                table.write(track, units[symbol], smoothed)
        file.flush()
        for symbol, replay in replays.items():
            for note in replay.notes():
                notice(f"{symbol}: {note}")
        if not any(replay.tracker.seq for replay in replays.values()):
            raise DataError("there is nothing to filter")
    if plot:
        from regime_stream.output.plot import figure_of

        drawn = {symbol: tracks for symbol, tracks in kept.items() if replays[symbol].tracker.seq}
        write_plot(plot, lambda: figure_of(drawn, {symbol: units[symbol] is not None for symbol in drawn}))


def _fitted(reader: WithBaskets, fitting: FitOptions, tracking: TrackerSettings) -> dict[str, Model]:
    from regime_stream.tracking.policy import FitPolicy

    models, failures = {}, []
    for symbol, outcome in fit_all(reader.series(), FitPolicy(fitting, tracking)).items():
        if isinstance(outcome, Exception):
            failures.append(f"{symbol}: {str(outcome).removeprefix(f'{symbol}: ')}")
        else:
            models[symbol] = outcome.model
            for note in outcome.notes:
                notice(f"{symbol}: {note}")
    if not models:
        raise DataError("\n".join(failures))
    for failure in failures:
        notice(f"Left out {failure}")
    notice(_FITTED_HERE)
    return {symbol: models[symbol] for symbol in reader.symbols if symbol in models}


def _time_units(reader: WithBaskets, replays: dict[str, Replay]) -> dict[str, str | None]:
    """How each symbol's times are written: all to one precision, or None for row numbers."""
    from regime_stream.output.writing import time_unit

    bars = [replay.tracker.prepared.stepper.bar for replay in replays.values()]
    stamps = () if all(bars) else (ticks.times for ticks in reader if ticks.timed)
    unit = time_unit(chain([[bar for bar in bars if bar]], stamps))
    return {symbol: unit if timed else None for symbol, timed in reader.timed.items()}


def _tracks(reader: WithBaskets, replays: dict[str, Replay], show_progress: bool) -> Iterator[Track]:
    with Progress("Filtering", reader.rows, hidden=not show_progress) as shown:
        for ticks in reader:
            if ticks.symbol in replays:
                yield replays[ticks.symbol].extend(ticks)
            shown.done += len(ticks.times)
    for replay in replays.values():
        yield replay.finish()
