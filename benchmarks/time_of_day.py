"""What a profile adds to the cost of filtering.

A simulated stock's one-minute bars go through one two-state model, with its hours and profile and with a `max_gap`
in their place. Times are CPU times, the best of several turns after a warm-up.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

from benchmarks.measure import best_seconds, print_table, verdict
from regime_connectors.records import Observation, Ticks
from regime_stream import Model
from regime_stream.cli import main as command
from regime_stream.timing.synthetic import simulate_timed
from regime_stream.tracking.tracker import SymbolTracker

ROWS, SINGLE_ROWS = 200_000, 20_000
MINUTE = 1 / (365.25 * 1440)
PLAIN = Model([[-150, 150], [300, -300]], [0, 0], [0.2, 0.5], step=MINUTE, max_gap="2h")
PROFILE = {
    "zone": "America/New_York",
    "hours": [f"{day} 09:31 to {day} 16:00" for day in ("Mon", "Tue", "Wed", "Thu", "Fri")],
    "day": (0.7 + 1.5 * np.exp(-abs(np.arange(288) / 12 - 9.5))).tolist(),
}
MODELS = {"without": PLAIN, "with": PLAIN.replace(max_gap=None, profile=PROFILE)}


def arrays(ticks: Ticks, name: str) -> object:
    return SymbolTracker("X", MODELS[name]).extend(ticks).value_at_risk


def singly(observations: list[Observation], name: str) -> None:
    add = SymbolTracker("X", MODELS[name]).add
    for observation in observations:
        add(observation)


def from_file(folder: Path, name: str) -> None:
    words = "filter", folder / "prices.csv", "--model", folder / f"{name}.json", "--out", folder / "out.csv"
    assert CliRunner().invoke(command, list(map(str, words))).exit_code == 0


def row(title: str, work: Callable[[str], object], count: int) -> list[str]:
    seconds = best_seconds({name: partial(work, name) for name in MODELS}, 5, time.process_time)
    ratio = seconds["with"] / seconds["without"]
    costs = (f"{1e9 * value / count:,.0f}" for value in seconds.values())
    return [title, *costs, f"{ratio:.2f} {verdict(ratio <= 1.2)}"]


def main() -> None:
    times, path = simulate_timed(MODELS["with"], ROWS, pd.Timestamp("2021-01-04T14:31Z").value, None, 1)
    ticks = Ticks("X", times, 100 * np.exp(np.cumsum(path.z)), "price")
    observations = list(ticks.select(slice(SINGLE_ROWS)).observations())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = pd.DataFrame({"time": pd.to_datetime(times, utc=True), "close": ticks.values})
        table.to_csv(folder / "prices.csv", index=False)
        for kind, model in MODELS.items():
            model.save(folder / f"{kind}.json")
        rows = [
            row("`filter`, file to file", partial(from_file, folder), ROWS),
            row("arrays, with value at risk", partial(arrays, ticks), ROWS),
            row("one tick at a time", partial(singly, observations), SINGLE_ROWS),
        ]
    print_table("A profile's cost, ns a row", ["work", "without", "with", "ratio (target 1.2)"], rows)


if __name__ == "__main__":
    main()
