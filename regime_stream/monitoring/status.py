"""The counters that a service keeps about itself. It changes them in place; a scrape reads them."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from regime_connectors.streams import Link

LATENCY_BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)


class Latency:
    """A histogram of seconds without prometheus-client's locks, as it is written for every message."""

    def __init__(self) -> None:
        self.counts = [0] * (len(LATENCY_BOUNDS) + 1)
        self.total = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self.total += seconds


@dataclass
class Status:
    """Causes and names become metric labels: take them from a fixed set, and keep secrets out of them."""

    ticks: int = 0
    messages: int = 0
    rejects: Counter[str] = field(default_factory=Counter)
    findings: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    links: dict[str, Link] = field(default_factory=dict)
    queues: dict[str, Callable[[], int]] = field(default_factory=dict)
    latency: Latency = field(default_factory=Latency)

    def down(self) -> list[str]:
        """Each link that is down or stalled, as "source NAME" or "sink NAME"."""
        return [f"{link.role} {name}" for name, link in self.links.items() if not link.is_healthy]

    def why_down(self) -> dict[str, str]:
        """The cause for each of those, where one is known."""
        unhealthy = [(name, link) for name, link in self.links.items() if not link.is_healthy]
        return {f"{link.role} {name}": cause for name, link in unhealthy if (cause := link.diagnosis())}
