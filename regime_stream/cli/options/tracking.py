"""The options of every command that turns observations into returns and regimes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from regime_stream.kernels.methods import METHODS, RULES
from regime_stream.screening import SPIKES
from regime_stream.timing.spec import CLOCKS, PROFILES, TIMING_FIELDS
from regime_stream.tracking.settings import TrackerSettings

Command = Callable[..., Any]

model_option = click.option(
    "--model",
    "model_path",
    type=click.Path(exists=True, path_type=Path),
    metavar="M",
    help="A model file, or a folder with <symbol>.json for each symbol.",
)

_CLOCK_OPTIONS = (
    click.option(
        "--bar",
        metavar="LENGTH",
        help="Time bars such as 5min, or none. [default: the model's, which a fit picks]",
    ),
    click.option(
        "--clock",
        type=click.Choice(CLOCKS),
        help="How times become steps. [default: the model's, which a fit picks]",
    ),
    click.option("--steps-per-year", type=float, metavar="N", help="Count every row alike, N to a year."),
    click.option(
        "--max-gap",
        metavar="LENGTH",
        help="The longest step, such as 2h, or none. [default: the model's, else none]",
    ),
    click.option(
        "--profile",
        type=click.Choice(PROFILES),
        help="Learn the usual size of a move by time of day and weekday. [default: auto]",
    ),
    click.option(
        "--exchange",
        metavar="CODE",
        help="Use this exchange's hours, holidays and zone, such as XNYS. [default: the hours in the data]",
    ),
    click.option(
        "--market-zone",
        metavar="ZONE",
        help="The zone in which the profile repeats. [default: the exchange's, else --timezone, else from the data]",
    ),
)
_SCREEN_OPTIONS = (
    click.option(
        "--spikes",
        type=click.Choice(SPIKES),
        default=TrackerSettings.spikes,
        show_default=True,
        help="A lone price that is taken straight back. With skip, a fit leaves it out and the filter undoes it.",
    ),
    click.option(
        "--split",
        multiple=True,
        metavar="SYMBOL=DATE:RATIO",
        help="An unadjusted split, such as AAPL=2020-08-31:4, or 1/10 for a reverse one. Repeatable.",
    ),
)
_BASKET_OPTION = click.option(
    "--basket",
    multiple=True,
    metavar="NAME=A:0.6,B:0.4",
    help="One more symbol, made of others; with no weights, equal ones. Repeatable.",
)
_FILTER_OPTIONS = (
    click.option(
        "--method",
        type=click.Choice(list(METHODS)),
        default=TrackerSettings.method,
        show_default=True,
        help="How the filter weighs a return.",
    ),
    click.option("--substeps", type=click.IntRange(min=1), metavar="N", help="For mixture: parts of a step."),
    click.option(
        "--rule", type=click.Choice(RULES), help="For mixture: the states that a part is charged to."
    ),
    click.option(
        "--switch-odds",
        type=float,
        default=TrackerSettings.switch_odds,
        show_default=True,
        metavar="ODDS",
        help="The regime changes when another is this many times as likely.",
    ),
)


def screen_options(command: Command) -> Command:
    """Adds screening alone. It reaches the command as `tracking`."""
    return _with_settings(command, _SCREEN_OPTIONS, ("spikes", "split"))


def clock_options(command: Command) -> Command:
    """Adds the bar, the clock, the market and screening. They reach the command as `tracking: TrackerSettings`."""
    return _with_settings(
        command,
        (*_CLOCK_OPTIONS, *_SCREEN_OPTIONS, _BASKET_OPTION),
        (*TIMING_FIELDS, "spikes", "split", "basket"),
    )


def tracking_options(command: Command) -> Command:
    """Adds the bar, the clock, the method and the odds. They reach the command as `tracking`."""
    names = [field.name for field in dataclasses.fields(TrackerSettings)]
    return _with_settings(
        command, (*_CLOCK_OPTIONS, *_SCREEN_OPTIONS, _BASKET_OPTION, *_FILTER_OPTIONS), names
    )


def _with_settings(
    command: Command, options: Sequence[Callable[[Command], Command]], names: Sequence[str]
) -> Command:
    @functools.wraps(command)
    def with_tracking(*arguments: Any, **others: Any) -> Any:
        chosen = {name: others.pop(name) for name in names}
        return command(*arguments, tracking=TrackerSettings(**chosen), **others)

    decorated: Command = with_tracking
    for option in reversed(options):
        decorated = option(decorated)
    return decorated
