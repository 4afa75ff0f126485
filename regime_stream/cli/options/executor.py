"""The options of the commands that spread symbols over processes or a cluster."""

import functools
from collections.abc import Callable
from typing import Any

import click

from regime_stream.executors import Workers

Command = Callable[..., Any]


def executor_options(command: Command) -> Command:
    """Adds --jobs and --scheduler, which reach the command as `workers: Workers`."""

    @click.option(
        "--jobs",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="How many local processes to use. [default: one for each core]",
    )
    @click.option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at tcp://HOST:PORT instead.")
    @functools.wraps(command)
    def with_workers(*arguments: Any, jobs: int | None, scheduler: str | None, **others: Any) -> Any:
        if jobs and scheduler:
            raise click.UsageError("--jobs counts local processes, so it can't go with --scheduler")
        return command(*arguments, workers=Workers(jobs, scheduler), **others)

    return with_workers
