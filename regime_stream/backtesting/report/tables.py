"""The summary's numbers as tables of text, and its verdicts as sentences."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from regime_stream.backtesting.bootstrap import WITHIN_NOISE
from regime_stream.backtesting.settings import BASELINES, BUY_AND_HOLD, FIRST_WINDOW
from regime_stream.charts.curves import Curves
from regime_stream.charts.wording import moment_in_words, move_in_words, shortened
from regime_stream.model import Model
from regime_stream.output.curves import length_in_words
from regime_stream.tracking.spells import mean_spells

Summary = dict[str, Any]

_RIVALS = {"normal": "a constant normal law", "ewma": "an EWMA", "garch": "a GARCH"}
_LONGEST_SYMBOL = 32


class ReportTable(NamedTuple):
    """The first `labels` columns are text, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    remark: str = ""
    labels: int = 1


def number(value: float | None, form: str) -> str:
    if value is None:
        return "–"
    return format(value, form if abs(value) < 1e5 else ".1e").replace("-", "−")


def title_of(run: Summary) -> str:
    symbol = shortened(run["symbol"], _LONGEST_SYMBOL)
    return f"{symbol} ({run['variant']})" if run["variant"] else symbol


def period_of(run: Summary) -> str:
    fits = len(run["refits"])
    models = f"{fits:,} fit{'s' * (fits > 1)} on the past alone" if fits else "one given model"
    first, last = (moment_in_words(run[key]) for key in ("first_time", "last_time"))
    return f"{first} to {last}, {run['steps']:,} steps, {models}"


def interval(row: Summary, form: str = "+z.2f", prefix: str = "") -> str:
    difference, low, high = (number(row[prefix + key], form) for key in ("difference", "low", "high"))
    return difference if row[f"{prefix}low"] is None else f"{difference} ({low} to {high})"


def conclusions(run: Summary) -> list[str]:
    """What a sceptic would ask first."""
    sentences = []
    if run["years"] < 1:
        sentences.append("The test spans less than a year, so figures a year are extrapolated.")
    for baseline in BASELINES:
        verdicts: dict[str, list[str]] = {}
        for row in run["comparisons"]:
            if row["baseline"] == baseline and row["strategy"] not in BASELINES:
                verdicts.setdefault(row["verdict"], []).append(row["strategy"])
        found = "; ".join(f"{verdict} for {', '.join(names)}" for verdict, names in verdicts.items())
        if list(verdicts) == [WITHIN_NOISE]:
            found = "every difference is within noise"
        sentences.append(f"Sharpe ratio against {baseline}: {found}.")
    quality = run["quality"]
    against = (f"against {name}: {quality[f'{rival}_verdict']}" for rival, name in _RIVALS.items())
    sentences.append(f"Forecasts {'; '.join(against)}.")
    sentences.append(
        f"Breaches of the 99% value at risk: {quality['breaches']:,}, with {quality['expected_breaches']:,.1f} "
        f"expected; {_coverage(quality)}."
    )
    return sentences


def _coverage(quality: Summary) -> str:
    if quality["coverage_p_value"] >= 0.05:
        return WITHIN_NOISE
    return (
        f"it {'understates' if quality['breaches'] > quality['expected_breaches'] else 'overstates'} the risk"
    )


_MEASURES = {
    "growth": ("Growth", "z.1%"),
    "volatility": ("Volatility", ".1%"),
    "sharpe": ("Sharpe", "z.2f"),
    "max_drawdown": ("Drawdown", "z.1%"),
    "turnover": ("Turnover", ",.1f"),
    "time_invested": ("Invested", ".0%"),
    "mean_position": ("Mean position", "z.2f"),
    "total_return": ("Total return", "z,.1%"),
}


def _gain(runs: list[Summary]) -> str:
    """A few good days compound to millions of percent a year, so short tests give their total return."""
    return "growth" if all(run["years"] >= 1 for run in runs) else "total_return"


def performance_table(run: Summary, measures: int = len(_MEASURES)) -> ReportTable:
    keys = dict.fromkeys([_gain([run]), *list(_MEASURES)[1:]])
    shown = [(key, _MEASURES[key]) for key in keys][:measures]
    rows = [
        [row["strategy"], *(number(row[key], form) for key, (_, form) in shown)] for row in run["performance"]
    ]
    remark = (
        "After costs. Growth, volatility and turnover are a year; a turnover of 2 is the whole account sold and "
        "bought once. Invested is the share of time with any position."
    )
    return ReportTable("Performance", ["Strategy", *(label for _, (label, _) in shown)], rows, remark)


def comparison_table(run: Summary) -> ReportTable:
    rows = [[row["strategy"], row["baseline"], interval(row), row["verdict"]] for row in run["comparisons"]]
    remark = (
        "The interval is from a block bootstrap of the paired returns. One that holds zero is no evidence."
    )
    header = ["Strategy", "Against", "Sharpe difference (95% interval)", "Verdict"]
    return ReportTable("Is the difference real?", header, rows, remark, labels=2)


def regime_table(run: Summary) -> ReportTable:
    cells: dict[str, list[str]] = {}
    header = {}
    for row in run["by_regime"]:
        header[row["regime"]] = f"{row['regime']} ({row['share_of_time']:.0%} of the time)"
        text = f"{number(row['mean_return'], '+z.1%')} at {number(row['volatility'], '.1%')}"
        cells.setdefault(row["strategy"], []).append(text)
    remark = "Mean return at volatility, both a year, by the regime that was known when each step began."
    rows = [[strategy, *texts] for strategy, texts in cells.items()]
    return ReportTable("Returns by regime", ["Strategy", *header.values()], rows, remark)


def quality_table(run: Summary) -> ReportTable:
    quality = run["quality"]
    rows = [["Log score of the filter", number(quality["log_score"], ".4f"), ""]]
    for rival, name in _RIVALS.items():
        rows.append(
            [f"Lead over {name}", interval(quality, "+z.4f", f"{rival}_"), quality[f"{rival}_verdict"]]
        )
    breaches = f"{quality['breaches']:,} for {quality['expected_breaches']:,.1f} expected"
    rows.append(["Breaches of the 99% value at risk", breaches, ""])
    rows.append(["Kupiec's test of that rate", f"p = {quality['coverage_p_value']:.2g}", _coverage(quality)])
    rows.append(["Changes of regime a year", number(quality["switches_per_year"], ",.1f"), ""])
    remark = (
        "A log score is the mean log density given to each return before it was seen. Higher is better. The GARCH "
        "has fat tails and leverage, and is the rival to beat."
    )
    return ReportTable(
        "The filter as a forecaster", ["Measure", "Value (95% interval)", "Verdict"], rows, remark
    )


def risk_table(curves: Curves) -> ReportTable:
    spells, rows = mean_spells(curves.times, curves.regime, curves.regimes), []
    for rank, name in enumerate(curves.regimes):
        if len(known := np.flatnonzero(curves.regime[:-1] == rank)):
            rows.append(
                [
                    name,
                    f"{len(known):,}",
                    length_in_words(curves, spells[name]) if name in spells else "–",
                    number(np.sqrt(np.mean(curves.volatility[known] ** 2)), ".1%"),
                    move_in_words(curves.prior_value_at_risk[known + 1].mean()),
                    number(curves.breaches[known + 1].mean(), ".1%"),
                ]
            )
    header = ["Regime", "Steps", "Mean spell", "Forecast volatility", "Value at risk", "Breached"]
    remark = "Means, by the regime known when each step began. A true 99% value at risk is breached by 1% of steps."
    return ReportTable("Risk by regime", header, rows, remark)


def refit_table(run: Summary, most: int) -> ReportTable:
    rows = []
    for refit in run["refits"][-most:]:
        model = Model.from_dict(refit["model"])
        fit = model.fit or {}
        time = moment_in_words(str(refit["time"]))
        warnings = ", ".join(map(str, fit.get("warnings", ()))).replace("_", " ")
        rows.append([time, refit["id"], _regimes_in_words(model), warnings, f"{fit.get('returns', 0):,}"])
    remark = "Each model is used only after the last return that it saw. summary.json holds them all in full."
    return ReportTable(
        "Fits", ["Fitted up to", "Model", "Drift at volatility", "Warnings", "Returns"], rows, remark, 4
    )


def _regimes_in_words(model: Model) -> str:
    """Each regime's drift and volatility, as in the fit's summary; of many regimes, only the first and last."""
    names = list(dict.fromkeys(model.regimes))
    measured = (model.fit or {}).get("volatilities", {}) if model.regimes != model.states else {}
    described = []
    for name in names if len(names) <= 4 else (names[0], names[-1]):
        inside = np.array(model.regimes) == name
        shares = model.stationary[inside] + 1e-12  # the chain may never come back to them
        drift, variance = (
            np.average(rates[inside], weights=shares) for rates in (model.growth_rates, model.variance_rates)
        )
        volatility = measured.get(name, variance**0.5)
        described.append(f"{name} {number(drift, '+z.1%')} at {volatility:.1%}")
    return "; ".join(described)


def overview_table(summary: Summary) -> ReportTable:
    """Every run and strategy, in the order tried."""
    rows, keys = [], (_gain(summary["runs"]), "sharpe", "max_drawdown")
    for run in summary["runs"]:
        against = {row["strategy"]: row for row in run["comparisons"] if row["baseline"] == BUY_AND_HOLD}
        for row in run["performance"]:
            if row["strategy"] not in BASELINES:
                measures = (number(row[key], _MEASURES[key][1]) for key in keys)
                compared = against[row["strategy"]]
                rows.append(
                    [title_of(run), row["strategy"], *measures, interval(compared), compared["verdict"]]
                )
    header = [
        "Series",
        "Strategy",
        *(_MEASURES[key][0] for key in keys),
        "Sharpe less buy-and-hold's",
        "Verdict",
    ]
    return ReportTable("Everything that was tried", header, rows, labels=2)


def settings_table(summary: Summary) -> ReportTable:
    unused = set() if summary["walk_forward"] else {"refit", "window", "seed"}
    defaults = (
        {"train": FIRST_WINDOW, "refit": "1y for daily data, else 50%"} if summary["walk_forward"] else {}
    )
    chosen = {
        name: defaults.get(name) if value is None else value for name, value in summary["settings"].items()
    }
    chosen = {
        name: value
        for name, value in chosen.items()
        if value is not False and value not in (None, {}, [], ())
    }
    for name in summary["variants"][0]:
        chosen[name] = ", ".join(dict.fromkeys(str(variant[name]) for variant in summary["variants"]))
    rows = [[name.replace("_", "-"), str(value)] for name, value in chosen.items() if name not in unused]
    return ReportTable("Settings", ["Setting", "Value"], rows, labels=2)
