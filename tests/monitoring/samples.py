"""State messages, a webhook to receive alerts, and a monitor on a thread of its own."""

import asyncio
import json
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "a-token-for-these-tests"


def day(number):
    return f"{datetime(2020, 1, 1, tzinfo=UTC) + timedelta(days=number):%Y-%m-%dT%H:%M:%SZ}"


def state(seq, turbulent=0.1, symbol="USD", **changes):
    """A message with only the fields that every publisher must give."""
    body = {
        "schema": 1,
        "symbol": symbol,
        "time": day(seq),
        "seq": seq,
        "log_return": 0.001,
        "states": ["calm", "turbulent"],
        "probabilities": [1 - turbulent, turbulent],
        "drift": 0.1 - 0.3 * turbulent,
        "volatility": 0.1 + 0.2 * turbulent,
        "regime": "turbulent" if turbulent > 0.5 else "calm",
        "since": day(0),
        "model": "9f2c1a7b",
    }
    return json.dumps(body | changes).encode()


def status(stale=False, **more):
    return json.dumps({"schema": 1, "stale": stale} | more).encode()


@contextmanager
def webhook(*replies):
    """Answers with each (status, headers) or (status, headers, body) in turn and then with 200, once `open` is set."""
    waiting = list(replies)

    class WebhookHandler(BaseHTTPRequestHandler):
        """Records each post."""

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status, headers, *content = waiting.pop(0) if waiting else (200, {})
            reply = json.dumps(*content).encode() if content else b""
            server.paths.append(self.path)
            server.posts.append((time.monotonic(), body))
            server.open.wait()
            if status == 200:
                server.alerts.extend(body.get("alerts", ()))
            self.send_response(status)
            for name, value in (headers | {"Content-Length": str(len(reply))}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), WebhookHandler) as server:
        server.posts, server.paths, server.alerts, server.open = [], [], [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/hooks/very-secret"
        server.open.set()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.open.set()
            server.shutdown()


@contextmanager
def threaded_monitor(**settings):
    """Yields the monitor, and a function that makes a call on its thread."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    monitor = Monitor(MonitoringSettings(**{"port": 0} | settings), Status())

    def wait_for(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    wait_for(monitor.__aenter__())
    try:
        yield monitor, loop.call_soon_threadsafe
    finally:
        wait_for(monitor.__aexit__())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
