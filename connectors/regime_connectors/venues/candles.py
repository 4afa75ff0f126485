"""A symbol's recent closing prices, for a first fit."""

import math
import time

import numpy as np

from regime_connectors.backoff import Backoff
from regime_connectors.errors import ConnectorError
from regime_connectors.records import Ticks
from regime_connectors.venues.venue import MALFORMED, MINUTE, Candle, Get, Interrupted, Venue

BARS_WANTED = 1500
_MOST_PAGES = 10
_ATTEMPTS = 3


async def recent_closes(venue: Venue, get: Get, symbol: str, bar: int | None) -> Ticks:
    """The closes of finished candles that had trades, oldest first, each stamped with its candle's end."""
    bar = bar or MINUTE
    widths = venue.candle_widths
    width = max((width for width in widths if bar % width == 0), default=min(widths))
    wanted = BARS_WANTED * max(bar // width, 1)
    now = end = (time.time_ns() - venue.delay) // width * width
    candles: dict[int, Candle] = {}
    for _ in range(_MOST_PAGES if venue.pages_back else 1):
        page = await _page(venue, get, symbol, width, end, wanted - len(candles))
        older = {candle.start: candle for candle in page if 0 < candle.start < end}
        candles |= older
        if not older or len(candles) >= wanted:
            break
        end = min(older)
    # A candle without trades repeats the last price, which would pass for a calm market.
    kept = [
        candle
        for candle in sorted(candles.values())[-wanted:]
        if candle.start + width <= now and candle.volume > 0 and 0 < candle.close < math.inf
    ]
    times = np.array([candle.start + width for candle in kept], dtype=np.int64)
    return Ticks(symbol, times, np.array([candle.close for candle in kept], dtype=np.float64))


async def _page(venue: Venue, get: Get, symbol: str, width: int, end: int, wanted: int) -> list[Candle]:
    backoff = Backoff()
    for attempt in range(_ATTEMPTS):
        if attempt:
            await backoff.wait()
        try:
            return await venue.candles(get, symbol, width, end, wanted)
        except Interrupted as error:
            reason = str(error)
        except MALFORMED as error:
            raise ConnectorError(f"its candles are not in the form we know ({error!r:.200})") from error
    raise ConnectorError(reason)
