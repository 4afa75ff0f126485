"""A walk forward through twenty years of daily data with yearly refits, beside the same one with statsmodels.

The data are the example's yen rates for 2006 to 2025, on which the two find equally good fits. Both fit two
states, each with its own mean and variance, on the first 500 returns, refit on all the past at the same dates,
and filter the year that follows. Our time also covers the strategies, the accounts, the value at risk and the
bootstrap; statsmodels only fits and filters.

statsmodels starts each refit from the last one's parameters and works out no standard errors. It is timed as it
comes, with five steps of EM before BFGS, and without them, and the quicker of the two counts. The log score is
the mean log density of the returns under test, and shows that neither bought its time with worse fits. Each
time is the best of two rounds of CPU time on one thread, after a warm-up.

A second table times `--auto` beside the two-state model, on daily files of your own if you name some.
"""

import sys
import time
import warnings
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from arch.data import sp500
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from threadpoolctl import threadpool_limits

from benchmarks.measure import best_seconds, print_table, verdict
from regime_stream import backtest, read_prices
from regime_stream.dynamics import Floats

TARGET, AUTO_TARGET = 1 / 3, 3
# statsmodels' optimiser does best on returns of about unit size.
PERCENT = 100


def statsmodels_walk(z: Floats, cuts: list[int], em_steps: int) -> float:
    """The log score, with a fit on the returns before each cut."""
    parameters, scores = None, []
    for cut, end in zip(cuts, [*cuts[1:], len(z)], strict=True):
        past, through = (MarkovRegression(PERCENT * z[:n], 2, switching_variance=True) for n in (cut, end))
        steps = 5 if parameters is None else em_steps
        parameters = past.fit(parameters, em_iter=steps, return_params=True)
        scores.append(through.loglikeobs(parameters)[cut:])
    return float(np.concatenate(scores).mean() + np.log(PERCENT))


def against_statsmodels(prices: pd.Series) -> None:
    z = np.diff(np.log(prices.to_numpy()))
    cuts = [model.fit["returns"] for model in backtest(prices, refit="1y").refits.model]
    scores: dict[str, float] = {}

    def ours() -> None:
        scores["regime-stream"] = backtest(prices, refit="1y").quality.log_score[0]

    def peer(name: str, em_steps: int) -> None:
        scores[name] = statsmodels_walk(z, cuts, em_steps)

    peers = {"statsmodels": 5, "statsmodels without EM": 0}
    contestants = {"regime-stream": ours} | {name: partial(peer, name, n) for name, n in peers.items()}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        seconds = best_seconds(contestants, 2, time.process_time)
    quickest, rows = min(seconds[name] for name in peers), []
    for name, taken in seconds.items():
        share = taken / quickest
        target = ("", "") if name in peers else (f"at most {TARGET:.2f}", verdict(share <= TARGET))
        rows.append((name, f"{scores[name]:.4f}", f"{taken:.2f}", f"{share:.2f}", *target))
    print_table(
        f"Twenty years of daily data, with {len(cuts)} yearly fits",
        ["walk forward", "log score", "seconds", "ratio", "target", ""],
        rows,
    )


def auto_against_two_states(markets: dict[str, Any]) -> None:
    rows = []
    for name, bars in markets.items():
        runs = {kind: partial(backtest, bars, refit="1y", auto=kind == "auto") for kind in ("two", "auto")}
        with threadpool_limits(1):
            seconds = best_seconds(runs, 2, time.process_time)
        ratio = seconds["auto"] / seconds["two"]
        times = (f"{taken:.2f}" for taken in seconds.values())
        rows.append((name, *times, f"{ratio:.1f}", f"at most {AUTO_TARGET}", verdict(ratio <= AUTO_TARGET)))
    print_table(
        "Seconds for a backtest with yearly refits",
        ["market", "two states", "--auto", "ratio", "target", ""],
        rows,
    )


def main() -> None:
    with files("regime_stream").joinpath("example/ecb_euro_rates.csv").open() as file:
        yen = pd.read_csv(file, index_col="Date", parse_dates=True)["JPY"]
    against_statsmodels(yen["2006":"2025"])
    own = {f"{file}, last 6,000 days": read_prices(file).tail(6000) for file in sys.argv[1:]}
    auto_against_two_states(
        own or {"yen, 6,000 days": yen.tail(6000), "S&P 500, 5,031 days with highs and lows": sp500.load()}
    )


if __name__ == "__main__":
    main()
