"""What a venue's decoder provides, and what it can tell the shared loop."""

import math
import re
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

from regime_connectors.errors import ConnectorError
from regime_connectors.records import Observation

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# What reading a body of the wrong shape can raise.
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)

# Fetches a path, with a query, from the venue's REST address and returns the JSON.
Get = Callable[[str, Mapping[str, str | int]], Awaitable[Any]]


class Interrupted(Exception):
    """A failure that another attempt may cure, after at least `wait` seconds.

    With `patience`, it is fatal once it has kept a first connection from being made for that many seconds.
    """

    def __init__(self, reason: str, wait: float = 0.0, patience: float = math.inf) -> None:
        super().__init__(reason)
        self.wait = wait
        self.patience = patience


class UnknownSymbol(ConnectorError):
    """A REST call's answer for a symbol that the venue doesn't list."""


class Send(NamedTuple):
    """A frame for the venue."""

    body: object


class Subscribed(NamedTuple):
    """The venue has accepted a subscription, so the link is up."""


class Refused(NamedTuple):
    """The venue won't serve this symbol."""

    symbol: str
    reason: str


class Earlier(NamedTuple):
    """A trade from before the subscription. It is news only to one who was cut off when it happened."""

    trade: Observation


class Latest(NamedTuple):
    """The venue's word on the id of a symbol's newest trade."""

    symbol: str
    id: int


class Notice(NamedTuple):
    """Something for the log."""

    text: str


Event = Observation | Send | Subscribed | Refused | Earlier | Latest | Notice


class Candle(NamedTuple):
    """One of a venue's own bars, under the time at which it began."""

    start: int
    high: float
    low: float
    close: float
    volume: float

    @classmethod
    def of(cls, start: int, *numbers: str | float) -> Self:
        return cls(start, *map(float, numbers))


class Venue:
    """One exchange's protocol."""

    name: ClassVar[str]
    stream_url: ClassVar[str]
    rest_url: ClassVar[str]
    symbol_form: ClassVar[re.Pattern[str]]
    example: ClassVar[str]
    most_symbols: ClassVar[int] = 1024
    candle_widths: ClassVar[Mapping[int, str | int]]  # nanoseconds, and the venue's word for each
    rest_interval: ClassVar[float]  # seconds between REST calls that keep well within its limit
    pages_back: ClassVar[bool] = True  # whether candles older than the first page can be had
    settings: ClassVar[tuple[str, ...]] = ()  # what its address may set besides `url` and `rest`

    sends_heartbeats: ClassVar[bool] = False  # without them, pings are the only sign of life
    numbers_trades: ClassVar[bool] = True  # whether a symbol's ids rise by one
    has_splits: ClassVar[bool] = False
    refuses_symbols: ClassVar[bool] = True  # whether the stream says so when a symbol is unknown

    def __init__(self) -> None:
        self.stream_path = ""
        self.rest_headers: dict[str, str] = {}
        self.delay = 0  # nanoseconds by which the feed runs late

    def stream_query(self, symbols: Sequence[str]) -> str:
        return ""

    def opening(self, symbols: Sequence[str]) -> Iterator[Event]:
        """What happens as soon as the socket is open."""
        yield from ()

    def decode(self, frame: Any, symbols: Sequence[str]) -> Iterator[Event]:
        """What one frame means. Raises Interrupted to reconnect and ConnectorError to give up."""
        raise NotImplementedError

    async def check_symbol(self, get: Get, symbol: str) -> None:
        """Raise UnknownSymbol, where the stream would only stay silent and REST can tell."""

    async def candles(self, get: Get, symbol: str, width: int, end: int, wanted: int) -> list[Candle]:
        """One page of the newest candles that start before `end`, in any order."""
        raise NotImplementedError

    async def adjustment(self, get: Get, symbol: str, width: int, candle: Candle) -> float:
        """The price at which a candle really traded, over the price that `candles` gave for it."""
        return 1.0
