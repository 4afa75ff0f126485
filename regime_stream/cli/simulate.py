"""`regime-stream simulate`: synthetic prices, with the true state."""

from __future__ import annotations

import math
import secrets
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import click

from regime_stream.cli.console import notice
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.tracking import model_option
from regime_stream.durations import parse_duration
from regime_stream.errors import DataError, ModelError

if TYPE_CHECKING:
    from regime_stream.model import Model

MOST_STEPS = 10_000_000


@click.command("simulate", cls=GroupedCommand, short_help="Draw prices from a model.")
@model_option
@click.option(
    "--steps", type=click.IntRange(1, MOST_STEPS), default=2500, show_default=True, help="How many returns."
)
@click.option(
    "--step", metavar="LENGTH", help="The time between rows. [default: the model's usual step, or 1d]"
)
@click.option("--first-time", default="2000-01-03", show_default=True, metavar="TIME", help="In ISO 8601.")
@click.option(
    "--first-price", type=float, default=100.0, show_default=True, metavar="PRICE", help="Where it starts."
)
@click.option(
    "--kind",
    type=click.Choice(["price", "log_return"]),
    default="price",
    show_default=True,
    help="What the values are.",
)
@click.option(
    "--symbol", metavar="NAME", help="Name the series, or pick one model of a folder. [default: SIM]"
)
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="The same seed gives the same path.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="OUT.csv",
    help="Write here instead of to standard output.",
)
def command(
    model_path: Path | None,
    steps: int,
    step: str | None,
    first_time: str,
    first_price: float,
    kind: str,
    symbol: str | None,
    seed: int | None,
    out: Path | None,
) -> None:
    """Draw prices from a model, with the true state at each time, as CSV."""
    import numpy as np

    from regime_connectors.decoding import parse_time
    from regime_stream.output import writing
    from regime_stream.timing.synthetic import simulate_timed

    if model_path is None:
        raise click.UsageError("Missing option '--model'.")
    if not 0 < first_price < math.inf:
        raise DataError(f"--first-price: expected a number above zero, got {first_price:g}")
    try:
        start = parse_time(first_time)
    except (ValueError, OverflowError):
        raise DataError(f"--first-time: {first_time!r} is not an ISO 8601 time from 1685 to 2254") from None
    out = None if str(out) == "-" else out
    writing.refuse_overwriting([out], [model_path])
    try:
        spacing = parse_duration(step) if step else None
    except DataError as error:
        raise DataError(f"--step: {error}") from None
    models = _models(model_path, symbol)
    if seed is None:
        seed = secrets.randbelow(10**9)
        notice(f"Drawn with --seed {seed}.")

    with writing.replacing(out) if out else nullcontext(sys.stdout.buffer) as file:
        for place, (name, model) in enumerate(models.items()):
            times, path = simulate_timed(model, steps, start, spacing, seed + place)
            if kind == "price":
                with np.errstate(over="ignore"):
                    values = first_price * np.exp(np.cumsum(path.z))
                if not 1e-300 < values.min() <= values.max() < 1e300:
                    raise DataError(
                        "this model's price grows or falls past what a number holds; use --kind log_return"
                    )
            else:
                # The first row only starts the clock.
                values = np.append(np.nan, path.z[1:])
            if not place:
                file.write(writing.header_line(["time", "symbol", kind, "state"]))
            unit = writing.time_unit([times])
            for first in range(0, len(times), writing.BLOCK):
                rows = slice(first, first + writing.BLOCK)
                cells = (
                    writing.number_cells(values[rows]),
                    writing.name_cells(model.states, path.states[rows]),
                )
                file.write(
                    writing.lines(writing.time_cells(times[rows], unit), writing.same_cells(name), *cells)
                )
        file.flush()


def _models(path: Path, symbol: str | None) -> dict[str, Model]:
    from regime_stream.tracking.model_files import ModelFiles

    source = ModelFiles(path)
    if symbol or not source.is_folder:
        symbols = [symbol or "SIM"]
    elif not (symbols := sorted(unquote(file.stem) for file in path.glob("*.json"))):
        raise ModelError(f"{path}: the folder holds no .json file")
    return {name: source.require(name) for name in symbols}
