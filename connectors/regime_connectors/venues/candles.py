"""A symbol's recent candles, for a first fit."""

import logging
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import numpy as np

from regime_connectors.backoff import Backoff
from regime_connectors.errors import ConnectorError
from regime_connectors.records import Ticks
from regime_connectors.venues.venue import MALFORMED, MINUTE, Candle, Get, Interrupted, Venue

log = logging.getLogger(__name__)
Answer = TypeVar("Answer")

BARS_WANTED = 1500
MOST_CANDLES = 100_000
_USUAL_PAGES, _MOST_PAGES = 10, 350  # the latter only to cover a span
_ATTEMPTS = 3


async def recent_candles(
    venue: Venue, get: Get, symbol: str, bar: int | None, span: int = 0, live: float | None = None
) -> Ticks:
    """Finished candles that had trades, oldest first, each stamped with its end.

    They are scaled so that the newest is at the price at which it traded, unless the `live` price shows that
    trades are in the new shares already.
    """
    bar = bar or MINUTE
    widths = venue.candle_widths
    width = max((width for width in widths if bar % width == 0), default=min(widths))
    fetched = await _page_back(venue, get, symbol, width, BARS_WANTED * max(bar // width, 1), span)
    # A candle without trades repeats the last price, which would pass for a calm market.
    kept = [candle for candle in fetched if 0 < candle.volume < math.inf and 0 < candle.close < math.inf]
    scale = await _persist(partial(venue.adjustment, get, symbol, width, kept[-1])) if kept else 1.0
    if live and kept and abs(gap := math.log(live / kept[-1].close)) < abs(gap - math.log(scale)):
        scale = 1.0
    ends = np.array([candle.start + width for candle in kept], dtype=np.int64)
    highs, lows, closes, volumes = np.array([candle[1:] for candle in kept]).reshape(-1, 4).T
    possible = (lows > 0) & (lows <= closes) & (closes <= highs) & np.isfinite(highs)
    highs, lows = (np.where(possible, scale * extremes, np.nan) for extremes in (highs, lows))
    return Ticks(symbol, ends, scale * closes, highs=highs, lows=lows, volumes=volumes / scale, stamps="end")


async def _page_back(venue: Venue, get: Get, symbol: str, width: int, count: int, span: int) -> list[Candle]:
    """The last `count` candles or those of the last `span` nanoseconds, whichever are more."""
    end = (time.time_ns() - venue.delay) // width * width
    since = end - span
    candles: list[Candle] = []  # newest first
    for pages in range(_MOST_PAGES if venue.pages_back else 1):
        wanted = max(count - len(candles) if pages < _USUAL_PAGES else 0, (end - since) // width)
        if wanted <= 0 or len(candles) >= MOST_CANDLES:
            break
        try:
            page = await _persist(partial(venue.candles, get, symbol, width, end, wanted))
        except ConnectorError as error:
            if not candles:
                raise
            log.warning("%s: only %d candles for %s: %s", venue.name, len(candles), symbol, error)
            break
        older = {candle.start: candle for candle in page if 0 < candle.start <= end - width}
        if not older:
            break
        candles += sorted(older.values(), reverse=True)
        end = candles[-1].start
    in_span = sum(candle.start >= since for candle in candles)
    return candles[: min(max(count, in_span), MOST_CANDLES)][::-1]


async def _persist(ask: Callable[[], Awaitable[Answer]]) -> Answer:
    backoff = Backoff()
    for attempt in range(_ATTEMPTS):
        if attempt:
            await backoff.wait()
        try:
            return await ask()
        except Interrupted as error:
            reason = str(error)
        except MALFORMED as error:
            raise ConnectorError(f"its candles are not in the form we know ({error!r:.200})") from error
    raise ConnectorError(reason)
