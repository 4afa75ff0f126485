"""Splits in a venue's live trades, which nobody adjusts, told from crashes by its adjusted candles."""

import asyncio
import logging
import math
from collections.abc import Sequence

from regime_connectors.errors import ConnectorError
from regime_connectors.records import Observation
from regime_connectors.streams import Item, Readjusted
from regime_connectors.venues.venue import HOUR, MALFORMED, Get, Interrupted, Venue

log = logging.getLogger(__name__)

_SHORTEST_NIGHT, _SMALLEST_MOVE = 4 * HOUR, 0.15
_PATIENCE = 3.0  # seconds for one batch, since a real crash waits on the answer


class SplitWatch:
    """Asks the venue about each large move across a night."""

    def __init__(self, venue: Venue, get: Get) -> None:
        self._venue, self._get = venue, get
        self._latest: dict[str, Observation] = {}

    def price_of(self, symbol: str) -> float | None:
        return trade.value if (trade := self._latest.get(symbol)) else None

    async def marked(self, items: Sequence[Item]) -> list[Item]:
        """With a `Readjusted` before the first trade in new shares."""
        marked: list[Item] = []
        deadline = asyncio.get_running_loop().time() + _PATIENCE
        for item in items:
            if isinstance(item, Observation):
                last, self._latest[item.symbol] = self._latest.get(item.symbol, item), item
                if item.time - last.time > _SHORTEST_NIGHT:
                    move = math.log(item.value) - math.log(last.value)
                    ratio = await self._ratio_since(last, deadline) if abs(move) > _SMALLEST_MOVE else 1.0
                    if abs(move + math.log(ratio)) < abs(move):
                        marked.append(Readjusted(item.symbol, 1 / ratio))
            marked.append(item)
        return marked

    async def _ratio_since(self, trade: Observation, deadline: float) -> float:
        """New shares for each one at the time of this trade."""
        venue, end = self._venue, (trade.time // HOUR + 1) * HOUR
        try:
            async with asyncio.timeout_at(deadline):
                candle = max(await venue.candles(self._get, trade.symbol, HOUR, end, 1))
                return await venue.adjustment(self._get, trade.symbol, HOUR, candle)
        except (ConnectorError, Interrupted, TimeoutError, *MALFORMED) as error:
            log.warning("%s: can't tell whether %s has split: %r", venue.name, trade.symbol, error)
            return 1.0
