"""HTTP and WebSocket sessions that honour the usual proxy variables."""

import ipaddress
import logging
from urllib.request import getproxies, proxy_bypass

import aiohttp
from yarl import URL

log = logging.getLogger(__name__)

# aiohttp looks only under a URL's own scheme, and hardly anyone sets WSS_PROXY.
_FALLBACKS = {"ws": "http", "wss": "https"}


def new_session(url: URL) -> aiohttp.ClientSession:
    """A session for requests to the host of `url`."""
    return aiohttp.ClientSession(proxy=proxy_for(url), timeout=aiohttp.ClientTimeout(total=20))


def proxy_for(url: URL) -> URL | None:
    if is_local(url) or proxy_bypass(f"{url.host}:{url.port}"):
        return None
    proxies = getproxies()
    for scheme in (url.scheme, _FALLBACKS.get(url.scheme, ""), "all"):
        if text := proxies.get(scheme):
            try:
                proxy = URL(text if "://" in text else f"http://{text}")
            except ValueError:
                proxy = URL()
            if proxy.scheme in ("http", "https") and proxy.host:
                return proxy
            log.warning("%s_PROXY is ignored, as it is not like http://HOST:PORT", scheme.upper())
    return None


def is_local(url: URL) -> bool:
    try:
        return ipaddress.ip_address(url.host or "").is_loopback
    except ValueError:
        return url.host == "localhost"


def describe_failure(error: aiohttp.ClientError | OSError) -> str:
    """Without the proxy's address, which may hold a password."""
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answered HTTP {error.status}"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return f"can't reach the proxy at {error.host}:{error.port}"
    return str(error) or "no answer in time"
