"""Who may read the server: anyone on this machine, or, once a token is set, only those who bring it."""

import hmac
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from regime_stream.monitoring.settings import is_loopback

_COOKIE_SECONDS = 30 * 86_400
_SIGN_IN = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,"><title>regime-stream</title>
<h1>regime-stream</h1><form><label>This dashboard needs its token:
<input name="token" type="password" required autofocus></label> <button>Open</button></form></html>
"""


def guard(token: str | None) -> Middleware:
    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"], text="This server is read-only\n")
        # Browsers let any site open a WebSocket to any other.
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2].lower() != request.host.lower():
            raise web.HTTPForbidden(text="Pages from other sites may not read this server\n")
        if token is not None:
            _require_token(request, token)
        elif not is_loopback(_host_name(request.host)):
            # Another site could otherwise point its own name at 127.0.0.1 and read us as itself.
            raise web.HTTPForbidden(text="Without a token, this server answers only as localhost\n")
        return await handler(request)

    return check


def _require_token(request: web.Request, token: str) -> None:
    # Cookies go to every port of a host, so this one has a name of its own and does not hold the token.
    name, value = f"regime-stream-{_derived(token, 'name')[:8]}", _derived(token, "value")
    if request.path == "/" and _same(request.query.get("token", ""), token):
        onward = web.HTTPSeeOther("./")
        onward.set_cookie(name, value, httponly=True, samesite="Lax", max_age=_COOKIE_SECONDS)
        raise onward
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    if (scheme.lower() == "bearer" and _same(bearer, token)) or _same(request.cookies.get(name, ""), value):
        return
    challenge = {"WWW-Authenticate": "Bearer"}
    if request.path == "/":
        raise web.HTTPUnauthorized(text=_SIGN_IN, content_type="text/html", headers=challenge)
    raise web.HTTPUnauthorized(text="Send the header Authorization: Bearer TOKEN\n", headers=challenge)


def _derived(token: str, purpose: str) -> str:
    return hmac.digest(token.encode(), purpose.encode(), "sha256").hex()


def _same(given: str, wanted: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode())


def _host_name(header: str) -> str:
    try:
        return urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""
