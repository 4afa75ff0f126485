"""What a new process waits for: uneven steps on a ladder with jumps, and compiling after an install.

Each figure is the CPU time of a whole process with one BLAS thread. Contestants take turns, and each one's best counts.
The ladder has eleven rungs, like one fitted to an index's daily returns but with a jump every fifty days. Uneven
steps lie between a hundredth of a day and a day, evenly in their log. The error is the largest in any probability
or log density, against a plain recursion on the full formula. A first run has an empty cache of machine code, and
filters arch's S&P 500; `--against` names a checkout of another version to time beside it.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from arch.data import sp500
from scipy.special import logsumexp

from benchmarks.measure import best_seconds, print_table, verdict
from regime_stream import Model, RegimeFilter
from regime_stream.dynamics import Floats
from tests.support.examples import DAY, jump_ladder

LADDER = jump_ladder(np.geomspace(0.024, 0.57, 11), 0.18, 5.6, (0.02, -0.3, 2), DAY)
STEPS = 2000

_START = "import sys, numpy, regime_stream as rs; live = rs.RegimeFilter(rs.Model.load(sys.argv[1])); "
_FILTER = _START + "live.run(*numpy.load(sys.argv[2]))"
_FORECAST = _FILTER + "; [live.forecast(days / 261).quantile(0.01) for days in (1e-4, 0.37, 8.5, 900)]"


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _python(*arguments: object, **options: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, **options)


def largest_error(model: Model, z: Floats, dt: Floats) -> float:
    path, logs, largest = RegimeFilter(model).run(z, dt), np.log(model.initial), 0.0
    for n in range(len(z)):
        logs = logsumexp(logs[:, None] + model.log_kernel(z[n], dt[n]), axis=0)
        log_density = logsumexp(logs)
        logs -= log_density
        errors = np.r_[np.exp(logs) - path.probabilities[n], log_density - path.log_density[n]]
        largest = max(largest, np.abs(errors).max())
    return largest


def any_step(folder: Path, rounds: int, checked: int) -> None:
    random, model = np.random.default_rng(1), folder / "ladder.json"
    LADDER.save(model)
    steps = {
        "even": np.full(STEPS, DAY),
        "uneven": DAY * 10 ** random.uniform(-2, 0, STEPS),
        "even, with a gap of up to 30 days after one in 20": DAY
        * np.where(random.random(STEPS) < 0.05, random.uniform(1, 30, STEPS), 1),
    }
    series = {name: np.array([LADDER.simulate(dt, seed=1).z, dt]) for name, dt in steps.items()}
    runs: dict[str, Callable[[], object]] = {}
    for number, name in enumerate(series):
        np.save(folder / f"{number}.npy", series[name])
        runs[name] = partial(_python, "-c", _FILTER, model, folder / f"{number}.npy")
    runs["even, then forecasts for four horizons"] = partial(
        _python, "-c", _FORECAST, model, folder / "0.npy"
    )
    rows, seconds = [], best_seconds(runs, rounds, _children_seconds)
    for name, taken in seconds.items():
        error = largest_error(LADDER, *series[name][:, :checked]) if name in series else 0.0
        ratio = taken / seconds["even"]
        rows.append([name, f"{taken:.2f}", f"{ratio:.2f}", f"{error:.0e}" if error else ""])
        rows[-1].append(verdict(ratio <= 3 and error <= 1e-6))
    header = ["steps", "seconds", "over even steps", f"error in the first {checked}", "at most 3, and 1e-6"]
    print_table(f"{STEPS:,} steps on eleven rungs with jumps", header, rows)


def first_runs(folder: Path, rounds: int, other: Path | None) -> None:
    prices = folder / "prices.csv"
    sp500.load()[["Open", "High", "Low", "Close"]].to_csv(prices)

    def first_run(checkout: Path, *flags: str) -> None:
        paths = os.pathsep.join([str(checkout), str(checkout / "connectors")])
        environment = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder), "PYTHONPATH": paths}
        command = "-m", "regime_stream", "filter", prices, "--out", folder / "out.csv", *flags
        _python(*command, env=environment, cwd=checkout)

    here, usual = Path(__file__).parents[1], [(), ("--ladder", "--jumps")]
    runs = {" ".join(["filter", *flags]): partial(first_run, here, *flags) for flags in [*usual, ("--auto",)]}
    if other:
        runs |= {" ".join(["other: filter", *flags]): partial(first_run, other, *flags) for flags in usual}
    seconds = best_seconds(runs, rounds, _children_seconds)
    others = [name for name in seconds if name.startswith("other")]
    rows = [
        [name, f"{taken:.1f}", *(f"{taken / seconds[each]:.2f}" for each in others)]
        for name, taken in seconds.items()
    ]
    header = ["command", "seconds", *(f"over {each}" for each in others)]
    print_table("The first run after an install", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--checked", type=int, default=200, help="steps to compare with the slow formula")
    parser.add_argument("--against", type=lambda path: Path(path).resolve())
    given = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as name:
        any_step(Path(name), 3 * given.rounds, min(given.checked, STEPS))
        first_runs(Path(name), given.rounds, given.against)


if __name__ == "__main__":
    main()
