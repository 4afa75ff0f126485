"""HTTP as the venues use it: which answers are final, and REST calls that keep to a rate limit."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

import aiohttp
import msgspec
from yarl import URL

from regime_connectors.errors import ConnectorError
from regime_connectors.proxies import describe_failure, new_session
from regime_connectors.venues.venue import Interrupted, Venue

LARGEST_BODY = 16 * 2**20
_LONGEST_WAIT = 3 * 86_400.0  # Binance's longest ban


class Rejected(ConnectorError):
    """An HTTP answer that asking again won't change."""

    def __init__(self, text: str, body: Any = None) -> None:
        super().__init__(text)
        self.body = body


def http_failure(venue: Venue, status: int, headers: Mapping[str, str], body: Any = None) -> Exception:
    """What an HTTP status means, from a handshake or a REST call."""
    if status in (418, 429):
        wait = _retry_after(headers, 120.0 if status == 418 else 10.0)
        return Interrupted(f"we are over its rate limit (HTTP {status})", wait)
    if status == 403 and venue.name == "binance":
        return Interrupted("its firewall has blocked us for now (HTTP 403)", _retry_after(headers, 300.0))
    if status >= 500 or status == 408:
        return Interrupted(f"HTTP {status}", _retry_after(headers, 0.0))
    if status == 451:
        return Rejected(
            "it doesn't serve this country (HTTP 451); try another venue, such as coinbase:BTC-USD"
        )
    said = body.get("msg") or body.get("message") if isinstance(body, dict) else None
    return Rejected(f"it answered HTTP {status}" + (f": {str(said)[:200]}" if said else ""), body)


def _retry_after(headers: Mapping[str, str], otherwise: float) -> float:
    seconds = headers.get("Retry-After", "").strip()
    return min(float(seconds), _LONGEST_WAIT) if seconds.isdecimal() else otherwise


class Rest:
    """Calls to one venue, made one at a time so that many symbols share its limit."""

    def __init__(self, venue: Venue, url: URL, longest_wait: float = 30.0) -> None:
        self._venue, self._url = venue, url
        self._longest_wait = longest_wait
        self._session: aiohttp.ClientSession | None = None
        self._turn = asyncio.Lock()
        self._not_before = 0.0

    async def get(self, path: str, query: Mapping[str, str | int]) -> Any:
        async with self._turn:
            wait = self._not_before - time.monotonic()
            if wait > self._longest_wait:
                raise ConnectorError(f"it has asked us to stay away for {wait:.0f} s more")
            await asyncio.sleep(wait)
            self._not_before = time.monotonic() + self._venue.rest_interval
            try:
                return await self._fetch(path, query)
            except Interrupted as error:
                self._not_before = max(self._not_before, time.monotonic() + error.wait)
                raise
            except (aiohttp.ClientError, OSError) as error:
                raise Interrupted(describe_failure(error)) from error

    async def _fetch(self, path: str, query: Mapping[str, str | int]) -> Any:
        self._session = self._session or new_session(self._url)
        # A redirect would take the key's headers to another host.
        async with self._session.get(
            str(self._url).rstrip("/") + path,
            params=query,
            headers=self._venue.rest_headers,
            allow_redirects=False,
        ) as response:
            content = bytearray()
            async for piece in response.content.iter_any():
                content += piece
                if len(content) > LARGEST_BODY:
                    raise ConnectorError(f"its answer is over {LARGEST_BODY >> 20} MiB")
        try:
            body = msgspec.json.decode(content)
        except (ValueError, RecursionError):
            body = None
        if response.status != 200:
            raise http_failure(self._venue, response.status, response.headers, body)
        return body

    async def close(self) -> None:
        if self._session:
            await self._session.close()
