"""A basket's prices from its members'. The rows are the same in whatever order and pieces the members arrive."""

from __future__ import annotations

from collections import Counter
from typing import Any

import msgspec
import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import DAY, format_duration
from regime_stream.dynamics import Floats
from regime_stream.timing.bars import NO_TIME
from regime_stream.timing.clock import Times
from regime_stream.tracking.basket_spec import Basket
from regime_stream.tracking.baskets.members import Member
from regime_stream.tracking.settings import TrackerSettings

FIRST_PRICE = 100.0
_MOST_CELLS = 2**22  # rows times members, mixed at once


class Holdings(msgspec.Struct, array_like=True):
    """The units of each member that a basket held at its last row, and their prices then."""

    time: int = NO_TIME
    units: list[float] = []
    prices: list[float] = []


class BasketMaker:
    """A portfolio that is put back to its weights at each day's last prices.

    It has a row at every time at which a member has a price, once all have had one.

    Attributes:
        stood: for each member, the rows at which it had no price of its own.
        traded: the share of the basket that was bought or sold before each row of the last `release`.
        refusal, warning: why its members' times can't be compared, or may not be comparable.
    """

    def __init__(self, basket: Basket, settings: TrackerSettings) -> None:
        self.basket = basket
        self.members = {name: Member(name, settings) for name in basket.members}
        self.holdings = Holdings()
        self.stood: Counter[str] = Counter()
        self.traded = np.empty(0)
        self.refusal = self.warning = ""

    @property
    def absent(self) -> list[str]:
        """The members that have never had a price."""
        return [name for name, member in self.members.items() if member.reached == NO_TIME]

    def release(self, until: int = NO_TIME) -> Ticks | None:
        """The rows that every member has reached. Up to `until`, one that hasn't stands at its last price."""
        if not self.holdings.units and not self.absent:
            self._compare_times()
        until = max(until, min(member.reached for member in self.members.values()))
        if until <= self.holdings.time:
            return None
        waiting = [member.waiting(until) for member in self.members.values()]
        times = np.unique(np.concatenate([columns[0] for columns in waiting]))
        times, size = times[times > self.holdings.time], max(_MOST_CELLS // len(waiting), 1)
        times = times[:0] if self.refusal else times
        parts = [self._mix(times[start : start + size], waiting) for start in range(0, len(times), size)]
        for member, columns in zip(self.members.values(), waiting, strict=True):
            member.done_with(columns[1])
        if not any(len(part[0]) for part in parts):
            return None
        times, values, self.traded = map(np.concatenate, zip(*parts, strict=True))
        return self._like_its_members(times, values)

    @property
    def _timed(self) -> bool:
        return all(member.queue.timed for member in self.members.values())

    @property
    def dated(self) -> bool:
        """Whether its rows are stamped with bare dates, though not all its members' are."""
        return all(
            member.state.dated and member.state.timing.length == DAY for member in self.members.values()
        )

    def _compare_times(self) -> None:
        """Before the first row. Days that begin at different hours are paired by their dates."""
        timings = {name: member.state.timing for name, member in self.members.items()}
        kinds = {
            name: (stamps, length, length == DAY and (zone or self.members[name].state.first_time % DAY))
            for name, (stamps, length, zone) in timings.items()
        }
        if self.dated or len(set(kinds.values())) == 1:
            return
        if all(member.has_dates for member in self.members.values()):
            for member in self.members.values():
                member.go_by_dates()
        elif unsure := [name for name, timing in timings.items() if timing.length and not timing.stamps]:
            name = max(unsure, key=lambda name: timings[name].length or 0)
            advice = "say which with --stamps start or --stamps end"
            intraday = any(length < DAY if length else stamps for stamps, length, _ in timings.values())
            if intraday and self.members[name].has_dates:
                self.refusal = (
                    f"{name} has daily rows and others have intraday ones, so its close would count before the day "
                    f"began. Its dates are starts or ends; {advice}"
                )
            else:
                self.warning = (
                    f"its members' rows differ in length or hour, and nothing says which end of its "
                    f"{format_duration(timings[name].length or 0)} a time of {name} is. If it is the start, the "
                    f"basket takes that price too early; {advice}"
                )

    def _like_its_members(self, times: Times, values: Floats) -> Ticks:
        if self.dated:
            return Ticks(self.basket.name, times, values, length=DAY)
        stamps, lengths, zones = map(set, zip(*(m.state.timing for m in self.members.values()), strict=True))
        zone = zones.pop() if len(zones) == 1 else None
        if len(stamps) == len(lengths) == 1:
            stamp, length = stamps.pop(), lengths.pop()
        else:
            stamp, length = None if None in stamps else "end", None
        times = times - length if stamp == "start" and length else times
        return Ticks(
            self.basket.name, times, values, timed=self._timed, stamps=stamp, length=length, zone=zone
        )

    def _mix(self, times: Times, waiting: list[list[Any]]) -> tuple[Times, Floats, Floats]:
        log_prices, fresh = np.empty((len(times), len(waiting))), np.empty((len(times), len(waiting)), bool)
        after_spike = np.zeros(len(times), bool)
        for place, member in enumerate(self.members.values()):
            own_times, own_prices, undoes = waiting[place]
            count = np.searchsorted(own_times, times, "right")
            fresh[:, place] = np.append(NO_TIME, own_times)[count] == times
            log_prices[:, place] = np.append(member.state.standing, own_prices)[count]
            after_spike |= fresh[:, place] & np.append(False, undoes)[count]
        complete = ~np.isnan(log_prices).any(axis=1)
        if not complete.any():
            return times[:0], np.empty(0), np.empty(0)
        self.stood += dict(zip(self.members, (~fresh[complete]).sum(axis=0).tolist(), strict=True))
        prices = np.exp(log_prices[complete].clip(-300, 300))
        return times[complete], *self._worth(times[complete], prices, after_spike[complete])

    def _worth(self, times: Times, prices: Floats, after_spike: np.ndarray) -> tuple[Floats, Floats]:
        weights, values, traded = np.array(self.basket.weights), np.empty(len(times)), np.zeros(len(times))
        held, day = self.holdings, DAY if self._timed else 1
        time, units, last = held.time, np.array(held.units), np.array(held.prices)
        if not len(units):
            time, units, last = int(times[0]), weights * FIRST_PRICE / prices[0], prices[0]
        starts = [0, *(np.flatnonzero(np.diff(times // day)) + 1).tolist()]
        for start, stop in zip(starts, [*starts[1:], len(times)], strict=True):
            # To trade at a spike's price would turn it into a lasting gain.
            if times[start] // day != time // day and not after_spike[start]:
                money = units * last
                units, traded[start] = (
                    weights * money.sum() / last,
                    np.abs(money / money.sum() - weights).sum(),
                )
            values[start:stop] = (prices[start:stop] * units).sum(axis=1)
            time, last = int(times[stop - 1]), prices[stop - 1]
        self.holdings = Holdings(time, units.tolist(), last.tolist())
        return values, traded
