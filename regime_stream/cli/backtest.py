"""`regime-stream backtest`: a walk forward through a file, and its report."""

from __future__ import annotations

import dataclasses
import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from regime_connectors.files.options import ReadOptions
from regime_stream.backtesting.settings import (
    FIRST_WINDOW,
    STRATEGIES,
    Schedule,
    Trading,
    flag_of,
    flat_settings,
    variants_of,
)
from regime_stream.cli.console import notice, printable
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.executor import executor_options
from regime_stream.cli.options.fitting import fitting_options, point_to_auto
from regime_stream.cli.options.reading import files_argument, read_series, reading_options
from regime_stream.cli.options.tracking import model_option, tracking_options
from regime_stream.cli.progress import Progress
from regime_stream.errors import DataError, DataWarning
from regime_stream.executors import Workers
from regime_stream.fitting.options import FitOptions
from regime_stream.tracking.settings import TrackerSettings

_TRADING_HELP = {
    "delay": "Steps between a decision and its trade.",
    "cost_bps": "The cost of a trade, in basis points of its size.",
    "cash_rate": "Interest a year on cash and on loans; 0.02 is 2%.",
    "target_volatility": "The volatility a year that target-volatility and rolling-volatility aim at.",
    "kelly": "The share of drift over variance that the drift strategy holds.",
    "min_position": "The lowest position, as a share of equity; below 0, drift may go short.",
    "max_position": "The highest position; above 1 borrows.",
    "lookback": "The returns that rolling-volatility looks back over.",
    "band": "Leave a position untraded while it is within this share of the one wanted; 0.2 is 20%.",
}


def _trading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for field in reversed(dataclasses.fields(Trading)):
        help_text = _TRADING_HELP[field.name]
        command = click.option(flag_of(field.name), default=field.default, show_default=True, help=help_text)(
            command
        )
    return command


@click.command("backtest", cls=GroupedCommand)
@files_argument
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="The folder for report.html, steps.csv and summary.json.",
)
@model_option
@click.option(
    "--train",
    metavar="SPAN",
    help=f"The first window: a number of returns, a length such as 5y, or its last date. "
    f"[default: {FIRST_WINDOW}, or half of a shorter file]",
)
@click.option(
    "--refit",
    metavar="SPAN",
    help="Refit this often: 6mo, a number of returns, a growth of the history such as 50%, or never. "
    "[default: 1y for daily data, else 50%]",
)
@click.option(
    "--window",
    default=Schedule.window,
    show_default=True,
    metavar="SPAN",
    help="What a refit sees: all the past, or a rolling window such as 5y.",
)
@click.option(
    "--strategy",
    type=click.Choice(STRATEGIES),
    multiple=True,
    help="Repeatable; the first gives the columns position and equity. [default: the first three]",
)
@_trading_options
@click.option(
    "--sweep",
    multiple=True,
    metavar="NAME=A,B,...",
    help="Try each value of a setting, such as states=2,3. Repeat it for every combination.",
)
@executor_options
@fitting_options
@tracking_options
@reading_options
def command(
    files: tuple[str, ...],
    out: Path,
    model_path: Path | None,
    strategy: tuple[str, ...],
    sweep: tuple[str, ...],
    workers: Workers,
    fitting: FitOptions,
    tracking: TrackerSettings,
    reading: ReadOptions,
    **own: Any,
) -> None:
    """Test strategies on what the filter could have known at the time.

    With no --model, it fits on a first window and refits on a schedule, from the past alone.
    """
    from regime_stream.backtesting.api import backtest, sharing_a_replay
    from regime_stream.backtesting.result import FILES
    from regime_stream.output.writing import refuse_overwriting
    from regime_stream.tracking.baskets.whole import BasketPlan

    settings, swept = flat_settings(fitting, tracking) | own, _parse_sweep(sweep)
    replays = sharing_a_replay(variants_of(settings, swept, fitted=model_path is None))
    refuse_overwriting([out / name for name in FILES], [*files, model_path])
    _check_writable(out)
    series = read_series(files, BasketPlan(reading, tracking).reading)
    jobs = len(series) * len(replays)
    said_below = warnings.catch_warnings(action="ignore", category=DataWarning)
    with said_below, workers.open(jobs) as executor, Progress("Backtesting", jobs) as shown:
        result = backtest(
            series,
            model_path,
            strategy=strategy,
            sweep=swept,
            executor=executor,
            progress=shown.set,
            symbol=reading.symbol,
            **settings,
        )
        shown.doing = "Writing"
        result.save(out)
    for note in result.notes:
        notice(note)
    click.echo(printable(repr(result)))
    if model_path is None and not swept:
        point_to_auto(fitting)
    notice(f"Wrote {out / FILES[0]}, with {FILES[1]} and {FILES[2]} beside it.")


def _parse_sweep(texts: tuple[str, ...]) -> dict[str, list[Any]]:
    sweep: dict[str, list[Any]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        name = name.strip().lstrip("-").replace("-", "_")
        if not values or name in sweep:
            raise DataError(f"--sweep: expected NAME=A,B,... with each name once, got {text!r}")
        sweep[name] = [_typed(name, value.strip()) for value in values.split(",")]
    return sweep


def _typed(name: str, text: str) -> Any:
    """The value as its own flag would take it."""
    option = next((option for option in command.params if option.name == name), None)
    try:
        value = text if option is None else option.type.convert(text, option, click.get_current_context())
        return json.loads(value) if isinstance(value, str) and value.isdecimal() else value
    except (click.BadParameter, ValueError) as error:
        raise DataError(f"--sweep {name}: {error}") from None


def _check_writable(folder: Path) -> None:
    """Find out now, not after the work."""
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise DataError(f"--out {folder}: {nearest} is not a folder that can be written to")
