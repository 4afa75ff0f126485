"""Mock exchanges on loopback, each speaking its venue's WebSocket and REST protocols."""

import asyncio
import json
import math
import time
from datetime import UTC, datetime

from aiohttp import WSMsgType, web

from tests.support.waiting import until

ALPACA_KEYS = {"APCA_API_KEY_ID": "key-id", "APCA_API_SECRET_KEY": "very-secret"}


def stamp(milliseconds):
    return datetime.fromtimestamp(milliseconds / 1000, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def seconds_of(text):
    return int(datetime.fromisoformat(text).timestamp())


class MockVenue:
    """`async with MockBinance() as venue`. Its `address()` overrides both of the venue's own."""

    heartbeat = None

    def __init__(self, tls=None):
        self._tls = tls
        self.connections = []  # when each handshake came
        self.requests = []  # REST
        self.received = []  # WebSocket messages
        self.handshake_answers, self.rest_answers = [], []  # responses to give first
        self.deaf = 0  # so many connections subscribe and then answer nothing, not even pings
        self.mute = 0  # so many are never acknowledged
        self.subscriptions = 0
        self.socket = None
        self.close_of = lambda start: 100 + math.sin(start)
        self.volume_of = lambda start: 1.0
        self.high_of = lambda start: self.close_of(start) * 1.0003
        self.low_of = lambda start: self.close_of(start) * 0.9998

    def address(self, *symbols):
        place = f"127.0.0.1:{self.port}"
        return f"{self.name}:{','.join(symbols or self.listed)}?url=ws://{place}&rest=http://{place}"

    async def __aenter__(self):
        app = web.Application()
        app.add_routes([web.get(self.path, self._stream), web.get(self.candle_path, self._rest)])
        self._runner = web.AppRunner(app, shutdown_timeout=0.1, access_log=None)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=self._tls).start()
        self.port = self._runner.addresses[0][1]
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    async def subscribed(self, count=1):
        await until(lambda: self.subscriptions >= count, f"subscription {count}")

    async def send(self, frame):
        await self.socket.send_str(frame if isinstance(frame, str) else json.dumps(frame))

    async def trade(self, number, milliseconds, price, symbol=None):
        await self.send(self.trade_frame(symbol or self.listed[0], number, milliseconds, price))

    async def close(self, code=1001):
        await self.socket.close(code=code)

    def cut(self):
        self._transport.abort()

    async def _stream(self, request):
        self.connections.append(time.monotonic())
        if self.handshake_answers:
            return self.handshake_answers.pop(0)
        deaf, self.deaf = self.deaf > 0, max(self.deaf - 1, 0)
        mute, self.mute = self.mute > 0, max(self.mute - 1, 0)
        self.socket = socket = web.WebSocketResponse(autoping=not deaf, timeout=0.1)
        self._transport = request.transport
        await socket.prepare(request)
        await self.greet(request)
        beating = asyncio.create_task(self._beat(socket)) if self.heartbeat and not deaf else None
        async for message in socket:
            if message.type is WSMsgType.TEXT and not mute:
                self.received.append(message.json())
                await self.answer(message.json())
        if beating:
            beating.cancel()
        return socket

    async def _beat(self, socket):
        while not socket.closed:
            await socket.send_json(self.heartbeat)
            await asyncio.sleep(0.05)

    async def _rest(self, request):
        self.requests.append(request)
        return self.rest_answers.pop(0) if self.rest_answers else self.candles(request)

    def starts(self, width, last, count):
        """Candle starts in seconds, oldest first. The newest there is has not finished."""
        newest = int(min(last, time.time())) // width * width
        return range(newest - (count - 1) * width, newest + 1, width)

    def texts(self, start):
        return [str(part(start)) for part in (self.high_of, self.low_of, self.close_of, self.volume_of)]

    async def greet(self, request):
        pass


class MockBinance(MockVenue):
    """Takes its streams from the address."""

    name, listed, path, candle_path = "binance", ("BTCUSDT", "ETHUSDT"), "/stream", "/api/v3/klines"

    async def greet(self, request):
        self.streams = request.query["streams"].split("/")
        self.subscriptions += 1

    async def answer(self, message):
        self.streams += message["params"]
        await self.send({"result": None, "id": message["id"]})

    def trade_frame(self, symbol, number, milliseconds, price):
        stream = f"{symbol.lower()}@aggTrade"
        assert stream in self.streams
        data = {"e": "aggTrade", "E": milliseconds + 3, "s": symbol, "a": number, "p": f"{price:.8f}"}
        return {"stream": stream, "data": data | {"q": "0.5", "f": 7, "l": 9, "T": milliseconds, "m": True}}

    def candles(self, request):
        query = request.query
        if query["symbol"] not in self.listed:
            return web.json_response({"code": -1121, "msg": "Invalid symbol."}, status=400)
        width = int(query["interval"][:-1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[query["interval"][-1]]
        last = float(query.get("endTime", "inf")) / 1000
        starts = self.starts(width, last, min(int(query.get("limit", 500)), 1000))
        return web.json_response([[s * 1000, "1", *self.texts(s)] for s in starts])


class MockCoinbase(MockVenue):
    """Refuses a whole subscription for one unknown product."""

    name, listed, path, candle_path = "coinbase", ("BTC-USD", "ETH-USD"), "/", "/products/{id}/candles"
    last_match = None  # a trade's frame, sent before the acknowledgement

    def __init__(self):
        super().__init__()
        self.heartbeat = {"type": "heartbeat", "sequence": 90, "last_trade_id": 0, "product_id": "BTC-USD"}

    async def answer(self, message):
        assert (message["type"], message["channels"]) == ("subscribe", ["matches", "heartbeat"])
        if unknown := [product for product in message["product_ids"] if product not in self.listed]:
            reason = f"{unknown[0]} is not a valid product"
            await self.send({"type": "error", "message": "Failed to subscribe", "reason": reason})
            return
        if self.last_match:
            await self.send(self.last_match | {"type": "last_match"})
        channels = [{"name": name, "product_ids": message["product_ids"]} for name in message["channels"]]
        await self.send({"type": "subscriptions", "channels": channels})
        self.subscriptions += 1

    def trade_frame(self, symbol, number, milliseconds, price):
        trade = {"type": "match", "trade_id": number, "sequence": 17 * number, "product_id": symbol}
        return trade | {"side": "buy", "size": "0.5", "price": str(price), "time": stamp(milliseconds)}

    def candles(self, request):
        width = int(request.query["granularity"])
        first, last = seconds_of(request.query["start"]), seconds_of(request.query["end"])
        count = (last - first) // width + 1
        if count > 300 or request.match_info["id"] not in self.listed:
            return web.json_response({"message": "Invalid request"}, status=400)
        starts = reversed(self.starts(width, last, count))
        return web.json_response(
            [[s, self.low_of(s), self.high_of(s), 1, self.close_of(s), self.volume_of(s)] for s in starts]
        )


class MockKraken(MockVenue):
    """Has only its last 720 candles."""

    name, listed, path, candle_path = "kraken", ("BTC/USD", "ETH/USD"), "/v2", "/0/public/OHLC"

    def __init__(self, tls=None):
        super().__init__(tls)
        self.heartbeat = {"channel": "heartbeat"}

    async def greet(self, request):
        await self.send({"channel": "status", "type": "update", "data": [{"system": "online"}]})

    async def answer(self, message):
        assert (message["method"], message["params"]["channel"]) == ("subscribe", "trade")
        for symbol in message["params"]["symbol"]:
            good = {"success": True, "result": {"channel": "trade", "symbol": symbol}}
            bad = {"success": False, "error": f"Currency pair not supported {symbol}", "symbol": symbol}
            await self.send({"method": "subscribe"} | (good if symbol in self.listed else bad))
        self.subscriptions += 1

    def trade_frame(self, symbol, number, milliseconds, price):
        trade = {"symbol": symbol, "side": "buy", "price": price, "qty": 0.5, "trade_id": number}
        return {"channel": "trade", "type": "update", "data": [trade | {"timestamp": stamp(milliseconds)}]}

    def candles(self, request):
        if request.query["pair"] not in self.listed:
            return web.json_response({"error": ["EQuery:Unknown asset pair"]})
        starts = self.starts(60 * int(request.query["interval"]), math.inf, 720)
        rows = [[s, "1", *self.texts(s)[:3], "2", str(self.volume_of(s)), 3] for s in starts]
        return web.json_response({"error": [], "result": {"last": starts[-2], "XXBTZUSD": rows}})


class MockAlpaca(MockVenue):
    """Wants `ALPACA_KEYS`."""

    name, listed, path, candle_path = "alpaca", ("AAPL", "MSFT"), "/v2/{feed}", "/v2/stocks/bars"
    split_since = 1  # the ratio of a split after the newest candle

    async def greet(self, request):
        self.feed, self._authenticated = request.match_info["feed"], False
        await self.send([{"T": "success", "msg": "connected"}])

    async def answer(self, message):
        if message["action"] == "auth":
            self._authenticated = [message["key"], message["secret"]] == list(ALPACA_KEYS.values())
            refusal = {"T": "error", "code": 402, "msg": "auth failed"}
            await self.send([{"T": "success", "msg": "authenticated"} if self._authenticated else refusal])
        elif self._authenticated:
            await self.send([{"T": "subscription", "trades": message["trades"], "bars": []}])
            self.subscriptions += 1
        else:
            await self.send([{"T": "error", "code": 401, "msg": "not authenticated"}])

    def trade_frame(self, symbol, number, milliseconds, price):
        trade = {"T": "t", "S": symbol, "i": number * 7919 % 1000, "x": "V", "p": price, "s": 3}
        return [trade | {"c": ["@", "I"], "z": "C", "t": stamp(milliseconds)}]

    def candles(self, request):
        query = request.query
        if request.headers.get("APCA-API-SECRET-KEY") != ALPACA_KEYS["APCA_API_SECRET_KEY"]:
            return web.json_response({"message": "forbidden."}, status=403)
        assert query["sort"] == "desc"
        width = 3600 if query["timeframe"] == "1Hour" else 60 * int(query["timeframe"].removesuffix("Min"))
        starts = reversed(self.starts(width, seconds_of(query["end"]), min(int(query["limit"]), 1000)))
        ratio = self.split_since if query["adjustment"] == "split" else 1
        parts = {"h": self.high_of, "l": self.low_of, "c": self.close_of}
        bars = [
            {"t": stamp(s * 1000), "v": self.volume_of(s) * ratio}
            | {k: of(s) / ratio for k, of in parts.items()}
            for s in starts
        ]
        return web.json_response({"bars": {query["symbols"]: bars}, "next_page_token": "more"})
