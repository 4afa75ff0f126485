"""What to serve and whom to tell."""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import parse_qs, urlsplit

from regime_connectors.errors import InputError

TOKEN_VARIABLE = "REGIME_STREAM_HTTP_TOKEN"
WEBHOOK_VARIABLE = "REGIME_STREAM_WEBHOOK"
SHORTEST_TOKEN = 16
_TELEGRAM_HOST = "api.telegram.org"


@dataclass(frozen=True)
class MonitoringSettings:
    """With no port nothing is served, and port 0 takes any free one."""

    port: int | None = None
    host: str = "127.0.0.1"
    token: str | None = field(default=None, repr=False)
    webhooks: tuple[str, ...] = field(default=(), repr=False)
    alert_warmup: int = 10
    metrics_symbols: int = 1000

    def __post_init__(self) -> None:
        for number, url in enumerate(self.webhooks, start=1):
            if not _is_web_address(url):
                raise InputError(f"webhook {number} is not an http:// or https:// address")
            parts = urlsplit(url)
            complete = is_telegram(url) and "chat_id" in parse_qs(parts.query)
            if not complete and (is_telegram(url) or parts.hostname == _TELEGRAM_HOST):
                raise InputError(
                    f"webhook {number} is for Telegram, so it must read "
                    f"https://{_TELEGRAM_HOST}/bot<token>/sendMessage?chat_id=<chat>"
                )
        if self.port is None:
            return
        if self.token is None and not is_loopback(self.host):
            raise InputError(
                f"--http on {self.host} can be reached from other machines, so it needs a token: "
                f"set {TOKEN_VARIABLE} or give --http-token-file"
            )
        if self.token is not None and not re.fullmatch(rf"[!-~]{{{SHORTEST_TOKEN},512}}", self.token):
            raise InputError(
                f"the HTTP token must be {SHORTEST_TOKEN} to 512 ASCII characters without spaces; "
                "`openssl rand -hex 16` makes one"
            )


def parse_address(text: str) -> tuple[str, int]:
    """The host and port of `PORT`, `HOST:PORT` or `[IPv6]:PORT`."""
    match = re.fullmatch(r"(?:([\w.-]+):|\[([0-9a-fA-F:.]+)\]:)?(\d{1,5})", text, re.ASCII)
    if not match or int(match[3]) > 65535:
        raise InputError(f"--http {text!r} is not PORT or HOST:PORT, such as 8080 or 0.0.0.0:8080")
    return match[1] or match[2] or MonitoringSettings.host, int(match[3])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_telegram(url: str) -> bool:
    """By the path, since a Bot API server can be run anywhere."""
    return bool(re.search(r"/bot[^/]+/sendMessage$", urlsplit(url).path, re.IGNORECASE))


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
