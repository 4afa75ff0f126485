"""The options that become `ServiceSettings`, under the names of its fields."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from regime_stream.durations import SECOND, parse_duration
from regime_stream.errors import DataError
from regime_stream.service.settings import ServiceSettings

Command = Callable[..., Any]


def _seconds(_: click.Context, option: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else parse_duration(text) / SECOND
    except DataError as error:
        raise click.BadParameter(str(error), param=option) from None


def _length(flag: str, explanation: str, default: str | None = None) -> Callable[[Command], Command]:
    return click.option(
        flag, metavar="LENGTH", default=default, show_default=True, callback=_seconds, help=explanation
    )


def _count(flag: str, explanation: str, least: int, most: int) -> Callable[[Command], Command]:
    default = getattr(ServiceSettings, flag[2:].replace("-", "_"))
    return click.option(
        flag,
        type=click.IntRange(least, most),
        metavar="N",
        default=default,
        show_default=True,
        help=explanation,
    )


_SYMBOL_OPTIONS = (
    _length("--grace", "How long past its end a live bar waits for ticks.", f"{ServiceSettings.grace:g}s"),
    _length("--stale-after", "The silence that makes a symbol stale. [default: 5 steps, at least 1min]"),
    _count("--max-symbols", "Further symbols are refused.", 1, 1_000_000),
)
_OPTIONS = (
    click.option(
        "--state-dir",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="DIR",
        help="Keep checkpoints here, so that a crash or a restart loses nothing.",
    ),
    click.option(
        "--name",
        default=ServiceSettings.name,
        show_default=True,
        metavar="N",
        help="The service's name, as in regime/_service/N.",
    ),
    _count("--fit-after", "Observations that a first fit or a refit waits for.", 20, 100_000),
    _length("--refit", "Refit each symbol on its recent returns this often, such as 6h."),
    _count("--max-queued", "Input is held back while this many messages wait for a sink.", 1, 10_000_000),
)


def symbol_options(command: Command) -> Command:
    """Those that a cluster's worker takes too."""
    for option in reversed(_SYMBOL_OPTIONS):
        command = option(command)
    return command


def service_options(command: Command) -> Command:
    command = symbol_options(command)
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
