"""One-step forecasts out of sample, beside GJR-GARCH(1,1) with Student t errors from `arch`.

Each model is fitted once to daily percent log-returns from 1999 to 2008, one step a row. With its parameters
frozen it then forecasts each day of 2009 to 2018 from the days before. The score is the mean log density of the
returns that followed: higher is better. The lead's standard error is Newey and West's, over 20 days.

`python -m benchmarks.forecasts FILE...` scores your own prices instead, fitted to each series' first half.
"""

import sys
from collections.abc import Iterator
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import nasdaq, sp500, wti
from statsmodels.api import OLS
from threadpoolctl import threadpool_limits

from benchmarks.measure import print_table, verdict
from regime_stream import DataError, RegimeFilter, fit, read_prices
from regime_stream.dynamics import Floats

MODELS = {"2 states": {}, "ladder": {"states": 11, "ladder": True, "jumps": True}}


class Series(NamedTuple):
    """The first `fitted` returns are fitted, and the rest scored."""

    name: str
    z: Floats
    fitted: int


def bundled_series() -> Iterator[Series]:
    euro = pd.read_csv(
        str(files("regime_stream") / "example/ecb_euro_rates.csv"), index_col=0, parse_dates=True
    )
    markets = {
        "S&P 500": sp500.load()["Adj Close"],
        "NASDAQ Composite": nasdaq.load()["Adj Close"],
        "WTI crude oil": wti.load()["DCOILWTICO"],
        **{f"EUR/{currency}": euro[currency] for currency in euro},
        "USD/JPY": euro["JPY"] / euro["USD"],
        "GBP/USD": euro["USD"] / euro["GBP"],
    }
    for name, prices in markets.items():
        z = 100 * np.log(prices["1999":"2018"].dropna()).diff().dropna()
        yield Series(name, z.to_numpy(), len(z[:"2008"]))


def series_in(paths: list[str]) -> Iterator[Series]:
    for path in paths:
        for symbol, rows in read_prices(path).groupby("symbol", sort=False):
            z = (np.log(rows["price"].dropna()).diff() if "price" in rows else rows["log_return"]).dropna()
            yield Series(str(symbol), 100 * z.to_numpy(), len(z) // 2)


def garch_scores(series: Series) -> Floats:
    # Its optimiser wants returns of about unit size.
    scale = series.z[: series.fitted].std()
    z, shape = series.z / scale, {"p": 1, "o": 1, "q": 1, "dist": "t"}
    parameters = arch_model(z[: series.fitted], **shape).fit(disp="off").params
    whole = arch_model(z, **shape)
    run = whole.fix(parameters)
    scores = whole.distribution.loglikelihood(
        [parameters["nu"]], run.resid, run.conditional_volatility**2, individual=True
    )
    return scores[series.fitted :] - np.log(scale)


def our_scores(series: Series, options: dict) -> Floats:
    model = fit(series.z[: series.fitted], 1.0, **options).model
    return RegimeFilter(model).run(series.z, 1.0).log_density[series.fitted :]


def standard_error(leads: Floats) -> float:
    return float(OLS(leads, np.ones(len(leads))).fit(cov_type="HAC", cov_kwds={"maxlags": 20}).bse[0])


def compare(all_series: Iterator[Series]) -> dict[str, float]:
    """Prints the table, and returns the ladder's lead on each series."""
    rows, leads = [], {}
    for series in all_series:
        try:
            scores = {name: our_scores(series, options) for name, options in MODELS.items()}
        except DataError as error:
            print(f"Left out {series.name}: {error}", file=sys.stderr)
            continue
        scores["GARCH"] = garch_scores(series)
        lead = scores["ladder"] - scores["GARCH"]
        leads[series.name] = float(lead.mean())
        means = (f"{score.mean():.4f}" for score in scores.values())
        rows.append(
            [series.name, f"{len(lead):,}", *means, f"{lead.mean():+.4f} ± {standard_error(lead):.4f}"]
        )
    header = ["series", "days scored", "2 states", "ladder with jumps", "GJR-GARCH-t", "the ladder's lead"]
    print_table("Mean log density out of sample", header, rows)
    return leads


def main(paths: list[str]) -> None:
    leads = compare(series_in(paths) if paths else bundled_series())
    groups = {"mean over these series": list(leads.values())}
    if not paths:
        groups = {"S&P 500": [leads.pop("S&P 500")], "mean over the others": list(leads.values())}
    rows = [
        [name, f"{np.mean(group):+.4f}", verdict(np.mean(group) > 0)]
        for name, group in groups.items()
        if group
    ]
    print_table("The ladder beats GJR-GARCH", ["series", "lead", "target"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
