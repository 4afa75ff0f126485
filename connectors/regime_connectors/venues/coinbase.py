"""Coinbase Exchange: the `matches` and `heartbeat` channels. Advanced Trade is another protocol."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from regime_connectors.decoding import parse_time
from regime_connectors.encoding import format_time
from regime_connectors.errors import ConnectorError
from regime_connectors.records import Observation
from regime_connectors.venues.venue import (
    SECOND,
    Candle,
    Earlier,
    Event,
    Get,
    Interrupted,
    Latest,
    Refused,
    Send,
    Subscribed,
    Venue,
)

_PAGE = 300


class Coinbase(Venue):
    """Its heartbeats name the newest trade, which shows up lost ones."""

    name = "coinbase"
    stream_url = "wss://ws-feed.exchange.coinbase.com"
    rest_url = "https://api.exchange.coinbase.com"
    symbol_form = re.compile(r"[A-Z0-9]{1,20}-[A-Z0-9]{1,20}")
    example = "BTC-USD"
    candle_widths: ClassVar = {n * SECOND: n for n in (60, 300, 900, 3600, 21_600, 86_400)}
    rest_interval = 0.15
    sends_heartbeats = True

    def opening(self, symbols: Sequence[str]) -> Iterator[Event]:
        yield Send({"type": "subscribe", "product_ids": symbols, "channels": ["matches", "heartbeat"]})

    def decode(self, frame: Any, symbols: Sequence[str]) -> Iterator[Event]:
        match frame.get("type"):
            case "match":
                yield _trade(frame)
            case "last_match":
                yield Earlier(_trade(frame))
            case "heartbeat":
                yield Latest(frame["product_id"], int(frame["last_trade_id"]))
            case "subscriptions":
                channels = {channel["name"]: channel["product_ids"] for channel in frame["channels"]}
                if not channels.get("matches"):
                    # It may be the state before our request took effect, and says nothing of any one symbol.
                    return
                for symbol in sorted(set(symbols) - set(channels["matches"])):
                    yield Refused(symbol, "it was left out of the subscription")
                yield Subscribed()
            case "error":
                yield from self._error(str(frame.get("message")), str(frame.get("reason", "")), symbols)

    def _error(self, message: str, reason: str, symbols: Sequence[str]) -> Iterator[Event]:
        text = f"{message}: {reason}" if reason else message
        if product := re.match(r"(\S+) is (not a valid product|delisted)", reason):
            if product[1] in symbols:
                yield Refused(product[1], reason)
                # The others may have been refused along with it, and asking twice does no harm.
                yield from self.opening([symbol for symbol in symbols if symbol != product[1]])
        elif "too big" in text.lower():
            raise ConnectorError(f"{text}; share the symbols among several sources")
        else:
            raise Interrupted(text, patience=120 if message == "Failed to subscribe" else math.inf)

    async def candles(self, get: Get, symbol: str, width: int, end: int, wanted: int) -> list[Candle]:
        span = {"start": format_time(end - _PAGE * width), "end": format_time(end - width)}
        rows = await get(f"/products/{symbol}/candles", {"granularity": self.candle_widths[width], **span})
        return [Candle.of(int(row[0]) * SECOND, row[2], row[1], row[4], row[5]) for row in rows]


def _trade(frame: Any) -> Observation:
    time, price = parse_time(frame["time"]), float(frame["price"])
    return Observation(frame["product_id"], time, price, id=int(frame["trade_id"]))
