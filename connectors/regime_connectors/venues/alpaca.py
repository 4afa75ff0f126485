"""Alpaca's market data for US stocks, version 2."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from regime_connectors.decoding import parse_time
from regime_connectors.encoding import format_time
from regime_connectors.environment import read_secret
from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.records import Observation
from regime_connectors.venues.venue import (
    DAY,
    HOUR,
    MINUTE,
    Candle,
    Event,
    Get,
    Interrupted,
    Refused,
    Send,
    Subscribed,
    Venue,
)

_FEEDS = ("iex", "sip", "delayed_sip", "test")
_KEY, _SECRET = "APCA_API_KEY_ID", "APCA_API_SECRET_KEY"
# Sale conditions of trades that aren't struck at the market's present price: averages, special
# settlement, contingent legs, late reports and official markers. Each would look like a jump.
_OFF_MARKET = frozenset("BWCNRHV7P4GZUMQ9")
_ADVICE = {
    402: f"check {_KEY} and {_SECRET}",
    405: "the free plan allows 30 symbols",
    409: "the free plan has only feed=iex",
}
_ALREADY_AUTHENTICATED, _CONNECTION_LIMIT = 403, 406
_FATAL = (400, 401, 402, 405, 408, 409, 410, 411)
_SMALLEST_SPLIT = 0.01


class Alpaca(Venue):
    """It needs a key. Its trades are never adjusted for splits, though its candles can be."""

    name = "alpaca"
    stream_url = "wss://stream.data.alpaca.markets"
    rest_url = "https://data.alpaca.markets"
    symbol_form = re.compile(r"[A-Z][A-Z0-9.]{0,19}")
    example = "AAPL"
    most_symbols = 20_000
    candle_widths: ClassVar = {
        **{n * MINUTE: f"{n}Min" for n in (1, 5, 15, 30)},
        HOUR: "1Hour",
    }
    rest_interval = 0.35
    settings = ("feed",)
    has_splits = True
    numbers_trades = False
    refuses_symbols = False

    def __init__(self, feed: str = "iex") -> None:
        super().__init__()
        if feed not in _FEEDS:
            raise InputError(f"alpaca: feed={feed} is not one of {', '.join(_FEEDS)}")
        key, secret = read_secret(_KEY), read_secret(_SECRET)
        if not key or not secret:
            raise InputError(
                f"alpaca needs a key: set {_KEY} and {_SECRET}, or {_KEY}_FILE and {_SECRET}_FILE"
            )
        if not re.fullmatch(r"[!-~]+", key + secret):
            raise InputError(f"{_KEY} and {_SECRET} must each be one word of ASCII")
        self.stream_path = f"/v2/{feed}"
        self.rest_headers = {"APCA-API-KEY-ID": key, "APCA-API-SECRET-KEY": secret}
        self.delay = 15 * MINUTE if feed == "delayed_sip" else 0
        self._candle_feed = "sip" if feed.endswith("sip") else "iex"
        self._login = {"action": "auth", "key": key, "secret": secret}

    def decode(self, frame: Any, symbols: Sequence[str]) -> Iterator[Event]:
        for item in frame:
            match item.get("T"):
                case "t" if _OFF_MARKET.isdisjoint(item.get("c") or ()):
                    # `i` is no counter, and is unique only with the exchange and the time.
                    time = parse_time(item["t"])
                    yield Observation(item["S"], time, float(item["p"]), id=f"{item['x']}:{item['i']}:{time}")
                case "success" if item["msg"] == "connected":
                    yield Send(self._login)
                case "success" if item["msg"] == "authenticated":
                    yield Send({"action": "subscribe", "trades": symbols})
                case "subscription":
                    for symbol in sorted(set(symbols) - set(item.get("trades") or ())):
                        yield Refused(symbol, "it was left out of the subscription")
                    yield Subscribed()
                case "error" if item["code"] != _ALREADY_AUTHENTICATED:
                    raise _failure(item["code"], item.get("msg"))

    async def candles(self, get: Get, symbol: str, width: int, end: int, wanted: int) -> list[Candle]:
        # The market is open for about a fifth of the week, and holidays come on top.
        first = end - 7 * wanted * width - 7 * DAY
        return await self._bars(get, symbol, width, max(first, 0), end - width, "split")

    async def adjustment(self, get: Get, symbol: str, width: int, candle: Candle) -> float:
        raw = await self._bars(get, symbol, width, candle.start, candle.start, "raw")
        ratio = {each.start: each.close for each in raw}[candle.start] / candle.close
        # A late trade may have moved the close between the two calls.
        return ratio if abs(math.log(ratio)) > _SMALLEST_SPLIT else 1.0

    async def _bars(
        self, get: Get, symbol: str, width: int, first: int, last: int, adjustment: str
    ) -> list[Candle]:
        query: dict[str, str | int] = {
            "symbols": symbol,
            "timeframe": self.candle_widths[width],
            "start": format_time(first),
            "end": format_time(last),
            "limit": min((last - first) // width + 1, 10_000),
            "sort": "desc",
            "feed": self._candle_feed,
            "adjustment": adjustment,
        }
        bars = ((await get("/v2/stocks/bars", query))["bars"] or {}).get(symbol, ())
        return [Candle.of(parse_time(bar["t"]), bar["h"], bar["l"], bar["c"], bar["v"]) for bar in bars]


def _failure(code: int, message: str) -> Exception:
    text = f"{message} (error {code})"
    if code in _FATAL:
        return ConnectorError(f"{text}; {_ADVICE[code]}" if code in _ADVICE else text)
    if code == _CONNECTION_LIMIT:
        # Our own last socket may still be counted for a while.
        return Interrupted(f"{text}; is another program using this key?", patience=300)
    return Interrupted(text)
