"""A venue as a source of the service."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Sequence

from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.records import Ticks
from regime_connectors.streams import Batch, Source
from regime_connectors.venues.address import parse_address
from regime_connectors.venues.candles import recent_candles
from regime_connectors.venues.connection import VenueConnection, VenueWaits
from regime_connectors.venues.inbox import NoSymbolsLeft, TradeInbox
from regime_connectors.venues.rest import Rest
from regime_connectors.venues.splits import SplitWatch
from regime_connectors.venues.venue import Interrupted, Refused, UnknownSymbol

log = logging.getLogger(__name__)

_USUAL_WAITS = VenueWaits()


class VenueSource(Source):
    """One venue's live trades, and its candles as history."""

    can_wait = False

    def __init__(self, address: str, waits: VenueWaits = _USUAL_WAITS) -> None:
        self._address = parse_address(address)
        super().__init__(str(self._address))
        self._venue, self._waits = self._address.venue, waits
        self.symbols = self._address.symbols
        self._inbox = TradeInbox(self._address, self.link)
        rest = self._address.rest
        self._rest = Rest(self._venue, rest) if rest else None
        watched = self._venue.has_splits
        self._splits = SplitWatch(self._venue, self._rest.get) if self._rest and watched else None

    async def batches(self) -> AsyncGenerator[Sequence[Batch], None]:
        # The socket is read by a task of its own, so that pings are answered while the service is busy.
        reading = asyncio.create_task(self._read())
        reading.add_done_callback(lambda _: self._inbox.ready.set())
        try:
            while True:
                if items := self._inbox.drain():
                    yield [Batch(await self._splits.marked(items) if self._splits else items)]
                elif reading.done():
                    raise reading.result()
                else:
                    await self._inbox.ready.wait()
        finally:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)

    async def history(self, symbol: str, bar: int | None, span: int = 0) -> Ticks | None:
        if symbol not in self._inbox.symbols:
            return None
        if not self._rest:
            log.info("%s: no candles for %s, since the address sets url= without rest=", self.name, symbol)
            return None
        live = self._splits.price_of(symbol) if self._splits else None
        try:
            candles = await recent_candles(self._venue, self._rest.get, symbol, bar, span, live)
        except ConnectorError as error:
            log.warning("%s: no candles for %s: %s", self.name, symbol, error)
            return None
        return candles if len(candles.times) else None

    async def close(self) -> None:
        self._inbox.discard()
        if self._rest:
            await self._rest.close()

    async def _read(self) -> Exception:
        """Runs until it has a reason to give up, and returns that."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(
                    VenueConnection(self._address, self._inbox, self.link, self._waits).stay_connected()
                )
                if not self._venue.refuses_symbols:
                    tasks.create_task(self._look_into_silent_symbols())
        except ExceptionGroup as failures:
            failure = failures.exceptions[0]
        return InputError(str(failure)) if isinstance(failure, NoSymbolsLeft) else failure

    async def _look_into_silent_symbols(self) -> None:
        """For venues that accept any symbol, and then send nothing for one that they don't know."""
        for symbol in self._inbox.symbols:
            if not self._rest or self._inbox.has_traded(symbol):
                continue
            try:
                await self._venue.check_symbol(self._rest.get, symbol)
            except UnknownSymbol as error:
                self._inbox.take(Refused(symbol, str(error)))
            except (ConnectorError, Interrupted) as error:
                log.warning("%s: can't check the symbols: %s", self.name, error)
                break
        await asyncio.sleep(self._waits.never_traded)
        if silent := [symbol for symbol in self._inbox.symbols if not self._inbox.has_traded(symbol)]:
            log.warning(
                "%s: no trade yet in %s; misspelt, or is the market shut?", self.name, ", ".join(silent[:20])
            )
