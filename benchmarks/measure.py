"""Timing and reporting that every benchmark shares."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence


def best_seconds(
    contestants: Mapping[str, Callable[[], object]],
    rounds: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """Each one's best time after a warm-up. They take turns, so a noisy spell hurts all alike."""
    best = dict.fromkeys(contestants, float("inf"))
    for work in contestants.values():
        work()
    for _ in range(rounds):
        for name, work in contestants.items():
            start = clock()
            work()
            best[name] = min(best[name], clock() - start)
    return best


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
