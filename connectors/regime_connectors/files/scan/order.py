"""The order of each symbol's rows, followed from block to block."""

import numpy as np
from numpy.typing import NDArray

from regime_connectors.files.parse.stamps import DAY, NO_TIME, ParsedTimes, Times, in_zone
from regime_connectors.files.report import RowTally
from regime_connectors.files.scan.rows import Codes, groups_of


class RowOrder:
    """Counts the rows that step forward in time and those that step back."""

    def __init__(self) -> None:
        self.rises, self.falls = RowTally(), RowTally()
        self.shares_times = False
        self._last: dict[int, int] = {}
        self._newest: dict[int, int] = {}

    @property
    def newest_first(self) -> bool:
        return self.falls.count > self.rises.count

    @property
    def misplaced(self) -> RowTally:
        return self.rises if self.newest_first else self.falls

    def follow(self, times: Times, codes: Codes | None, lines: NDArray[np.int64]) -> None:
        if not len(times):
            return
        before = np.empty_like(times)
        for code, rows in groups_of(codes):
            own = times[rows]
            before[rows] = np.concatenate(([self._last.get(code, NO_TIME)], own[:-1]))
            self._last[code] = int(own[-1])
            self._newest[code] = max(self._newest.get(code, NO_TIME), int(own.max()))
        self.rises.add(lines[(times > before) & (before != NO_TIME)])
        self.falls.add(lines[times < before])
        self.shares_times = self.shares_times or bool((times == before).any())

    def late(self, times: Times, codes: Codes | None, *, newest_first: bool) -> NDArray[np.bool_]:
        """Which rows lie behind an earlier row of their symbol. Only the others are then to be followed."""
        late = np.zeros(len(times), bool)
        for code, rows in groups_of(codes) if len(times) else []:
            own = times[rows]
            if newest_first:
                late[rows] = own > np.minimum(np.minimum.accumulate(own), self._last.get(code, own[0]))
            else:
                late[rows] = own < np.maximum(np.maximum.accumulate(own), self._newest.get(code, own[0]))
        return late


class WallClock:
    """Turns wall-clock times into UTC. In the hour that comes twice, the order of the rows tells which is which."""

    def __init__(self, zone: str, *, newest_first: bool, shares_times: bool) -> None:
        self._zone, self._sign, self._shares_times = zone, -1 if newest_first else 1, shares_times
        self._repeated_hours: dict[tuple[int, int], tuple[int, bool]] = {}

    def to_utc(self, stamps: ParsedTimes, codes: Codes | None) -> Times:
        first, second = in_zone(stamps.times, self._zone), in_zone(stamps.times, self._zone, first=False)
        times = np.where(stamps.absolute, stamps.times, first)
        for row in np.flatnonzero((first != second) & ~stamps.absolute):
            time = int(stamps.times[row])
            key = (0 if codes is None else int(codes[row]), time // DAY)
            last, turned = self._repeated_hours.get(key, (time - self._sign, False))
            step = (time - last) * self._sign
            # A tick that is merely a little late doesn't turn the clock back.
            turned = turned or step < -(60 * 10**9) or (step == 0 and not self._shares_times)
            self._repeated_hours[key] = time, turned
            pair = sorted((first[row], second[row]), reverse=self._sign < 0)
            times[row] = pair[turned]
        return times
