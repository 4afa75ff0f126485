"""`regime-stream fit`: estimate a model for each symbol of a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from regime_connectors.files.options import ReadOptions
from regime_stream.cli.console import notice, printable
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.executor import executor_options
from regime_stream.cli.options.fitting import fit_all, fitting_options
from regime_stream.cli.options.reading import files_argument, read_series, reading_options
from regime_stream.cli.options.tracking import clock_options
from regime_stream.cli.plotting import write_plot
from regime_stream.errors import DataError
from regime_stream.executors import Workers
from regime_stream.fitting.options import FIT_METHODS, FitOptions
from regime_stream.tracking.settings import TrackerSettings


@click.command("fit", cls=GroupedCommand)
@files_argument
@click.option(
    "--out",
    required=True,
    metavar="M",
    help="The model file to write or, for many symbols, a folder for <symbol>.json.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="PATH",
    help="Also draw the profile and how well the forecasts are calibrated, as .png, .svg or .pdf.",
)
@fitting_options
@click.option(
    "--method",
    type=click.Choice(FIT_METHODS),
    default="exact",
    show_default=True,
    help="The likelihood: in continuous time, or of the ordinary hidden Markov model.",
)
@click.option("--until", metavar="DATE", help="Use nothing after this day or time, such as 2008-12-31.")
@click.option(
    "--start",
    type=click.Path(exists=True, path_type=Path),
    metavar="M",
    help="Refit an earlier model or folder, keeping its states' names, its clock and its bar.",
)
@clock_options
@executor_options
@reading_options
def command(
    files: tuple[str, ...],
    out: str,
    plot: Path | None,
    fitting: FitOptions,
    method: str,
    until: str | None,
    start: Path | None,
    tracking: TrackerSettings,
    workers: Workers,
    reading: ReadOptions,
) -> None:
    """Estimate a model from a file of prices or returns.

    The bar, the clock, the hours and the profile are chosen from the data unless given, and stored in the model.
    """
    from regime_stream.timing.dates import last_moment
    from regime_stream.tracking.baskets.whole import BasketPlan
    from regime_stream.tracking.model_files import ModelFiles
    from regime_stream.tracking.policy import FitPolicy

    policy = FitPolicy(fitting, replace(tracking, method=method))
    if until is not None:
        last_moment(until, reading.timezone)  # refuses a bad one before a long read
    earlier = ModelFiles(start) if start else None
    baskets = BasketPlan(reading, tracking)
    series = baskets.added_to(read_series(files, baskets.reading), notice)
    targets = _targets(out, list(series), files)
    if plot:
        from regime_stream.output.figures import check_plot
        from regime_stream.output.writing import refuse_overwriting

        check_plot(plot, len(series))
        refuse_overwriting([plot, *targets.values()], files)
    starts = {symbol: earlier.get(symbol) for symbol in series} if earlier else {}
    for symbol in (symbol for symbol, model in starts.items() if model is None):
        notice(f"{symbol}: {start} has no model for it, so it is fitted afresh.")

    failures = []
    outcomes = fit_all(series, policy, workers, starts, until)
    for symbol, outcome in outcomes.items():
        if isinstance(outcome, DataError):
            failures.append(f"{symbol}: {str(outcome).removeprefix(f'{symbol}: ')}")
            continue
        targets[symbol].parent.mkdir(parents=True, exist_ok=True)
        outcome.model.save(targets[symbol])
    # Every model is safe on disk before a closed pipe can end the command.
    for symbol, outcome in outcomes.items():
        if not isinstance(outcome, DataError):
            for remark in outcome.remarks:
                notice(f"{symbol}: {remark}")
            click.echo(printable(f"{symbol}: {outcome.result.summary()}\n"))
            notice(f"Wrote {targets[symbol]}")
    if plot and len(failures) < len(outcomes):
        from regime_stream.output.fit_plot import fit_figure

        fits = [
            (series[symbol], one.model) for symbol, one in outcomes.items() if not isinstance(one, DataError)
        ]
        write_plot(plot, lambda: fit_figure(fits, policy.tracking))
    if failures:
        raise DataError("\n".join(failures))


def _targets(out: str, symbols: Sequence[str], files: Sequence[str]) -> dict[str, Path]:
    """Where each model goes. Checked before the fit, which may be long."""
    from regime_stream.tracking.model_files import model_path

    path = Path(out)
    if out == "-":
        raise DataError("--out: expected a file or a folder; standard output carries the summary")
    if path.is_dir() or out.endswith(("/", os.sep)) or len(symbols) > 1:
        if path.is_file() or (path.suffix == ".json" and not path.is_dir()):
            raise DataError(
                f"--out: {out} names one file, and the input has {len(symbols):,} symbols; name a folder, or "
                f"pick one symbol with --symbol, such as {symbols[0]!r}"
            )
        targets = {symbol: model_path(path, symbol) for symbol in symbols}
    else:
        targets = {symbols[0]: path}
    inputs = [file for file in files if os.path.exists(file)]
    for target in targets.values():
        if target.exists() and any(target.samefile(file) for file in inputs):
            raise DataError(f"--out: {target} is the input, which would be lost")
    return targets
