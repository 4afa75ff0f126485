"""Waits between attempts, for everything that reconnects or retries."""

import asyncio
import random


class Backoff:
    """Waits that double from `first` up to `longest` seconds.

    Each is drawn from the upper half of its range, so clients that were cut off together
    don't all come back together, and none comes back at once.
    """

    def __init__(self, first: float = 0.5, longest: float = 30.0) -> None:
        self._first = self._ceiling = min(first, longest)
        self._longest = longest

    def next_delay(self, at_least: float = 0.0) -> float:
        """Seconds to wait after one more failure. `at_least` is a wait that the other side asked for."""
        ceiling, self._ceiling = self._ceiling, min(2 * self._ceiling, self._longest)
        jitter = random.uniform(0, ceiling / 2)
        return max(ceiling / 2, at_least) + jitter

    async def wait(self, at_least: float = 0.0) -> None:
        await asyncio.sleep(self.next_delay(at_least))

    def reset(self) -> None:
        """Start again from the shortest wait, once a link has proved sound."""
        self._ceiling = self._first
