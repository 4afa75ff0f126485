"""A venue's address as users write it: `binance:BTCUSDT,ETHUSDT?url=ws://HOST:PORT&rest=http://HOST:PORT`."""

import os
from dataclasses import dataclass
from urllib.parse import parse_qsl

from yarl import URL

from regime_connectors.errors import InputError
from regime_connectors.proxies import is_local
from regime_connectors.venues.alpaca import Alpaca
from regime_connectors.venues.binance import Binance
from regime_connectors.venues.coinbase import Coinbase
from regime_connectors.venues.kraken import Kraken
from regime_connectors.venues.venue import Venue

_VENUES: dict[str, type[Venue]] = {venue.name: venue for venue in (Binance, Coinbase, Kraken, Alpaca)}


@dataclass(frozen=True)
class VenueAddress:
    """A venue, the symbols wanted of it, and where its stream and its REST calls go."""

    venue: Venue
    symbols: tuple[str, ...]
    stream: URL
    rest: URL | None

    def __str__(self) -> str:
        more = f",+{len(self.symbols) - 3}" if len(self.symbols) > 3 else ""
        return f"{self.venue.name}:{','.join(self.symbols[:3])}{more}"


def parse_address(text: str) -> VenueAddress:
    name, _, rest_of_text = text.partition(":")
    listed, _, query = rest_of_text.partition("?")
    kind = _VENUES[name.lower()]
    symbols = _symbols(kind, listed)
    allowed = ("url", "rest", *kind.settings)
    settings = {key: os.environ.get(f"REGIME_STREAM_{kind.name}_{key}".upper(), "") for key in allowed}
    given = dict(parse_qsl(query, keep_blank_values=True))
    if given.keys() - settings.keys() or not all(given.values()):
        raise InputError(f"{kind.name}: an address can set {', '.join(f'{key}=...' for key in allowed)}")
    settings = {key: value for key, value in (settings | given).items() if value}
    own_stream, own_rest = settings.pop("url", None), settings.pop("rest", None)
    venue = kind(**settings)

    stream = _url(venue, "url", own_stream or venue.stream_url, "ws")
    if stream.path == "/":
        stream = stream.with_path(venue.stream_path, keep_query=True)
    # Another stream, such as a sandbox, has other prices and symbols than the usual REST address.
    rest = own_rest or (None if own_stream else venue.rest_url)
    return VenueAddress(venue, symbols, stream, _url(venue, "rest", rest, "http") if rest else None)


def _symbols(kind: type[Venue], listed: str) -> tuple[str, ...]:
    symbols = tuple(dict.fromkeys(symbol.strip().upper() for symbol in listed.split(",") if symbol.strip()))
    example = f"{kind.name}:{kind.example}"
    if not symbols:
        raise InputError(f"{kind.name}: name at least one symbol, as in {example}")
    if len(symbols) > kind.most_symbols:
        raise InputError(
            f"{kind.name}: one source takes {kind.most_symbols:,} symbols; repeat --source for more"
        )
    for symbol in symbols:
        if not kind.symbol_form.fullmatch(symbol):
            raise InputError(
                f"{kind.name}: {symbol[:40]!r} is not written as its symbols are, such as {example}"
            )
    return symbols


def _url(venue: Venue, setting: str, text: str, scheme: str) -> URL:
    try:
        url = URL(text)
    except ValueError:
        url = URL()
    if url.scheme not in (scheme, f"{scheme}s") or not url.host or url.user:
        raise InputError(f"{venue.name}: {setting} must look like {scheme}s://HOST[:PORT][/PATH]")
    if venue.rest_headers and url.scheme == scheme and not is_local(url):
        raise InputError(f"{venue.name}: {setting} would send the key in the clear; write {scheme}s://")
    return url
