"""Closing the live bars and flagging the symbols whose time has come. `now` and `grace` are nanoseconds."""

import logging
from collections.abc import Iterable

from regime_stream.durations import SECOND
from regime_stream.service.book import Book
from regime_stream.service.market import Market
from regime_stream.service.timing import Progress, closing_time, longest_silence

log = logging.getLogger(__name__)

_NAMES_IN_A_LINE = 5


def close_due_bars(book: Book, now: int, grace: int, feeds: Iterable[Progress]) -> None:
    """A symbol that has had no tick since it was restored could belong to any of `feeds`."""
    feeds = list(feeds)
    for end in sorted(end for end in book.live_bars if end + grace <= now):
        markets = book.live_bars[end]
        for market in list(markets):
            if market.tracker.bar_end == end:
                tick_time = market.tracker.last_time or 0
                if now < closing_time(end, tick_time, market.record.heard, grace) or any(
                    feed.may_hold_more(end, tick_time, now, grace)
                    for feed in ([market.progress] if market.progress else feeds)
                ):
                    continue
                book.close_bar(market)
            markets.remove(market)
        if not markets:
            del book.live_bars[end]


def flag_stale(book: Book, markets: Iterable[Market], now: int, stale_after: float | None) -> None:
    """`stale_after` is in seconds; without it, each symbol's own pace decides."""
    shortest = int(stale_after * SECOND) if stale_after else longest_silence(None, None)
    flagged = []
    for market in markets:
        silence = now - market.record.heard
        if (
            silence > shortest
            and market.record.stale is False
            and (stale_after or silence > _patience(market))
        ):
            book.flag(market, True)
            flagged.append(market.symbol)
    if flagged:
        others = len(flagged) - _NAMES_IN_A_LINE
        more = f" and {others:,} more" if others > 0 else ""
        log.warning("stale: no recent tick for %s%s", ", ".join(flagged[:_NAMES_IN_A_LINE]), more)


def _patience(market: Market) -> int:
    if market.record.waiting:
        times = market.history.times[-2:].tolist() if market.history else []
        return longest_silence(times[1] - times[0] if len(times) > 1 else None, None)
    return longest_silence(market.tracker.bar, market.tracker.model.step or market.record.last_step)
