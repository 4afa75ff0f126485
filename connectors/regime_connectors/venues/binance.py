"""Binance spot: aggregate trades on the combined stream."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar
from urllib.parse import quote

from regime_connectors.errors import ConnectorError
from regime_connectors.records import Observation
from regime_connectors.venues.rest import Rejected
from regime_connectors.venues.venue import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    Candle,
    Event,
    Get,
    Interrupted,
    Send,
    Subscribed,
    UnknownSymbol,
    Venue,
)

_MILLISECOND = 10**6
_INVALID_SYMBOL = -1121
# Servers cap an address's length. The rest go in at most three messages, under the limit of five a second.
_STREAMS_AT_ONCE = 256


class Binance(Venue):
    """Streams are named in the address, and an unknown one only stays silent."""

    name = "binance"
    stream_url = "wss://stream.binance.com:9443"
    rest_url = "https://api.binance.com"
    symbol_form = re.compile(r"\w{2,30}")
    example = "BTCUSDT"
    candle_widths: ClassVar = {
        SECOND: "1s",
        **{n * MINUTE: f"{n}m" for n in (1, 3, 5, 15, 30)},
        **{n * HOUR: f"{n}h" for n in (1, 4)},
        DAY: "1d",
    }
    rest_interval = 0.05
    refuses_symbols = False

    def __init__(self) -> None:
        super().__init__()
        self.stream_path = "/stream"

    def stream_query(self, symbols: Sequence[str]) -> str:
        return "streams=" + quote("/".join(_streams(symbols[:_STREAMS_AT_ONCE])), safe="/@")

    def opening(self, symbols: Sequence[str]) -> Iterator[Event]:
        for first in range(_STREAMS_AT_ONCE, len(symbols), _STREAMS_AT_ONCE):
            streams = _streams(symbols[first : first + _STREAMS_AT_ONCE])
            yield Send({"method": "SUBSCRIBE", "params": streams, "id": first})
        yield Subscribed()

    def decode(self, frame: Any, symbols: Sequence[str]) -> Iterator[Event]:
        data = frame.get("data", frame)
        if data.get("e") == "aggTrade":
            yield Observation(data["s"], int(data["T"]) * _MILLISECOND, float(data["p"]), id=int(data["a"]))
        elif data.get("e") == "serverShutdown":
            raise Interrupted("its server is shutting down")
        elif "code" in (error := frame.get("error") or frame):
            raise ConnectorError(f"it refused our request: {error.get('msg')}")

    async def check_symbol(self, get: Get, symbol: str) -> None:
        await _klines(get, symbol=symbol, interval="1d", limit=1)

    async def candles(self, get: Get, symbol: str, width: int, end: int, wanted: int) -> list[Candle]:
        last = end // _MILLISECOND - 1
        rows = await _klines(get, symbol=symbol, interval=self.candle_widths[width], endTime=last, limit=1000)
        return [Candle.of(int(row[0]) * _MILLISECOND, *row[2:6]) for row in rows]


def _streams(symbols: Sequence[str]) -> list[str]:
    return [f"{symbol.lower()}@aggTrade" for symbol in symbols]


async def _klines(get: Get, **query: str | int) -> Any:
    try:
        return await get("/api/v3/klines", query)
    except Rejected as error:
        if isinstance(error.body, dict) and error.body.get("code") == _INVALID_SYMBOL:
            raise UnknownSymbol("it is not a listed symbol") from error
        raise
