"""The command line. Command modules import numba and pandas inside their functions, so help is instant."""

import atexit
import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from regime_connectors.errors import ConnectorError, InputError
from regime_stream.cli import standard_output
from regime_stream.errors import DataError, ModelError

# Each is a module of this package with a click command called `command`.
COMMANDS = ("demo", "inspect", "fit", "filter", "backtest", "run", "watch", "simulate", "cluster")


class _BadInput(click.ClickException):
    """A fault in what the user gave, which has an exit status of its own."""

    exit_code = 2


class _Commands(click.Group):
    """Imports a command only when it is asked for, and turns errors into messages."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        standard_output.prepare()
        return super().main(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in COMMANDS else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _explained(ctx):  # --help and --version write too
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with _explained(ctx):
            return super().invoke(ctx)


@contextmanager
def _explained(ctx: click.Context) -> Iterator[None]:
    """Turn what a user can act on into one line and an exit status."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except (InputError, ModelError, DataError) as error:
        raise _BadInput(str(error)) from error
    except ConnectorError as error:
        raise click.ClickException(str(error)) from error
    except BrokenPipeError:
        standard_output.discard()  # the reader, such as `head`, has seen enough
        ctx.exit(141)
    except OSError as error:
        if error.filename == standard_output.NAME:
            standard_output.discard()
        place = f"{error.filename}: " if error.filename else ""
        raise _BadInput(f"{place}{error.strerror or error}") from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="regime-stream")
def main() -> None:
    """Know, live, what regime a market is in. Start with `regime-stream demo`."""
    # Importing numba and pandas, and tearing them down, would spend half a second in the collector.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if sys.stderr.isatty():
        compiling = logging.getLogger("regime_stream.compiling")
        compiling.setLevel(logging.INFO)
        compiling.handlers, compiling.propagate = [logging.StreamHandler()], False
