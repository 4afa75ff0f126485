"""Finding the rate at which a broker takes messages, and keeping to it."""

import asyncio
import math
import time
from collections import deque

_MARGIN = 0.9  # of a stated rate, since messages bunch on the way
_CUT = 0.75  # of the rate at which the broker objected
_FIRST_GUESS = 50.0  # when a broker hangs up, its acknowledgements may be lost with the link
_SLOWEST, _UNLIMITED = 1.0, 50_000.0
_FIRST_CAUTION, _MOST_CAUTION = 8.0, 120.0
_CATCH_UP_SECONDS = 0.03
_PAUSE_SECONDS = 1.05
_DEEPENING = 1.25
_PROOF_SECONDS, _PROOF_MESSAGES = 2.0, 500
_SHORTEST_SILENCE, _LONGEST_SILENCE = 2.0, 30.0


class Pace:
    """Messages go out in rounds, each of which is answered before the next begins.

    There is no limit until one is `stated` or the broker objects. The rate then drops below what the broker
    took in the last second. After t seconds of holding messages back it has grown by exp((t / caution)²): slowly
    near the limit, and fast if that has gone. Each further objection triples the caution.
    """

    def __init__(self, stated: float | None = None) -> None:
        self.rate = self._most = self._base = _MARGIN * stated if stated else math.inf
        self.silence = _SHORTEST_SILENCE  # seconds without an answer, after which messages count as dropped
        self._caution = self._held_back = 0.0
        self._paid_until = 0.0  # the time by which the rate has made up for all that was sent
        self._recent: deque[tuple[float, int, int]] = deque()  # the last second's rounds: start, sent, taken
        self._round_trip = 0.0  # the shortest seen
        self._free_depth = 1.0
        self._last_answer = 0.0
        self._proof_start = self._proof_waiting = self._proof_taken = 0.0

    @property
    def is_cut(self) -> bool:
        return self.rate < self._most

    @property
    def depth(self) -> float:
        """How many of one symbol's messages a round may hold.

        With more than one, a later message can overtake one that is turned down. So it is one, unless that
        would hold back a broker that has proved quick or is far away; then it grows round by round.
        """
        if self.rate == math.inf:
            return self._free_depth
        return max(1, math.ceil(self.rate * self._round_trip))

    def sent_lately(self) -> int:
        """In the second up to the last round, or 0 if that was long ago."""
        if not self._recent or time.monotonic() - self._recent[-1][0] > 1 + self.silence:
            return 0
        return sum(sent for _, sent, _ in self._recent)

    async def allowance(self, most: int) -> int:
        """Wait until a round is due, and return how many messages it may hold."""
        if self.rate == math.inf:
            return most
        await asyncio.sleep(self._paid_until - time.monotonic())
        now = time.monotonic()
        self._paid_until = max(self._paid_until, now - max(_CATCH_UP_SECONDS, 1.5 * self._round_trip))
        return max(1, min(most, 1 + int((now - self._paid_until) * self.rate)))

    def note_round(self, start: float, sent: int, taken: int, more_waiting: bool) -> None:
        seconds = time.monotonic() - start
        self._recent.append((start, sent, taken))
        while self._recent[0][0] <= start - 1:
            self._recent.popleft()
        self._paid_until += sent / self.rate
        self._last_answer = start + min(seconds, 1.0)
        if taken < sent:
            return
        self._round_trip = min(self._round_trip or seconds, seconds)
        self.silence = min(max(_SHORTEST_SILENCE, 4 * seconds), _LONGEST_SILENCE)
        if self.is_cut and more_waiting:
            self._speed_up(sent / self.rate)
        elif self.rate == math.inf and (self._free_depth > 1 or self._is_proven(start, seconds, taken)):
            self._free_depth = max(self._free_depth, min(_DEEPENING * self._free_depth, 2 * taken))

    def wait_longer(self) -> None:
        """No answer came at all, and the broker may only be slow."""
        self.silence = min(2 * self.silence, _LONGEST_SILENCE)

    def slow_down(self) -> None:
        """The broker has objected to the last round."""
        taken = sum(taken for _, _, taken in self._recent)
        is_news = not self._caution or self.rate > 4 * self._base
        if self.rate == math.inf:
            self.rate = max(_CUT * taken, _FIRST_GUESS)
        else:
            self.rate = min(max(_CUT * min(max(taken, self.rate / 2), self.rate), _SLOWEST), self._most)
        self._base, self._held_back, self._free_depth = self.rate, 0.0, 1.0
        self._caution = _FIRST_CAUTION if is_news else min(3 * self._caution, _MOST_CAUTION)
        # A limit is counted by the second, and this second's is spent.
        self._paid_until = self._last_answer + _PAUSE_SECONDS

    def _speed_up(self, seconds: float) -> None:
        self._held_back += seconds
        self.rate = self._base * math.exp((self._held_back / self._caution) ** 2)
        if self.rate >= min(self._most, _UNLIMITED):
            self.rate = self._most

    def _is_proven(self, start: float, seconds: float, taken: int) -> bool:
        if start - self._proof_start > _PROOF_SECONDS:
            self._proof_start, self._proof_waiting, self._proof_taken = start, 0.0, 0
        self._proof_waiting += seconds
        self._proof_taken += taken
        return self._proof_taken >= _PROOF_MESSAGES or self._proof_waiting >= _PROOF_SECONDS / 2
