"""What the release e705b5f offered and wrote. `data/` came from running this file with that release installed.

Never record it again with later code: a later release gets a folder of its own.
"""

import asyncio
import inspect
import json
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import regime_stream
from regime_stream import Model, serve
from regime_stream.cli import main

DATA = Path(__file__).parent / "data"

FITS = {
    "daily.json": "daily.csv",
    "ladder.json": "daily.csv --ladder --jumps --states 3",
    "intraday.json": "intraday.csv",
    "bars.json": "ticks.csv --bar 1min",
}
OUTPUTS = {
    "filter-daily.csv": "filter daily.csv --model daily.json --hindsight --out",
    "filter-ladder.csv": "filter daily.csv --model ladder.json --out",
    "filter-weekly.csv": "filter daily.csv --model daily.json --bar 1w --method discrete --out",
    "filter-intraday.csv": "filter intraday.csv --model intraday.json --out",
    "filter-bars.csv": "filter ticks.csv --model bars.json --out",
    "simulated.csv": "simulate --model intraday.json --steps 50 --seed 1 --out",
    "run-intraday.jsonl": "run --source intraday.csv --model intraday.json --bar 2h --sink",
    "backtest": "backtest daily.csv --model daily.json --train 200 --out",
}
# Each saw the first so many ticks, and is then given the rest.
CHECKPOINTS = {
    "given": (1000, "--model bars.json"),
    "learnt": (1000, "--bar 1min --fit-after 100 --refit 99w"),
}


def run(words):
    done = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output


def resume(name, rows, out):
    """Run on the state folder `name` and the first `rows` ticks, in the working folder."""
    lines = Path("ticks.csv").read_text().splitlines(keepends=True)
    Path("grown").mkdir(exist_ok=True)
    Path("grown/ticks.csv").write_text("".join(lines[: rows and rows + 1]))
    run(f"run --source grown/ticks.csv --state-dir {name} {CHECKPOINTS[name][1]} --sink {out}")


def surface():
    """Flags, public names with their arguments, and the public attributes of classes."""
    found = {}
    for name in main.list_commands(None):
        options = [each for each in main.get_command(None, name).params if isinstance(each, click.Option)]
        found[f"regime-stream {name}"] = sorted(flag for each in options for flag in each.opts)
    for name in regime_stream.__all__:
        thing = getattr(regime_stream, name)
        if isinstance(thing, type) and issubclass(thing, Exception):
            found[f"{name} is"] = [base.__name__ for base in thing.__mro__]
            continue
        found[f"{name}()"] = _arguments(thing)
        if isinstance(thing, type):
            found[f"{name}."] = members = [member for member in dir(thing) if not member.startswith("_")]
            methods = [member for member in members if callable(getattr(thing, member))]
            found |= {f"{name}.{method}()": _arguments(getattr(thing, method)) for method in methods}
    schema = json.loads((Path(regime_stream.__file__).parents[1] / "docs/messages.schema.json").read_text())
    return found | {f"message {kind}": _fields(body) for kind, body in schema["$defs"].items()}


def _arguments(function):
    """Positional ones with their places, since a program may rely on those."""
    return [
        f"{place}:{each.name}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.name
        for place, each in enumerate(inspect.signature(function).parameters.values())
    ]


def _fields(body):
    return [
        *body.get("properties", {}),
        *(field for part in body.get("allOf", []) for field in _fields(part)),
    ]


def _write_prices():
    def write(name, times, steps, seed):
        model = Model([[-0.02, 0.02], [0.04, -0.04]], [0, 0], [1, 3])
        prices = 100 * np.exp(np.cumsum(model.simulate(steps, seed).z))
        rows = zip(np.datetime_as_string(times, timezone="UTC"), prices**0.003 * 100, strict=True)
        Path(name).write_text("time,price\n" + "".join(f"{time},{price:.5f}\n" for time, price in rows))

    days = np.busday_offset("2024-01-08", np.arange(300)).astype("datetime64[s]")
    write("daily.csv", days, np.ones(300), 1)
    half_hours = np.timedelta64(1800, "s") * np.arange(30, 43)
    write("intraday.csv", (days[:24, None] + half_hours).ravel(), np.tile([4.0] + [1.0] * 12, 24), 2)
    seconds = np.random.default_rng(3).integers(1, 20, 1500)
    write("ticks.csv", days[0] + np.cumsum(seconds).astype("timedelta64[s]"), seconds / 60, 3)


async def _leave_waiting():
    """A symbol with too few ticks for a fit, in a service that is then stopped."""
    stop = asyncio.Event()

    async def feed():
        yield [{"symbol": "ticks", "time": time, "price": float(price)} for time, price in read_ticks()[:60]]
        stop.set()
        await asyncio.sleep(60)

    await serve(feed(), Path(tempfile.mkdtemp()) / "out.jsonl", bar="1min", state_dir="waiting", stop=stop)


def read_ticks():
    return [line.split(",") for line in (DATA / "ticks.csv").read_text().splitlines()[1:]]


def _record():
    _write_prices()
    for name, words in FITS.items():
        run(f"fit {words} --out {name}")
    for name, words in OUTPUTS.items():
        run(f"{words} {name}")
    Path("backtest/report.html").unlink()
    asyncio.run(_leave_waiting())
    for name, (rows, _) in CHECKPOINTS.items():
        resume(name, rows, "grown/first.jsonl")
        shutil.copytree(name, f"{name}-kept")
        resume(name, None, f"resumed-{name}.jsonl")
        shutil.rmtree(name)
        Path(f"{name}-kept").rename(name)
    shutil.rmtree("grown")
    Path("surface.json").write_text(json.dumps(surface(), indent=0) + "\n")


if __name__ == "__main__":
    with chdir(DATA):
        _record()
