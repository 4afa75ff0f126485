"""The page's live feed, over a WebSocket.

News is gathered into one frame that all pages share. A page gets its next frame only after it has answered
the last, and one that has missed a frame gets the whole table instead. So nothing queues for a stalled page.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import msgspec
from aiohttp import WSMsgType, web

from regime_stream.charts.palette import regime_colours
from regime_stream.monitoring.board import CHANGES_EACH, Board, Market, RegimeChange
from regime_stream.monitoring.reading import Reading

MOST_PAGES = 64
FRAME_SECONDS = 0.25
HEARTBEAT_SECONDS = 2.0
STALLED_SECONDS = 60.0
# Frames come less often when they are large, so that they take a bounded share of the service's time.
_ROWS_A_SECOND = 1000
_LONGEST_PAUSE = 5.0


class PageFeed:
    """Sends the board to every open page."""

    def __init__(self, board: Board, problems: Callable[[], list[str]]) -> None:
        self._board = board
        self._problems = problems
        self._pages: set[asyncio.Task[Any]] = set()
        self._next = asyncio.Event()
        self._number = 0
        self._news: bytes | None = None
        self._whole: bytes | None = None
        self._changes: list[RegimeChange] = []
        self._removed = False

    def resend_all(self) -> None:
        self._removed = True

    async def run(self) -> None:
        last = 0.0
        while True:
            pause = FRAME_SECONDS
            if self._pages and (self._board.touched or time.monotonic() - last >= HEARTBEAT_SECONDS):
                pause = min(max(pause, len(self._board.touched) / _ROWS_A_SECOND), _LONGEST_PAUSE)
                last = time.monotonic()
                self._advance()
            await asyncio.sleep(pause)

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._pages) >= MOST_PAGES:
            raise web.HTTPServiceUnavailable(
                text=f"{MOST_PAGES} pages are open already, which is the limit\n"
            )
        socket = web.WebSocketResponse(compress=False, max_msg_size=64)
        await socket.prepare(request)
        task = asyncio.ensure_future(self._push(socket))
        self._pages.add(task)
        try:
            await asyncio.wait([task])
        finally:
            self._pages.discard(task)
            task.cancel()
            # A polite close would wait for a stalled page to read what it has been sent.
            if request.transport is not None:
                request.transport.abort()
        return socket

    def close(self) -> None:
        for task in self._pages:
            task.cancel()

    async def _push(self, socket: web.WebSocketResponse) -> None:
        if len(self._pages) == 1:
            self._whole = None  # frames stood still while no page was open
        frame, number = self._whole_frame(), self._number
        with contextlib.suppress(TimeoutError, ConnectionError):
            while True:
                async with asyncio.timeout(STALLED_SECONDS):
                    await socket.send_frame(frame, WSMsgType.TEXT)
                    if (await socket.receive()).type is not WSMsgType.TEXT:
                        return
                if number == self._number:
                    await self._next.wait()
                in_step = number == self._number - 1
                frame, number = (in_step and self._news) or self._whole_frame(), self._number

    def _advance(self) -> None:
        board = self._board
        touched, board.touched = board.touched, set()
        changes = [own[-1] for own in board.changes.values()]
        markets = (board.markets[symbol] for symbol in touched if symbol in board.markets)
        self._news = None if self._removed else self._frame(markets, False, changes != self._changes)
        self._whole, self._changes, self._removed = None, changes, False
        self._number += 1
        self._next.set()
        self._next.clear()

    def _whole_frame(self) -> bytes:
        if self._whole is None:
            self._whole = self._frame(self._board.markets.values(), True, True)
        return self._whole

    def _frame(self, markets: Iterable[Market], whole: bool, with_changes: bool) -> bytes:
        """Rows give their regimes as an index into `scales`, as most symbols share a few lists of them."""
        scales: dict[tuple[str, ...], int] = {}

        def scale(reading: Reading) -> int:
            return scales.setdefault(tuple(reading.regimes), len(scales))

        rows = [self._row(market, scale(market.latest)) for market in markets]
        listed = reversed(self._board.changes.values()) if with_changes else ()
        changes = [_change_row(own, scale(own[-1].after)) for own in listed]
        return msgspec.json.encode(
            {
                "whole": whole,
                "now": time.time(),
                "problems": self._problems(),
                "scales": [{"regimes": regimes, "colours": _colours(len(regimes))} for regimes in scales],
                "rows": rows,
                "changes": changes if with_changes else None,
            }
        )

    def _row(self, market: Market, scale: int) -> tuple[Any, ...]:
        reading = market.latest
        condition = self._board.condition(reading.symbol)
        return (
            reading.symbol,
            reading.time.timestamp(),
            None if reading.since is None else reading.since.timestamp(),
            scale,
            reading.regime,
            list(reading.regimes.values()),
            reading.drift,
            reading.drift_error,
            reading.volatility,
            reading.value_at_risk,
            condition.tag,
            market.news_until,
            condition.usual_seconds(reading.regime),
            bool(condition.warnings),
        )


def _change_row(own: list[RegimeChange], scale: int) -> tuple[Any, ...]:
    """A symbol's latest change, and how many it made in the day up to then."""
    before, after = own[-1].before, own[-1].after
    count = sum((after.time - change.after.time).days < 1 for change in own)
    return (
        after.symbol,
        after.time.timestamp(),
        scale,
        before.regime,
        after.regime,
        count,
        count == CHANGES_EACH,
    )


@lru_cache(maxsize=32)
def _colours(count: int) -> list[str]:
    return regime_colours(range(count))
