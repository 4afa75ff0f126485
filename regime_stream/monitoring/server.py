"""The HTTP routes."""

import contextlib
import logging
import os
from collections.abc import AsyncIterator
from importlib.resources import files

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from regime_connectors.errors import ConnectorError
from regime_stream.charts.assets import chart_script, chart_style
from regime_stream.charts.curves import market_panels
from regime_stream.charts.packing import chart_data
from regime_stream.monitoring.access import guard
from regime_stream.monitoring.board import Board
from regime_stream.monitoring.metrics import Metrics
from regime_stream.monitoring.push import PageFeed
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
# Not from `mimetypes`, which on Windows takes whatever the registry says.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

log = logging.getLogger(__name__)


class _WithoutRequestText(logging.Filter):
    """aiohttp quotes a request that it can't parse, token and all, with a traceback."""

    def filter(self, record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


log.addFilter(_WithoutRequestText())


def application(
    board: Board, status: Status, feed: PageFeed, metrics: Metrics, token: str | None
) -> web.Application:
    async def state(request: web.Request) -> web.Response:
        payloads = (board.markets[symbol].payload for symbol in sorted(board.markets))
        return web.Response(body=b"[" + b",".join(payloads) + b"]", content_type="application/json")

    async def history(request: web.Request) -> web.Response:
        market = board.markets.get(request.query.get("symbol", ""))
        if market is None:
            raise web.HTTPNotFound(text="No such symbol\n")
        condition = board.condition(market.latest.symbol)
        curves = market.history.curves(condition.variance_factor)
        return _json({"chart": chart_data(curves, market_panels(curves)), "warnings": condition.warnings})

    async def health(request: web.Request) -> web.Response:
        down = status.down()
        causes = {"why": why} if (why := status.why_down()) else {}
        return _json({"ok": not down, "down": down, **causes}, status=503 if down else 200)

    async def scrape(request: web.Request) -> web.Response:
        return web.Response(body=await metrics.render(), headers={"Content-Type": _METRICS_TYPE})

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    app = web.Application(middlewares=[guard(token)])
    app.on_response_prepare.append(add_headers)
    app.router.add_get("/api/state", state)
    app.router.add_get("/healthz", health)
    app.router.add_get("/metrics", scrape)
    app.router.add_get("/page/history", history)
    app.router.add_get("/page/live", feed.serve, allow_head=False)
    for name, text in _page_files().items():
        app.router.add_get("/" if name == "index.html" else f"/page/{name}", _static(name, text))
    return app


@contextlib.asynccontextmanager
async def serving(app: web.Application, settings: MonitoringSettings) -> AsyncIterator[str]:
    """Yields the dashboard's address."""
    runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=1.0, keepalive_timeout=75.0)
    await runner.setup()
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    try:
        try:
            await web.TCPSite(runner, settings.host, settings.port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            raise ConnectorError(f"--http can't listen on {host}:{settings.port}: {cause}") from None
        yield f"http://{host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()


def _page_files() -> dict[str, str]:
    folder = files(__package__).joinpath("page")
    own = {
        file.name: file.read_text(encoding="utf-8")
        for file in folder.iterdir()
        if file.name.rpartition(".")[2] in _TYPES
    }
    return own | {"chart.js": chart_script(), "chart.css": chart_style()}


def _static(name: str, text: str) -> Handler:
    async def send(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=_TYPES[name.rpartition(".")[2]])

    return send


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(content), status=status, content_type="application/json")
