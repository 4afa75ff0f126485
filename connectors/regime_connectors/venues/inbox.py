"""A venue's trades between the socket and the service: checked, without repeats, and bounded in number."""

import asyncio
import logging
import math
import time
from collections import deque

from regime_connectors.decoding import tick_from_mapping
from regime_connectors.records import Observation
from regime_connectors.streams import Link, Reject
from regime_connectors.venues.address import VenueAddress
from regime_connectors.venues.repeats import NumberedTrades, UnnumberedTrades
from regime_connectors.venues.venue import MINUTE, Earlier, Event, Latest, Notice, Refused

log = logging.getLogger(__name__)

CAPACITY = 200_000
_LARGEST_BATCH = 5000


class NoSymbolsLeft(Exception):
    """The venue has refused every symbol."""


class TradeInbox:
    """A venue drops a client that stops reading, so when this is full the oldest trade goes instead."""

    def __init__(self, address: VenueAddress, link: Link) -> None:
        self._address, self._link = address, link
        self.symbols = address.symbols
        kind = NumberedTrades if address.venue.numbers_trades else UnnumberedTrades
        self._trades: dict[str, NumberedTrades | UnnumberedTrades] = {s: kind() for s in self.symbols}
        self._waiting: deque[Observation | Reject] = deque(maxlen=CAPACITY)
        self.ready = asyncio.Event()

    def take(self, event: Event) -> None:
        match event:
            case Observation():
                self._trade(event)
            case Earlier(trade):
                self._trade(trade, wanted=self.has_traded(trade.symbol))
            case Latest(symbol, latest) if trades := self._trades.get(symbol):
                self._report_gap(symbol, trades.announce(latest))
            case Refused(symbol, reason) if symbol in self._trades:
                self._refuse(symbol, reason)
            case Notice(text):
                log.warning("%s: %s", self._address, text)

    def unreadable(self, error: Exception) -> None:
        self._put(
            Reject("", "malformed", f"{self._address.venue.name} sent a frame we can't read: {error!r:.200}")
        )

    def has_traded(self, symbol: str) -> bool:
        return symbol in self._trades and self._trades[symbol].started

    def drain(self) -> list[Observation | Reject]:
        items = [self._waiting.popleft() for _ in range(min(len(self._waiting), _LARGEST_BATCH))]
        if not self._waiting:
            self.ready.clear()
        return items

    def discard(self) -> None:
        self._link.dropped += len(self._waiting)
        self._waiting.clear()

    def _trade(self, trade: Observation, wanted: bool = True) -> None:
        if (trades := self._trades.get(trade.symbol)) is None:
            return
        # A time from the future would make every later trade look old, so the service alone judges it.
        if 0 < trade.time < time.time_ns() + MINUTE:
            if not trades.is_new(trade):
                self._put(Reject(trade.symbol, "repeat", "the venue sent it again, or after a later one"))
                return
            self._report_gap(trade.symbol, trades.accept(trade))
            if 0 < trade.value < math.inf:
                if wanted:
                    self._put(trade)
                return
        self._put(
            tick_from_mapping(
                {"symbol": trade.symbol, "time": trade.time, "price": trade.value, "id": trade.id}
            )
        )

    def _put(self, item: Observation | Reject) -> None:
        if len(self._waiting) == self._waiting.maxlen:
            self._link.dropped += 1
        self._waiting.append(item)
        self.ready.set()

    def _report_gap(self, symbol: str, missed: int) -> None:
        if missed:
            detail = f"{missed:,} of {self._address.venue.name}'s trades never reached us"
            self._put(Reject(symbol, "gap", detail))

    def _refuse(self, symbol: str, reason: str) -> None:
        del self._trades[symbol]
        self.symbols = tuple(self._trades)
        detail = f"{self._address.venue.name} won't serve {symbol}: {reason}"
        if not self.symbols:
            raise NoSymbolsLeft(detail)
        log.error("%s; going on without it", detail)
        self._put(Reject(symbol, "unknown_symbol", detail))
