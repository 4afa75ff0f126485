"""`regime-stream inspect`: how a file is read."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from regime_connectors.files import ReadOptions
from regime_stream.cli.console import notice, printable
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.reading import files_argument, reading_options, scan_files
from regime_stream.cli.options.tracking import screen_options
from regime_stream.tracking.settings import TrackerSettings

if TYPE_CHECKING:
    from regime_connectors.files.scan.summary import SeriesSummary


@click.command("inspect", cls=GroupedCommand, short_help="Show how files are read.")
@files_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with the notes in it.")
@reading_options
@screen_options
def command(files: tuple[str, ...], as_json: bool, reading: ReadOptions, tracking: TrackerSettings) -> None:
    """Show how files are read: their series, and what was chosen and skipped.

    FILE is text, JSON, a workbook, Parquet or Feather, perhaps in a .gz or .zip, or - for standard input.
    """
    from regime_stream.tracking.inspection import findings_in

    reader = scan_files(files, reading)
    series = [_facts(summary) for summary in reader.summaries]
    for finding in (findings := [f"Warning: {finding}" for finding in findings_in(reader, tracking)]):
        notice(finding)
    if as_json:
        series = [
            facts | _candle_facts(summary) for facts, summary in zip(series, reader.summaries, strict=True)
        ]
        click.echo(json.dumps({"series": series, "notes": reader.notes + findings}, indent=2))
    else:
        click.echo(_table(series))


def _facts(summary: SeriesSummary) -> dict[str, Any]:
    import pandas as pd

    def stamp(time: int) -> str | None:
        return pd.Timestamp(time).isoformat() + "Z" * summary.zoned if summary.timed else None

    return {
        "symbol": summary.symbol,
        "column": summary.column,
        "kind": summary.kind,
        "observations": summary.observations,
        "first_time": stamp(summary.first_time),
        "last_time": stamp(summary.last_time),
        "first_value": summary.first_value,
        "last_value": summary.last_value,
    }


def _candle_facts(summary: SeriesSummary) -> dict[str, Any]:
    """Only those that were found. The notice gives them in words."""
    facts = {
        "ranges": "highs" in summary.extras,
        "volumes": "volumes" in summary.extras,
        "stamps": summary.stamps,
        "candle_seconds": summary.stamps and summary.length and summary.length / 1e9,
        "zone": summary.zone,
        "rolls": summary.rolls,
    }
    return {name: fact for name, fact in facts.items() if fact}


def _table(series: list[dict[str, Any]]) -> str:
    from rich.cells import cell_len

    rows = [[key.replace("_", " ") for key in series[0]]]
    rows += [
        [printable(str("-" if v is None else v)).removesuffix("T00:00:00") for v in s.values()]
        for s in series
    ]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    padded = (
        [cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in padded)
