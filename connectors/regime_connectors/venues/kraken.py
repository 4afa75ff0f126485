"""Kraken spot: the `trade` channel of its version 2 WebSocket."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from regime_connectors.decoding import parse_time
from regime_connectors.errors import ConnectorError
from regime_connectors.records import Observation
from regime_connectors.venues.venue import (
    MINUTE,
    SECOND,
    Candle,
    Earlier,
    Event,
    Get,
    Interrupted,
    Notice,
    Refused,
    Send,
    Subscribed,
    Venue,
)

_AFTER_MAINTENANCE = 5.0  # seconds between attempts, as Kraken asks


class Kraken(Venue):
    """It answers a subscription symbol by symbol, and keeps only its last 720 candles."""

    name = "kraken"
    stream_url = "wss://ws.kraken.com"
    rest_url = "https://api.kraken.com"
    symbol_form = re.compile(r"[A-Z0-9.]{1,20}/[A-Z0-9.]{1,20}")
    example = "BTC/USD"
    candle_widths: ClassVar = {n * MINUTE: n for n in (1, 5, 15, 30, 60, 240, 1440)}
    rest_interval = 1.0
    pages_back = False
    sends_heartbeats = True

    def __init__(self) -> None:
        super().__init__()
        self.stream_path = "/v2"

    def opening(self, symbols: Sequence[str]) -> Iterator[Event]:
        yield Send(
            {"method": "subscribe", "params": {"channel": "trade", "symbol": symbols, "snapshot": False}}
        )

    def decode(self, frame: Any, symbols: Sequence[str]) -> Iterator[Event]:
        if frame.get("channel") == "trade":
            trades = sorted(frame["data"], key=lambda trade: int(trade["trade_id"]))
            for trade in map(_trade, trades):
                yield Earlier(trade) if frame.get("type") == "snapshot" else trade
        elif frame.get("channel") == "status":
            system = frame["data"][0]["system"]
            if system == "maintenance":
                raise Interrupted("it is down for maintenance", _AFTER_MAINTENANCE)
            if system != "online":
                yield Notice(f"it is in {system} mode, so expect few trades or none")
        elif frame.get("method") == "subscribe":
            yield _answer(frame)

    async def candles(self, get: Get, symbol: str, width: int, end: int, wanted: int) -> list[Candle]:
        body = await get("/0/public/OHLC", {"pair": symbol, "interval": self.candle_widths[width]})
        if errors := "; ".join(body["error"]):
            passing = any(word in errors for word in ("Too many requests", "EService:"))
            raise Interrupted(errors) if passing else ConnectorError(errors)
        # The key may be an old name for the pair, such as XXBTZUSD. The last row is never finished.
        (rows,) = (rows for key, rows in body["result"].items() if key != "last")
        return [Candle.of(int(row[0]) * SECOND, *row[2:5], row[6]) for row in rows[:-1]]


def _trade(item: Any) -> Observation:
    time, price = parse_time(item["timestamp"]), float(item["price"])
    return Observation(item["symbol"], time, price, id=int(item["trade_id"]))


def _answer(frame: Any) -> Event:
    error = str(frame.get("error"))
    if frame["success"] or error.startswith("Already subscribed"):
        return Subscribed()
    if error.startswith("Currency pair") and "symbol" in frame:
        return Refused(frame["symbol"], error)
    if "invalid" in error.lower():
        raise ConnectorError(f"it refused our request: {error}")
    raise Interrupted(error, _AFTER_MAINTENANCE)
