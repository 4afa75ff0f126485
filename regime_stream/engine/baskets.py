"""An engine's baskets: how long a row waits for a silent member, and what is saved meanwhile."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence

import msgspec
import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Item, Message, Reject, Source
from regime_stream.durations import DAY, SECOND
from regime_stream.engine.settings import EngineSettings
from regime_stream.errors import DataError
from regime_stream.timing.bars import NO_TIME
from regime_stream.tracking.basket_spec import Basket
from regime_stream.tracking.baskets.members import MemberState
from regime_stream.tracking.baskets.mixing import BasketMaker, Holdings
from regime_stream.tracking.baskets.whole import whole_basket
from regime_stream.tracking.history import History

# No symbol holds a control character, so a key that begins with this can't be a symbol's.
BASKET_MARK = "\x1f"
_PATIENCE = 60 * SECOND


class _SavedBasket(msgspec.Struct, array_like=True):
    """A maker, apart from its queues."""

    members: dict[str, MemberState]
    holdings: Holdings


class LiveBasket(BasketMaker):
    """A row waits for a silent member as long as the step that led to it, from `grace` up to a day.

    For one that has missed a row already, such as a closed market, it waits only for `grace`.

    Attributes:
        source: of the member that was heard last.
    """

    def __init__(self, basket: Basket, settings: EngineSettings) -> None:
        super().__init__(basket, settings.tracking)
        self.key, self.complained = BASKET_MARK + basket.name, False
        self.source: Source | None = None
        self._tracking, self._grace = settings.tracking, int(settings.grace * SECOND)
        # Each row's time, its arrival, and its longest wait.
        self._pending: deque[tuple[int, int, int]] = deque()
        self._heard: dict[str, int] = {}

    def take(self, name: str, rows: Observation | Ticks, source: Source, now: int) -> None:
        member = self.members[name]
        before = max(self._pending[-1][0] if self._pending else NO_TIME, self.holdings.time, member.reached)
        member.add(rows)
        self.source, self._heard[name] = source, now
        while self._pending and self._pending[0][0] <= self.holdings.time:
            self._pending.popleft()
        if member.reached > before and not source.is_replay:
            self._pending.append((member.reached, now, min(max(member.reached - before, self._grace), DAY)))

    def overdue(self, now: int) -> int:
        """The time of the last row that has waited long enough. A member that is catching up isn't silent."""
        if (
            not self._pending
            or now < self._pending[0][1] + self._grace
            or (self.source and self.source.in_backlog)
        ):
            return NO_TIME
        reached = {name: member.reached for name, member in self.members.items()}
        prompt = min((time for time in reached.values() if time >= self.holdings.time), default=NO_TIME)
        talking = [reached[name] for name, heard in self._heard.items() if now - heard < self._grace]
        until, limit = NO_TIME, min(talking, default=self._pending[-1][0])
        while self._pending:
            time, arrival, wait = self._pending[0]
            if time > limit or now < arrival + (self._grace if time <= prompt else wait):
                break
            until = self._pending.popleft()[0]
        return until

    def holds_back(self, time: int) -> bool:
        """Whether a row at or before this time is still to be released."""
        return any(len(member.waiting(time)[0]) for member in self.members.values())

    def is_stuck(self, now: int) -> bool:
        """Whether it can't start, or some member has had no price for a while since another's first."""
        waited = bool(self._pending) and now >= self._pending[0][1] + _PATIENCE
        return bool(self.refusal or (waited and not self.holdings.units and self.absent))

    def complaint(self) -> Reject:
        absent = ", ".join(self.absent[:10])
        cause = self.refusal or f"it starts once every member has a price; none yet for {absent}"
        return Reject(self.basket.name, "no_member", cause)

    def past(self, candles: Sequence[Ticks | None]) -> Ticks | None:
        """The basket over its members' earlier candles, at prices that its live rows carry on from."""
        if not all(candles):
            return None
        earlier = BasketMaker(self.basket, self._tracking)
        try:
            rows = whole_basket(earlier, filter(None, candles), lambda note: None).ticks
        except DataError:
            return None
        if self.basket.sole_member:
            return rows
        factor = np.dot(self.holdings.units, earlier.holdings.prices) / rows.values[-1]
        return msgspec.structs.replace(rows, values=rows.values * factor)

    def saved(self) -> bytes:
        members = {name: member.saved() for name, member in self.members.items()}
        return msgspec.msgpack.encode(_SavedBasket(members, self.holdings))

    def queues(self) -> Iterator[tuple[str, History]]:
        return ((self.key + BASKET_MARK + name, member.queue) for name, member in self.members.items())

    def restore(self, body: bytes, pages: Mapping[str, Sequence[bytes]]) -> None:
        """New weights apply from the next rebalancing."""
        saved = msgspec.msgpack.decode(body, type=_SavedBasket)
        if tuple(saved.members) != self.basket.members:
            raise DataError(
                f"--basket {self.basket.name}: the checkpoint has it made of {', '.join(list(saved.members)[:10])}; "
                "list those members in that order, or give the new basket another name"
            )
        self.holdings = saved.holdings
        for (key, _), (name, member) in zip(self.queues(), self.members.items(), strict=True):
            member.restore(saved.members[name], pages.get(key, ()))


class LiveBaskets(dict[str, LiveBasket]):
    """All of them, by name. Whoever changes one adds it to `changed`."""

    def __init__(self, settings: EngineSettings) -> None:
        super().__init__({name: LiveBasket(one, settings) for name, one in settings.tracking.baskets.items()})
        self.changed: set[LiveBasket] = set()
        self.source: Source | None = None
        self.holding: dict[str, list[LiveBasket]] = defaultdict(list)  # by member, for those of several
        for live in self.values():
            for name in () if live.basket.sole_member else live.members:
                self.holding[name].append(live)

    def take(self, member: str, rows: Observation | Ticks, now: int) -> None:
        """Rows that a symbol has accepted from the present `source`."""
        for live in self.holding.get(member, ()):
            assert self.source
            live.take(member, rows, self.source, now)
            self.changed.add(live)

    def rescale(self, member: str, factor: float) -> None:
        for live in self.holding.get(member, ()):
            live.members[member].intake.screen.rescale(factor)
            self.changed.add(live)

    def with_copies(self, items: Sequence[Item]) -> list[Item]:
        """Input, then that of each sole member again under its basket's name. No feed may use such a name."""
        kept: list[Item] = [
            Reject(item.symbol, "basket_name", "that is the name of a --basket")
            if item.symbol in self and not isinstance(item, Reject | Message)
            else item
            for item in items
        ]
        for name, live in self.items():
            if member := live.basket.sole_member:
                own = (
                    item for item in items if item.symbol == member and not isinstance(item, Reject | Message)
                )
                kept += [msgspec.structs.replace(item, symbol=name) for item in own]
        return kept
