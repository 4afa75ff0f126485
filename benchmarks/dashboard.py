"""What the dashboard costs the service, with a thousand symbols and five pages open.

Two services run with checkpoints against one Mosquitto, one without --http and one with it. They take turns at
bursts of 10,000 single ticks spread over 1,000 symbols, sent as in benchmarks.service. The five pages are
real, in Chromium, each showing the table and one symbol's charts.

The service is one thread that a burst keeps busy, so its throughput is messages over its CPU time, and that is
held to the target. The rate by the wall clock is given too, but on a small machine it also shows the five
pages taking cores from the service. Each figure is the median of the rounds.

The last row is how busy one page's main thread is during the bursts.
"""

import contextlib
import json
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.measure import print_table, verdict
from benchmarks.service import MODEL, Load, contestant
from tests.support.brokers import Mosquitto
from tests.support.browser import chromium, visit
from tests.support.programs import free_port

SYMBOLS = 1000
PAGES = 5
BURST = 10_000
ROUNDS = 7
TARGET = 0.15


def ticks(load: Load, count: int) -> list[bytes]:
    return [load.ticks(f"S{n % SYMBOLS}") for n in range(count)]


def rates(load: Load, process: psutil.Process) -> tuple[float, float]:
    """Messages a second of the service's CPU time, and of the wall clock."""
    packets = ticks(load, BURST)
    before = sum(process.cpu_times()[:2])
    seconds = load.burst(packets, BURST)
    return BURST / (sum(process.cpu_times()[:2]) - before), BURST / seconds


def main() -> None:
    port = free_port()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "model.json").write_text(json.dumps(MODEL))
        broker = stack.enter_context(Mosquitto(folder))
        plain = stack.enter_context(contestant(broker.port, folder, "plain"))
        shown = stack.enter_context(contestant(broker.port, folder, "shown", "--http", str(port)))
        for load, _ in (plain, shown):
            # So that the charts have a path to fetch and draw.
            load.burst(
                [load.ticks(f"S{n}", 1001 if n < PAGES else 2) for n in range(SYMBOLS)], SYMBOLS + PAGES * 999
            )
        browser = stack.enter_context(chromium())
        addresses = [f"http://127.0.0.1:{port}/#symbol=S{n}" for n in range(PAGES)]
        pages = [stack.enter_context(visit(browser, address)).page for address in addresses]
        for page in pages:
            page.wait_for_selector("#chart:not(.loading) .chart-legend")
        profiler = pages[0].context.new_cdp_session(pages[0])
        profiler.send("Performance.enable", {"timeDomain": "threadTicks"})

        def page_seconds() -> float:
            metrics = profiler.send("Performance.getMetrics")["metrics"]
            return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

        without, with_pages, busy = [], [], []
        for _ in range(ROUNDS):
            without.append(rates(*plain))
            worked, start = page_seconds(), time.perf_counter()
            with_pages.append(rates(*shown))
            busy.append((page_seconds() - worked) / (time.perf_counter() - start))
        if any(page.text_content("#connection") != "Live" for page in pages):
            raise RuntimeError("a page was cut off, so the figures would flatter the dashboard")

    rows = []
    for index, measure in enumerate(("messages a CPU second", "messages a second by the wall clock")):
        alone, watched = (statistics.median(pair[index] for pair in side) for side in (without, with_pages))
        cost = 1 - watched / alone
        judgement = (f"under {TARGET:.0%}", verdict(cost < TARGET)) if index == 0 else ("", "")
        rows.append((measure, f"{alone:,.0f}", f"{watched:,.0f}", f"{cost:.1%}", *judgement))
    rows.append(("a page's main thread is busy", "", f"{statistics.median(busy):.0%}", "", "", ""))
    print_table(
        f"The dashboard, with {SYMBOLS:,} symbols",
        ["measure", "without --http", f"{PAGES} pages open", "cost", "target", ""],
        rows,
    )


if __name__ == "__main__":
    main()
