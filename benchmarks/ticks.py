"""Ten million ticks from CSV to five-minute posteriors, beside pandas merely loading the same file.

Each contestant is a fresh process, timed from start to exit, so both pay for their imports: ours is
`regime-stream filter FILE --model M --bar 5min --out OUT`, and the peer is `pandas.read_csv` followed by
`pandas.to_datetime`. They take turns, and each one's best wall time counts. "No pyarrow" hides that package from both.
Both run from compiled bytecode, as after `pip install`, and with numba's cache filled.
Memory is the process's peak resident size, and is compared with the same command on a tenth of the ticks.
The files have a time, a price in cents and a size, with a tick every 0.2 s on average. Epochs are the hard case: they
leave pandas no dates to parse, while ours still has to load numba and the compiled filter.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import print_table, verdict

_MODEL = {"generator": [[-300, 300], [600, -600]], "drift": [0.1, -0.2], "sigma": [0.3, 0.9]}
_HIDE_PYARROW = "import sys; sys.modules['pyarrow'] = None; "
_OURS = "from regime_stream.cli import main; main()"
_PEER = "import sys, pandas; pandas.to_datetime(pandas.read_csv(sys.argv[1])['time'], {})"
_SPELLINGS = {"ISO 8601": "format='ISO8601'", "epoch ms": "unit='ms'"}
_WRITE = "import sys; from benchmarks.ticks import write; write(sys.argv[1], int(sys.argv[2]), sys.argv[3])"


def write(path: str, count: int, spelling: str) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    random = np.random.default_rng(4)
    times = 1_700_000_000_000 + np.cumsum(random.integers(0, 400, count))
    table = pa.table(
        {
            "time": times.astype("M8[ms]") if spelling == "ISO 8601" else times,
            "price": np.round(30_000 * np.exp(np.cumsum(random.normal(0, 4e-5, count))), 2),
            "size": random.integers(1, 1000, count),
        }
    )
    csv.write_csv(table, path)


def _run(code: str, *arguments: object) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak megabytes. A child's peak starts at its parent's, so this one stays small."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], stderr=subprocess.PIPE)
    assert process.stderr
    with process.stderr:
        said = process.stderr.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(said)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=2)
    given = parser.parse_args()
    speeds, memories = [], []
    with tempfile.TemporaryDirectory() as name:
        model, long, short = Path(name, "model.json"), Path(name, "long.csv"), Path(name, "short.csv")
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ.setdefault("PYTHONPYCACHEPREFIX", str(Path(name, "bytecode")))
        model.write_text(json.dumps(_MODEL))
        flags = ("--model", model, "--bar", "5min", "--out", Path(name, "out.csv"))
        for spelling, parsing in _SPELLINGS.items():
            _run(_WRITE, long, given.ticks, spelling)
            _run(_WRITE, short, given.ticks // 10, spelling)
            _run(_OURS, "filter", short, *flags)  # fills the caches
            _run(_PEER.format(parsing), short)
            small, large = _run(_OURS, "filter", short, *flags)[2], 0.0
            for setting, prefix in (("pyarrow", ""), ("no pyarrow", _HIDE_PYARROW)):
                turns = [
                    (_run(prefix + _OURS, "filter", long, *flags), _run(prefix + _PEER.format(parsing), long))
                    for _ in range(given.rounds)
                ]
                ours, peer = (min(runs) for runs in zip(*turns, strict=True))
                ratio, large = ours[0] / peer[0], max(large, ours[2])
                times = f"{ours[0]:.2f} s", f"{peer[0]:.2f} s", f"{ours[1] / peer[1]:.2f}", f"{ratio:.2f}"
                speeds.append((f"{spelling}, {setting}", *times, "≤ 1.5", verdict(ratio <= 1.5)))
            met = verdict(large < 500 and large < 1.25 * small)
            memories.append(
                (
                    spelling,
                    f"{large:.0f} MB",
                    f"{small:.0f} MB",
                    f"{large / small:.2f}",
                    "< 500 MB, < 1.25",
                    met,
                )
            )
    title = f"{given.ticks:,} ticks from CSV to five-minute posteriors"
    print_table(title, ("times", "filter", "pandas", "CPU ratio", "ratio", "target", ""), speeds)
    print_table("Peak memory for those ticks", ("times", "all", "a tenth", "ratio", "target", ""), memories)


if __name__ == "__main__":
    main()
