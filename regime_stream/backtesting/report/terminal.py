"""The short form of a summary, as plain text."""

from __future__ import annotations

from rich.cells import cell_len

from regime_stream.backtesting.report import tables
from regime_stream.backtesting.report.tables import ReportTable, Summary


def as_text(summary: Summary) -> str:
    if len(summary["runs"]) > 1:
        return _aligned(tables.overview_table(summary))
    (run,) = summary["runs"]
    parts = f"{tables.title_of(run)}: {tables.period_of(run)}", _aligned(tables.performance_table(run, 6))
    return "\n\n".join([*parts, "\n".join(tables.conclusions(run))])


def _aligned(table: ReportTable) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(place: int, text: str) -> str:
        space = " " * (widths[place] - cell_len(text))
        return text + space if place < table.labels else space + text

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)) for row in rows)
