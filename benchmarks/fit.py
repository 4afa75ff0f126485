"""`fit` beside statsmodels' MarkovRegression with switching variance, on the same returns.

The S&P 500's 2,514 daily percent returns from 1999 to 2008, on one core, with each side's default search. Times
are the best of several turns after a warm-up, and include the standard errors. The second table has no peer: it
shows how the cost grows with the model, with the number of returns and with uneven steps.
"""

import time
import warnings
from functools import partial

import numpy as np
from arch.data import sp500
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from threadpoolctl import threadpool_limits

from benchmarks.measure import best_seconds, print_table, verdict
from regime_stream import fit
from regime_stream.dynamics import Floats

SPEED_UPS = {2: 2.0, 3: 5.0}
LADDER = {"states": 11, "ladder": True, "jumps": True}

timed = partial(best_seconds, clock=time.process_time)


def peer_fit(z: Floats, states: int) -> float:
    with warnings.catch_warnings(action="ignore"):
        return float(MarkovRegression(z, states, switching_variance=True).fit().llf)


def beside_statsmodels(z: Floats) -> None:
    rows = []
    for states, wanted in SPEED_UPS.items():
        seconds = timed(
            {"ours": partial(fit, z, 1.0, states), "peer": partial(peer_fit, z, states)}, rounds=3
        )
        ours, theirs = fit(z, 1.0, states).log_likelihood, peer_fit(z, states)
        ratio = seconds["peer"] / seconds["ours"]
        times = (f"{seconds['ours']:.3f} s", f"{seconds['peer']:.2f} s", f"{ratio:.1f}×")
        target = f"{wanted:g}×, as likely: {verdict(ratio >= wanted and ours >= theirs)}"
        rows.append([f"{states} states", f"{ours:.2f}", f"{theirs:.2f}", *times, target])

    ladder, three = timed({"ours": partial(fit, z, 1.0, **LADDER)}, rounds=3)["ours"], seconds["peer"]
    likelihood = f"{fit(z, 1.0, **LADDER).log_likelihood:.2f}"
    times = (f"{ladder:.3f} s", f"{three:.2f} s (3 states)", f"{three / ladder:.1f}×")
    rows.append(["ladder of 11 with jumps", likelihood, "", *times, f"1×: {verdict(ladder <= three)}"])
    header = ["model", "log-likelihood", "statsmodels'", "time", "statsmodels'", "speed-up", "target"]
    print_table(f"Fitting {len(z):,} daily returns of the S&P 500", header, rows)


def growth(z: Floats) -> None:
    truth = fit(z, 1.0, **LADDER).model
    uneven = np.random.default_rng(1).exponential(1.0, len(z)).clip(0.05)
    samples = {
        f"{len(z):,} even steps": (z, 1.0),
        f"{len(z):,} uneven steps": (truth.simulate(uneven, seed=1).z, uneven),
        "100,000 even steps": (truth.simulate(np.ones(100_000), seed=1).z, 1.0),
    }
    models = {"2 states": {}, "2 states with jumps": {"jumps": True}, "4 states": {"states": 4}}
    rows = []
    for name, options in (models | {"ladder of 11 with jumps": LADDER}).items():
        rows.append([name])
        for sample in samples.values():
            start = time.process_time()
            fit(*sample, **options)
            rows[-1].append(f"{time.process_time() - start:.2f} s")
    print_table("Time of one fit", ["model", *samples], rows)


if __name__ == "__main__":
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"][:"2008"].to_numpy()))
    with threadpool_limits(1):
        beside_statsmodels(returns)
        growth(returns)
