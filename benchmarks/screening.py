"""What screening costs the service, and what it finds in real daily prices.

- Cost: tick messages are decoded, taken by the engine and encoded, with the screen and with rows passed straight
  to their bars. A broker's work would come on top of both. Times are CPU times, the best of several turns.
- Faults: each is put at seeded random rows of a series, which is then fitted again with two states.

It uses the S&P 500 and the Nasdaq from `arch`, or the files named: `python -m benchmarks.screening a.csv b.csv`.
"""

import json
import sys
import time
import warnings
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from arch.data import nasdaq, sp500
from msgspec.structs import replace

from benchmarks.measure import best_seconds, print_table, verdict
from regime_connectors.decoding import decode_ticks
from regime_connectors.files import Reader
from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Source
from regime_stream.engine.engine import Engine
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.monitoring.status import Status
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.screen import Screen
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.whole import screened
from tests.support.services import MODEL, price_ticks

TICKS, PLACES, FEED = 30_000, 5, Source("feed")
FAULTS = {"× 10": (10, False), "× 0.1": (0.1, False), "2-for-1": (2, True), "4-for-1": (4, True)}


def unscreened_add(screen: Screen, row: Observation) -> Any:
    return screen.bars.add(row.time, row.value, row.kind, row.high or np.nan, row.low or np.nan, False)


def unscreened_extend(screen: Screen, ticks: Ticks) -> Any:
    bars, refused = screen.bars.extend(ticks)
    return [bars], refused


def serve(payloads: list[bytes], bar: str | None, screens: bool) -> None:
    with ExitStack() as patches:
        if not screens:
            patches.enter_context(patch.multiple(Screen, add=unscreened_add, extend=unscreened_extend))
        engine = Engine(Roster(EngineSettings(tracking=TrackerSettings(bar=bar)), MODEL), Reporter(Status()))
        for payload in payloads:
            engine.take(decode_ticks("X", payload), FEED, 2 * 10**18)
            engine.drain()


def cost(title: str, each: int, bar: str | None) -> list[str]:
    ticks = price_ticks(TICKS)
    payloads = [
        json.dumps(ticks[n : n + each] if each > 1 else ticks[n]).encode() for n in range(0, TICKS, each)
    ]
    turns = {name: partial(serve, payloads, bar, name == "with") for name in ("without", "with")}
    seconds = best_seconds(turns, 15, time.process_time)
    lost = 1 - seconds["without"] / seconds["with"]
    return [
        title,
        *(f"{1e9 * own / TICKS:,.0f}" for own in seconds.values()),
        f"{lost:.1%} {verdict(lost <= 0.1)}",
    ]


def with_fault(ticks: Ticks, row: int, factor: float, is_split: bool) -> Ticks:
    scale = np.ones(len(ticks.times))
    scale[0 if is_split else row : row + (not is_split)] = factor
    names = ("values", "highs", "lows") if is_split and ticks.highs is not None else ("values",)
    return replace(ticks, **{name: getattr(ticks, name) * scale for name in names})


def faults(name: str, ticks: Ticks) -> list[str]:
    rng, policy = np.random.default_rng(0), FitPolicy()
    sigma, worst = policy.fit(ticks).model.sigma, []
    for fault in FAULTS.values():
        wrong = (with_fault(ticks, row, *fault) for row in rng.integers(1, len(ticks.times), PLACES))
        worst.append(max(np.abs(policy.fit(each).model.sigma / sigma - 1).max() for each in wrong))
    flagged = len(screened(ticks, policy.tracking).findings)
    return [
        name,
        f"{flagged} of {len(ticks.times):,}",
        *(f"{own:.1%} {verdict(own <= 0.1)}" for own in worst),
    ]


def main() -> None:
    warnings.simplefilter("ignore")
    costs = (
        cost("single ticks", 1, None),
        cost("arrays of 500", 500, None),
        cost("the same, into bars", 500, "5h"),
    )
    print_table("Nanoseconds a tick", ["messages", "without", "with", "rate lost"], costs)
    given = {path: path for path in sys.argv[1:]} or {"S&P 500": sp500.load(), "Nasdaq": nasdaq.load()}
    rows = (faults(name, ticks) for name, data in given.items() for ticks in Reader(data).series().values())
    print_table("The largest change in a fitted volatility", ["series", "flagged when clean", *FAULTS], rows)


if __name__ == "__main__":
    main()
