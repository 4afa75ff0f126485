"""Samples of format 2: an automatic model, and a checkpoint and a cluster's entry that both hold a doubted price.

`python -m tests.release.format_2` wrote them. Once that format is released, never record them again.
"""

import json
import shutil
import sqlite3
from contextlib import chdir, closing
from pathlib import Path

import pandas as pd

from regime_stream.cluster.partition import Partition
from regime_stream.cluster.stored import StoredSymbols
from regime_stream.engine.reports import Reporter
from regime_stream.engine.settings import EngineSettings
from regime_stream.monitoring.status import Status
from regime_stream.tracking.model_files import ModelFiles
from tests.release.record import run
from tests.support.candles import as_ticks, candles, fit_auto

DATA = Path(__file__).parents[1] / "data" / "format-2"
SEEN, LATER = 100, 2 * 10**18


def resume_service(count, out):
    """Run on the first `count` candles of each symbol, in the working folder."""
    table = pd.read_csv("candles.csv")
    Path("grown").mkdir(exist_ok=True)
    for symbol, own in table.groupby("symbol"):
        own[:count].drop(columns="symbol").to_csv(f"grown/{symbol}.csv", index=False)
    given = "--model model.json --refit 99w --basket MIX=A,B --stamps end --state-dir service"
    run(f"run --source grown/A.csv --source grown/B.csv {given} --sink {out}")


def resume_worker(store, rows):
    """A's state messages for those of its candles, and the store afterwards."""
    stored = StoredSymbols("the sample", store.items())
    partition = Partition(stored, EngineSettings(), ModelFiles("model.json"), Reporter(Status()))
    ticks = as_ticks(pd.read_csv("candles.csv").query("symbol == 'A'")[rows])
    messages = partition.take("A", [json.dumps(ticks).encode()], LATER)
    return [json.loads(m.payload) for m in messages if m.kind == "state"], dict(partition.take_changes())


def _record():
    fit_auto(candles(first="2024-02-01", last="2024-06-01"), Path("model.json"))
    Path("model.csv").unlink()
    own = {name: candles(seed=seed, first="2024-06-03", last="2024-06-12") for seed, name in enumerate("AB")}
    own["A"].loc[SEEN - 1, ["high", "close"]] *= 1.3
    table = pd.concat(rows[: SEEN + 4].assign(symbol=name) for name, rows in own.items())
    table.round(5).to_csv("candles.csv", index=False)

    resume_service(SEEN, "grown/first.jsonl")
    shutil.copytree("service", "kept")
    resume_service(None, "resumed.jsonl")
    for folder in ("service", "grown"):
        shutil.rmtree(folder)
    Path("kept").rename("service")
    Path("service/lock").unlink()
    with closing(sqlite3.connect("service/checkpoint.sqlite")) as checkpoint:
        checkpoint.execute("VACUUM")
    Path("cluster.bin").write_bytes(resume_worker({}, slice(SEEN))[1][b"A"])


if __name__ == "__main__":
    shutil.rmtree(DATA, ignore_errors=True)
    DATA.mkdir()
    with chdir(DATA):
        _record()
