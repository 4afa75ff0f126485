"""A run's curves, packed for the page."""

from __future__ import annotations

from base64 import b64encode
from typing import Any

import numpy as np

from regime_stream.backtesting.performance import drawdown
from regime_stream.backtesting.run import Run
from regime_stream.backtesting.settings import BASELINES
from regime_stream.charts.palette import regime_colours
from regime_stream.charts.thinning import rows_to_draw

# Okabe and Ito's colours that the regimes leave free, then two of Paul Tol's.
_STRATEGY_COLOURS = ("#009e73", "#cc79a7", "#e69f00", "#7b68c9", "#999933")
_BASELINE_COLOURS = dict(zip(BASELINES, (None, "#8a8a8a"), strict=True))


def chart_data(run: Run, most_points: int) -> dict[str, Any]:
    """What `RegimeChart.setData` takes, with arrays as base64."""
    steps, names = run.steps, [row["strategy"] for row in run.performance]
    priced = not steps["price"].isna().any()
    level = steps["price"].to_numpy() if priced else np.cumsum(steps["log_return"].to_numpy())
    equity = {name: steps[f"equity_{name}"].to_numpy() for name in names}
    # Drawdowns come from every row, so thinning can't make them shallower.
    falls = {name: drawdown(curve) for name, curve in equity.items()}
    rows = rows_to_draw([level, *falls.values()], most_points)

    def line(name: str, values: Any, **style: Any) -> dict[str, Any]:
        return {"name": name, "values": _packed(np.asarray(values)[rows], "<f4"), **style}

    def by_strategy(curves: dict[str, Any], **style: Any) -> list[dict[str, Any]]:
        return [
            line(name, curve, **style)
            | {"colour": _BASELINE_COLOURS.get(name, _STRATEGY_COLOURS[place % len(_STRATEGY_COLOURS)])}
            for place, (name, curve) in enumerate(curves.items())
        ]

    colours = regime_colours(run.regimes)
    chances = [
        line(*pair, colour=colour) for *pair, colour in zip(run.regimes, run.chances.T, colours, strict=True)
    ]
    positions = {names[0]: steps["position"]}
    panels = [
        {"title": "Price" if priced else "Sum of log-returns", "height": 190, "shade": True, "log": priced}
        | {"series": [line("", level)]},
        {"title": "Probability", "height": 80, "format": "percent", "stacked": True, "range": [0, 1]}
        | {"series": chances},
        {"title": "Drift a year", "height": 80, "format": "percent", "zero": True}
        | {"series": [line("", steps["drift"])]},
        {
            "title": "Position",
            "height": 60,
            "zero": True,
            "series": by_strategy(positions, steps=True, fill=True),
        },
        {"title": "Equity", "height": 190, "log": True, "series": by_strategy(equity)},
        {"title": "Drawdown", "height": 120, "format": "percent", "zero": True, "series": by_strategy(falls)},
    ]
    times = run.times[rows]
    return {
        "time": _packed(times / 1e6 if run.timed else times, "<f8"),
        "timed": run.timed,
        "regimes": [
            {"name": name, "colour": colour} for name, colour in zip(run.regimes, colours, strict=True)
        ],
        "regime": _packed(steps["regime"].cat.codes.to_numpy()[rows], "i1"),
        "panels": panels,
        "thinned": f"Drawn from {len(times):,} of {len(steps):,} rows, highs and lows included; steps.csv has all."
        if len(times) < len(steps)
        else "",
    }


def _packed(values: Any, kind: str) -> str:
    with np.errstate(over="ignore"):
        return b64encode(values.astype(kind).tobytes()).decode()
