"""A run's curves, packed for the page."""

from __future__ import annotations

from typing import Any

from regime_stream.backtesting.performance import drawdown
from regime_stream.backtesting.run import Run
from regime_stream.backtesting.settings import BASELINES
from regime_stream.charts.curves import Curves, Panel, Trace, market_panels
from regime_stream.charts.packing import chart_data
from regime_stream.charts.thinning import rows_to_draw

# Okabe and Ito's colours that the regimes leave free, then two of Paul Tol's.
_STRATEGY_COLOURS = ("#009e73", "#cc79a7", "#e69f00", "#7b68c9", "#999933")
_BASELINE_COLOURS = dict(zip(BASELINES, (None, "#8a8a8a"), strict=True))


def tested_curves(run: Run) -> Curves:
    names = "price", "log_return", "volatility", "drift", "prior_value_at_risk"
    prices, z, volatility, drift, risk = (run.steps[name].to_numpy() for name in names)
    times, labels = run.times / (1e6 if run.timed else 1), run.steps["regime"].cat.codes.to_numpy()
    market = prices, z, volatility, run.realised, drift, run.drift_error, risk
    return Curves(times, run.timed, run.regimes, labels, run.chances, *market)


def run_chart(run: Run, curves: Curves, most_points: int) -> dict[str, Any]:
    names = [row["strategy"] for row in run.performance]
    colours = [
        _BASELINE_COLOURS.get(name, _STRATEGY_COLOURS[place % len(_STRATEGY_COLOURS)])
        for place, name in enumerate(names)
    ]
    equity = [run.steps[f"equity_{name}"].to_numpy() for name in names]
    # Drawdowns come from every row, so thinning can't make them shallower.
    falls = list(map(drawdown, equity))
    position = Trace(names[0], run.steps["position"].to_numpy(), colours[0], "steps")
    panels = [
        *market_panels(curves),
        Panel("Position", 56, [position], unit="%", zero=True),
        Panel("Equity", 170, list(map(Trace, names, equity, colours)), unit="×", log=True),
        Panel("Drawdown", 100, list(map(Trace, names, falls, colours)), unit="%", zero=True),
    ]
    rows = rows_to_draw([panels[0].series[0].values, curves.z, *falls], most_points)
    drawn, count = len(curves.times[rows]), len(curves.times)
    thinned = f"Drawn from {drawn:,} of {count:,} rows, highs and lows included; steps.csv has all."
    return chart_data(curves, panels, rows) | {"thinned": thinned if drawn < count else ""}
