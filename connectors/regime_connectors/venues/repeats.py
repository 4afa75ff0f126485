"""Telling a symbol's new trades from repeats, and noticing those that never came.

`accept` and `announce` return how many more trades are now known to be lost.
"""

from regime_connectors.records import Observation

_REMEMBERED = 10_000


class NumberedTrades:
    """For ids that rise by one."""

    def __init__(self) -> None:
        self.started = False
        self._id = self._time = 0
        self._accounted = 0  # every id up to this one has been seen or reported as lost
        self._announced = 0

    def is_new(self, trade: Observation) -> bool:
        # A repeat can't be later than the newest trade: then the venue has begun to count afresh.
        return _number(trade) > self._id or trade.time > self._time

    def accept(self, trade: Observation) -> int:
        number = _number(trade)
        if not self.started or number <= self._id:
            self._accounted = self._announced = number
        lost = self._account_for(number - 1)
        self._accounted = max(self._accounted, number)
        self.started, self._id, self._time = True, number, max(self._time, trade.time)
        return lost

    def announce(self, latest: int) -> int:
        """A heartbeat can overtake the trade that it names, so that trade has until the next one to come."""
        if not self.started:
            return 0
        overdue, self._announced = self._announced, latest
        return self._account_for(overdue)

    def _account_for(self, last: int) -> int:
        lost = max(last - self._accounted, 0)
        self._accounted += lost
        return lost


class UnnumberedTrades:
    """For ids in no order, where gaps can't be seen. A trade reported after a later one is old news."""

    def __init__(self) -> None:
        self.started = False
        self._time = 0
        self._ids: set[int | str | None] = set()  # of the trades at that very time

    def is_new(self, trade: Observation) -> bool:
        return trade.time > self._time or (trade.time == self._time and trade.id not in self._ids)

    def accept(self, trade: Observation) -> int:
        if trade.time > self._time or len(self._ids) >= _REMEMBERED:
            self._ids.clear()
        self._ids.add(trade.id)
        self.started, self._time = True, trade.time
        return 0

    def announce(self, latest: int) -> int:
        return 0


def _number(trade: Observation) -> int:
    assert isinstance(trade.id, int)
    return trade.id
