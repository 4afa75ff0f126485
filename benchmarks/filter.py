"""The exact filter beside other libraries' forward passes.

A million simulated daily returns, on one core, the best of several turns after a warm-up that compiles code and
builds tables. Every side computes the densities and the log-likelihood; ours also keeps each step's probabilities
and log density. The peers' likelihoods are first checked against our `discrete` method.
"""

import os
import subprocess
import sys
import time
import tracemalloc
from functools import partial

# Before numpy and JAX size their thread pools.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np

from benchmarks import peers
from benchmarks.measure import best_seconds, print_table, verdict
from regime_stream import Model, RegimeFilter
from regime_stream.dynamics import Floats

RETURNS = 1_000_000
DAY = 1 / 252

timed = partial(best_seconds, clock=time.process_time)

FIRST_ANSWER = """
import time
start = time.perf_counter()
from regime_stream import Model, RegimeFilter
imported = time.perf_counter()
RegimeFilter(Model.from_dict({model})).update(0.01, 1 / 252)
print(imported - start, time.perf_counter() - imported)
"""


def market(states: int) -> Model:
    """Volatilities from 10% to 45% a year, and about five switches a year to any other state."""
    rates = (
        np.random.default_rng(states).uniform(2, 8, (states, states)) * (1 - np.eye(states)) / (states - 1)
    )
    return Model(
        rates - np.diag(rates.sum(axis=1)), np.linspace(0.2, -0.3, states), np.geomspace(0.1, 0.45, states)
    )


def likelihood(model: Model, z: Floats, dt: Floats | float, method: str = "exact") -> float:
    return RegimeFilter(model, method).run(z, dt).log_density.sum()


def batch_rows(states: int) -> tuple[list[object], list[object]]:
    model = market(states)
    z = model.simulate(np.full(RETURNS, DAY), seed=1).z
    passes = {
        "hmmlearn": peers.hmmlearn_pass(model, z, DAY),
        "statsmodels": peers.statsmodels_pass(model, z, DAY),
        "dynamax": peers.dynamax_pass(model, z, DAY),
    }
    expected = likelihood(model, z, DAY, "discrete")
    for forward in passes.values():
        np.testing.assert_allclose(forward(), expected, rtol=1e-9)
    seconds = timed({"statsmodels": passes.pop("statsmodels")}, rounds=1)

    steps = DAY * 10 ** np.random.default_rng(2).uniform(-3, 0, RETURNS)
    ours = {"fixed": partial(likelihood, model, z, DAY)}
    limit = {2: 3, 5: 10}.get(states)
    if limit:
        ours["uneven"] = partial(likelihood, model, model.simulate(steps, seed=2).z, steps)
    seconds |= timed(passes | ours)

    ns = {name: f"{1e9 * value / RETURNS:.0f}" for name, value in seconds.items()}
    fastest = min(seconds[name] for name in ("hmmlearn", "statsmodels", "dynamax"))
    lead, over_hmmlearn = fastest / seconds["fixed"], seconds["hmmlearn"] / seconds["fixed"]
    fixed: list[object] = [states, *(ns[name] for name in ("fixed", "hmmlearn", "statsmodels", "dynamax"))]
    fixed += [f"{lead:.1f} {verdict(lead >= 2)}", f"{over_hmmlearn:.1f}"]
    if states == 2:
        fixed[-1] = f"{fixed[-1]} {verdict(over_hmmlearn >= 3)}"
    if not limit:
        return fixed, []
    cost = seconds["uneven"] / fastest
    return fixed, [states, ns["uneven"], f"{cost:.2f}", f"at most {limit}: {verdict(cost <= limit)}"]


def update_row(states: int) -> list[object]:
    model = market(states)
    z = model.simulate(np.full(50_000, DAY), seed=3).z.tolist()
    live = RegimeFilter(model)

    def updates() -> None:
        for value in z:
            live.update(value, DAY)

    def updates_read() -> None:
        for value in z:
            _ = live.update(value, DAY).probabilities

    seconds = timed({"ours": updates, "read": updates_read, "numpy": peers.numpy_steps(model, z, DAY)})
    share = seconds["ours"] / seconds["numpy"]
    return [
        states,
        *(f"{1e9 * value / len(z):.0f}" for value in seconds.values()),
        f"{share:.2f} {verdict(share <= 0.25)}",
    ]


def other_rows() -> list[list[object]]:
    model = market(5)
    script = FIRST_ANSWER.format(model=model.to_dict())
    runs = [subprocess.check_output([sys.executable, "-c", script], text=True).split() for _ in range(3)]
    imports, first = min((float(a), float(b)) for a, b in runs)

    z = model.simulate(np.full(10 * RETURNS, DAY), seed=4).z
    seconds = timed(
        {"one": partial(likelihood, model, z[:RETURNS], DAY), "ten": partial(likelihood, model, z, DAY)}
    )
    growth = seconds["ten"] / seconds["one"]

    live, values = RegimeFilter(model), z[:RETURNS].tolist()
    live.update(0.0, DAY)
    tracemalloc.start()
    for value in values:
        live.update(value, DAY)
    held = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [
        [
            "first answer, new process and model",
            f"{first:.2f} s, after {imports:.2f} s of imports",
            f"under 1 s: {verdict(first < 1)}",
        ],
        ["ten times the returns", f"{growth:.1f} times the time", f"about 10: {verdict(growth < 13)}"],
        [
            "peak memory added by a million `update` calls",
            f"{held / 1024:.0f} KB",
            f"flat: {verdict(held < 2**20)}",
        ],
    ]


def main() -> None:
    fixed, uneven = zip(*map(batch_rows, (2, 5, 11)), strict=True)
    header = ["states", "exact", "hmmlearn", "statsmodels", "dynamax", "lead over the fastest (target 2)"]
    print_table("Fixed dt, ns a return", [*header, "over hmmlearn (target 3 for two states)"], fixed)
    header = ["states", "ns a return", "over the fastest peer's fixed step", "target"]
    print_table("A different dt each step, over three decades", header, filter(None, uneven))
    header = ["states", "`update`", "and reading `.probabilities`", "plain numpy step", "share (target 0.25)"]
    print_table("One return from Python, ns", header, map(update_row, (2, 5, 11)))
    print_table("Start-up and growth, five states", ["work", "measured", "target"], other_rows())


if __name__ == "__main__":
    main()
