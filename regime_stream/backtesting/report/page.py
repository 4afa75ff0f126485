"""report.html: one file that opens offline."""

from __future__ import annotations

import hashlib
import json
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from regime_stream.backtesting.report import tables
from regime_stream.backtesting.report.series import run_chart, tested_curves
from regime_stream.backtesting.report.tables import ReportTable, Summary
from regime_stream.backtesting.run import Run
from regime_stream.charts.assets import chart_script, chart_style
from regime_stream.charts.wording import shortened
from regime_stream.output.curves import ending_in_words

# Points for all charts together, which keeps the file near 15 MB; and the fewest that a chart is worth.
MOST_POINTS, FEWEST_POINTS = 120_000, 500
_MOST_FITS_LISTED = 200
_LONGEST_TITLE = 48


def render(summary: Summary, runs: Sequence[Run]) -> str:
    script = chart_script() + _asset("report.js")
    # The browser is told to run this script alone, and to fetch nothing.
    digest = b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{digest}'"
    symbols = list(dict.fromkeys(run.symbol for run in runs))
    names = ", ".join(map(shortened, symbols))
    title = escape(f"Backtest of {names if len(names) <= _LONGEST_TITLE else f'{len(symbols):,} symbols'}")
    points = max(MOST_POINTS // len(runs), FEWEST_POINTS)
    failures = [
        f"{tables.title_of(failed)} gave no result: {failed['cause']}" for failed in summary["failures"]
    ]
    body = [
        f"<h1>{title}</h1>",
        _list(failures, "warnings"),
        _list(summary["notes"], "notes"),
        _chooser(summary) if len(runs) > 1 else "",
        *(_section(own, run, points, len(runs)) for own, run in zip(summary["runs"], runs, strict=True)),
        _table(tables.settings_table(summary)),
    ]
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{chart_style()}{_asset("report.css")}</style>
</head>
<body>
<main>
{"".join(body)}
</main>
<script>{script}</script>
</body>
</html>
"""


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _chooser(summary: Summary) -> str:
    options = "".join(f"<option>{escape(tables.title_of(run))}</option>" for run in summary["runs"])
    return f'{_table(tables.overview_table(summary))}<p><label>Show <select id="run">{options}</select></label></p>'


def _section(own: Summary, run: Run, points: int, runs: int) -> str:
    warnings = [note for note in own["notes"] if not note.startswith("first fit:")]
    curves = tested_curves(run)
    data = json.dumps(run_chart(run, curves, points)).replace("<", "\\u003c")
    parts = [
        f"<h2>{escape(tables.title_of(own))}</h2>" if runs > 1 else "",
        f'<p class="period">{escape(tables.period_of(own))}</p>',
        _list([*warnings, *(f"The last model's fit warns: {text}" for text in run.fit_warnings)], "warnings"),
        _list(tables.conclusions(own), "conclusions"),
        _table(tables.performance_table(own)),
        f"<h3>Step by step</h3><p>{escape(ending_in_words(curves))}</p>",
        f'<div class="curves"></div><p class="remark thinned"></p><script type="application/json">{data}</script>',
        *(_table(make(own)) for make in (tables.comparison_table, tables.regime_table, tables.quality_table)),
        _table(tables.risk_table(curves)),
        _table(tables.refit_table(own, max(_MOST_FITS_LISTED // runs, 10))) if own["refits"] else "",
        _list([note for note in own["notes"] if note not in warnings], "notes"),
    ]
    return f'<section class="run"{" hidden" if runs > 1 else ""}>{"".join(parts)}</section>\n'


def _list(items: Iterable[str], kind: str) -> str:
    entries = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f'<ul class="{kind}">{entries}</ul>' if entries else ""


def _table(table: ReportTable) -> str:
    def row(cells: list[str], tag: str) -> str:
        styles = ["" if place < table.labels else ' class="number"' for place in range(len(cells))]
        inner = "".join(
            f'<{tag}{style} data-label="{escape(label)}">{escape(cell)}</{tag}>'
            for style, label, cell in zip(styles, table.header, cells, strict=True)
        )
        return f"<tr>{inner}</tr>"

    body = "\n".join(row(cells, "td") for cells in table.rows)
    kind = "wide" * (len(table.header) > 4) + " long" * (len(table.rows) > 20)
    remark = f'<p class="remark">{escape(table.remark)}</p>' if table.remark else ""
    return (
        f'<h3>{escape(table.title)}</h3><div class="scrolls" tabindex="0"><table class="{kind}">'
        f"<thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table></div>{remark}\n"
    )
