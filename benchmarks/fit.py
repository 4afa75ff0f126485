"""`fit` beside statsmodels' MarkovRegression with switching variance, and `filter --auto` beside arch's TARCH.

Times are processor time on one core, the best of two or three turns.

1. The S&P 500's 2,514 daily percent returns from 1999 to 2008, with each side's default search and standard errors.
2. Whole processes, compiled already: `filter FILE --auto`, and a script that reads the file and fits a TARCH.
   Then the automatic fit alone, and a refit from the model of all but the last 250 rows.
   `python -m benchmarks.fit FILE...` makes only this table, from CSV files of your own with a column `close`.
3. How the cost grows with the model, with the number of returns and with uneven steps.
4. How often an estimate ± 1.96 standard errors holds the value that the returns were simulated from.
"""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from arch.data import sp500
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from threadpoolctl import threadpool_limits

from benchmarks.forecasts import is_intraday
from benchmarks.measure import best_seconds, print_table, verdict
from regime_connectors.files import Reader, ReadOptions
from regime_stream import Model, fit
from regime_stream.dynamics import Floats
from regime_stream.fitting.options import FitOptions
from regime_stream.tracking.policy import FitPolicy
from tests.support.candles import candles

LADDER = {"states": 11, "ladder": True, "jumps": True}
# Our model, the number of states that statsmodels fits beside it, and the speed-up to reach.
CONTESTS = (
    ("2 states", {"states": 2}, 2, 2.0),
    ("3 states", {"states": 3}, 3, 5.0),
    ("ladder of 11 with jumps, beside 3 states", LADDER, 3, 1.0),
)
SIMULATIONS = 400
TARCH_SCRIPT = """
import sys, arch, numpy, pandas
z = numpy.log(pandas.read_csv(sys.argv[1])["close"]).diff().dropna()
arch.arch_model(z / z.std(), o=1, power=1.0, dist="skewt").fit(disp="off")
"""


def timed(work: Callable[[], Any], turns: int) -> tuple[float, Any]:
    """The best processor time, and the answer. The peer is too slow for a warm-up that isn't also a turn."""
    best = float("inf")
    for _ in range(turns):
        start = time.process_time()
        answer = work()
        best = min(best, time.process_time() - start)
    return best, answer


def peer_fit(z: Floats, states: int) -> float:
    with warnings.catch_warnings(action="ignore"):
        return float(MarkovRegression(z, states, switching_variance=True).fit().llf)


def beside_statsmodels(z: Floats) -> None:
    peers = {states: timed(partial(peer_fit, z, states), turns=5 - states) for states in (2, 3)}
    rows = []
    for name, options, states, wanted in CONTESTS:
        (seconds, result), (peer_seconds, peer_likelihood) = (
            timed(partial(fit, z, 1.0, **options), 3),
            peers[states],
        )
        ratio = peer_seconds / seconds
        met = verdict(ratio >= wanted and result.log_likelihood >= peer_likelihood)
        likelihoods = (f"{result.log_likelihood:.2f}", f"{peer_likelihood:.2f}")
        times = (f"{seconds:.3f} s", f"{peer_seconds:.2f} s")
        rows.append([name, *likelihoods, *times, f"{ratio:.1f}×", f"{wanted:g}× and as likely: {met}"])
    header = ["model", "log-likelihood", "statsmodels'", "time", "statsmodels'", "speed-up", "target"]
    print_table(f"Fitting {len(z):,} daily returns of the S&P 500", header, rows)


def whole_runs(path: Path) -> dict[str, float]:
    commands = {"ours": ["-m", "regime_stream", "filter", "--auto"], "peer": ["-c", TARCH_SCRIPT]}
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    run = partial(subprocess.run, env=environment, capture_output=True, check=True)
    work = {name: partial(run, [sys.executable, *words, str(path)]) for name, words in commands.items()}
    return best_seconds(work, 2, lambda: os.times().children_user + os.times().children_system)


def beside_tarch(paths: list[Path]) -> None:
    rows, policy = [], FitPolicy(FitOptions(auto=True))
    for path in paths:
        (ticks,) = Reader([str(path)], ReadOptions()).scan().series().values()
        seconds, earlier = whole_runs(path), policy.fit(ticks.select(slice(-250))).model
        fits = [timed(partial(policy.fit, ticks, start), 2)[0] for start in (None, earlier)]
        ratio, most = seconds["ours"] / seconds["peer"], 4 if is_intraday(ticks.times) else 1.5
        times = [f"{each:.2f} s" for each in (*fits, *seconds.values())]
        rows.append(
            [
                path.stem,
                f"{len(ticks.times):,}",
                *times,
                f"{ratio:.2f}",
                f"{most:g}: {verdict(ratio <= most)}",
            ]
        )
    header = ["file", "rows", "fit", "refit", "filter --auto", "TARCH script", "ratio", "at most"]
    print_table("The automatic model", header, rows)


def example_files(folder: Path) -> list[Path]:
    paths = [folder / "sp500_daily.csv", folder / "simulated_5min.csv"]
    sp500.load().drop(columns="Adj Close").rename(columns=str.lower).to_csv(paths[0])
    candles(minutes=5, first="2023-02-01")[:28_000].to_csv(paths[1], index=False)
    return paths


def growth(z: Floats) -> None:
    truth = fit(z, 1.0, **LADDER).model
    steps = {
        "2,500 even steps": np.ones(2500),
        "2,500 uneven steps": np.random.default_rng(1).uniform(0.5, 2.0, 2500),
        "50,000 even steps": np.ones(50_000),
    }
    samples = [(truth.simulate(dt, seed=1).z, dt) for dt in steps.values()]
    models = {"2 states": {}, "2 states with jumps": {"jumps": True}, "ladder of 11 with jumps": LADDER}
    rows = [
        [name, *(f"{timed(partial(fit, *sample, **options), turns=1)[0]:.2f} s" for sample in samples)]
        for name, options in models.items()
    ]
    # So tall a ladder takes only steps of a few lengths.
    tall = timed(partial(fit, *samples[0], **LADDER | {"states": 25}), turns=1)[0]
    rows.append(["ladder of 25 with jumps", f"{tall:.2f} s", "", ""])
    print_table("Time of one fit to simulated returns", ["model", *steps], rows)


def coverage() -> None:
    truth = Model([[-3, 3], [6, -6]], [0.17, -0.25], [0.11, 0.29])
    dt = np.full(2520, 1 / 252)
    covered: dict[str, list[Floats]] = {"generator": [], "drift": [], "sigma": []}
    for seed in range(SIMULATIONS):
        result = fit(truth.simulate(dt, seed=seed).z, dt)
        for name, hits in covered.items():
            hits.append(
                abs(getattr(result.model, name) - getattr(truth, name)) < 1.96 * result.standard_errors[name]
            )
    rows = [
        [name, f"{np.mean(hits):.1%}", verdict(0.92 < np.mean(hits) < 0.98)] for name, hits in covered.items()
    ]
    header = ["parameters", "covered", "target: 92 to 98%"]
    print_table(f"95% intervals in {SIMULATIONS} simulated decades of daily returns", header, rows)


if __name__ == "__main__":
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"][:"2008"].to_numpy()))
    with threadpool_limits(1), TemporaryDirectory() as scratch:
        if sys.argv[1:]:
            beside_tarch([Path(name) for name in sys.argv[1:]])
        else:
            beside_statsmodels(returns)
            beside_tarch(example_files(Path(scratch)))
            growth(returns)
            coverage()
