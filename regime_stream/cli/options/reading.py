"""The options of every command that reads a market file, with the progress bar and the notices."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, get_args

import click

from regime_connectors.files import options
from regime_connectors.files.options import ReadOptions
from regime_connectors.records import Stamps
from regime_stream.cli.console import notice
from regime_stream.cli.progress import Progress

if TYPE_CHECKING:
    from regime_connectors.files.reader import Reader
    from regime_connectors.records import Ticks

Command = Callable[..., Any]

files_argument = click.argument("files", nargs=-1, required=True, metavar="FILE...")


def _one_of(choices: Any) -> click.Choice[str]:
    return click.Choice(get_args(choices))


_OPTIONS = (
    click.option("--symbol", metavar="NAME", help="Name a file's one series, or pick one of its many."),
    click.option(
        "--column", multiple=True, metavar="COLUMN", help="The values, by name or number from 1. Repeatable."
    ),
    click.option(
        "--time-column",
        multiple=True,
        metavar="COLUMN",
        help="The times, or none. Repeat it for a date and a time that stand apart.",
    ),
    click.option(
        "--symbol-column", metavar="COLUMN", help="The column that names each row's symbol, or none."
    ),
    click.option("--kind", type=_one_of(options.FileKind), help="What the values are."),
    click.option(
        "--scale",
        type=float,
        metavar="FACTOR",
        help="Multiply values by this: 0.01 for percent, 1 for fractions.",
    ),
    click.option("--date-order", type=_one_of(options.DateOrder), help="How to read a date like 01/02/03."),
    click.option(
        "--time-format", metavar="FORMAT", help="The times' strptime format, such as '%d%m%Y %H%M'."
    ),
    click.option("--time-unit", type=_one_of(options.TimeUnit), help="The unit of times that are numbers."),
    click.option("--date", metavar="YYYY-MM-DD", help="The day, for a file whose times count from midnight."),
    click.option(
        "--timezone", metavar="ZONE", help="The zone of a file's times that state none. [default: UTC]"
    ),
    click.option(
        "--stamps",
        type=_one_of(Stamps),
        help="Which end of a candle its time is. With start, times are moved to the end.",
    ),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252 or gbk."),
    click.option("--separator", metavar="MARK", help="What stands between cells: a character, tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--skip-rows", type=click.IntRange(min=0), metavar="N", help="Lines above the table."),
    click.option("--header-rows", type=click.IntRange(min=0), metavar="N", help="Rows of column names."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the file within a .zip."),
    click.option(
        "--out-of-order",
        type=_one_of(options.OutOfOrder),
        default=ReadOptions.out_of_order,
        show_default=True,
        help="What to do with a file's rows that are out of time order.",
    ),
    click.option(
        "--bad-rows",
        type=_one_of(options.BadRows),
        default=ReadOptions.bad_rows,
        show_default=True,
        help="What to do with a row that can't be read, or a price that is not above zero.",
    ),
)


def reading_options(command: Command) -> Command:
    """Adds a flag for each of the reader's choices. They reach the command as `reading: ReadOptions`."""

    @functools.wraps(command)
    def with_reading(*arguments: Any, **others: Any) -> Any:
        chosen = {field.name: others.pop(field.name) for field in dataclasses.fields(ReadOptions)}
        return command(*arguments, reading=ReadOptions(**chosen), **others)

    for option in reversed(_OPTIONS):
        with_reading = option(with_reading)
    return with_reading


def scan_files(files: Sequence[str], reading: ReadOptions) -> Reader:
    """A reader that has checked the files from end to end, behind a progress bar, and given its notices."""
    from regime_connectors.files import Reader

    with Progress("Reading") as shown:
        return Reader(files, reading, progress=shown.set, notify=notice).scan()


def read_series(files: Sequence[str], reading: ReadOptions) -> dict[str, Ticks]:
    """Each symbol's whole series, in memory."""
    return scan_files(files, reading).series()
