"""A broker's address, with the credentials and certificates that go with it."""

import logging
import math
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from regime_connectors.environment import read_secret
from regime_connectors.errors import InputError

log = logging.getLogger(__name__)

PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_SECURE = ("mqtts", "wss")
_TLS_OPTIONS = ("ca", "cert", "key")
_SECRET_OPTIONS = ("password_file", "password_env", "key_password_file", "key_password_env")
_OPTIONS = (*_TLS_OPTIONS, *_SECRET_OPTIONS, "path", "rate")
_PREFIX = "REGIME_STREAM_MQTT_"


@dataclass(frozen=True)
class MqttAddress:
    """A broker, how to log in to it, and the prefix of our topics there."""

    host: str
    port: int
    prefix: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    websocket_path: str | None = field(default=None, repr=False)  # its query may hold a token
    rate: float | None = None  # the most messages to publish in a second

    @property
    def scheme(self) -> str:
        return ("ws" if self.websocket_path else "mqtt") + ("s" if self.tls else "")

    @property
    def place(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        return f"{self.scheme}://{self.place}/{self.prefix}"


def is_mqtt(text: str) -> bool:
    return text.lower().startswith(tuple(f"{scheme}://" for scheme in PORTS))


def parse_address(text: str, default_prefix: str) -> MqttAddress:
    """Read `SCHEME://[USER@]HOST[:PORT][/PREFIX][?OPTION=VALUE&...]`. No error repeats the whole text."""
    try:
        # A trailing wildcard is what we subscribe to anyway.
        parts = urlsplit(text.replace("/#?", "?").removesuffix("/#"), allow_fragments=False)
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        host = port = None
    if not is_mqtt(text) or not host or port == 0 or "@" in parts.path:
        raise InputError("a broker's address looks like mqtt://HOST:PORT/TOPIC, with a port from 1 to 65535")
    place = f"{parts.scheme}://{host}"
    prefix = unquote(parts.path).removesuffix("/+").strip("/") or default_prefix
    if not prefix.isprintable() or {"+", "#"} & set(prefix) or len(prefix) > 256:
        raise InputError(f"{place}: the topic must be up to 256 printable characters, without + or #")
    options = dict(parse_qsl(parts.query.replace("+", "%2B"), keep_blank_values=True))
    if options.keys() - set(_OPTIONS):
        raise InputError(f"{place}: the options that an address can take are {', '.join(_OPTIONS)}")
    if parts.scheme not in _SECURE and options.keys() & set(_TLS_OPTIONS):
        raise InputError(f"{place}: certificates need TLS; write {parts.scheme}s://")

    username = unquote(parts.username) if parts.username else os.environ.get(f"{_PREFIX}USERNAME") or None
    if parts.password:
        log.warning("%s: others can read a password in an address; prefer %sPASSWORD", place, _PREFIX)
    password = unquote(parts.password) if parts.password else _secret(place, "password", options)
    if password and not username:
        raise InputError(f"{place}: a password needs a user; write USER@HOST or set {_PREFIX}USERNAME")
    tls = _tls_context(place, options) if parts.scheme in _SECURE else None
    path, rate = _websocket_path(place, prefix, options), _rate(place, options)
    return MqttAddress(host, port or PORTS[parts.scheme], prefix, username, password, tls, path, rate)


def _websocket_path(place: str, prefix: str, options: dict[str, str]) -> str | None:
    if not place.startswith("ws"):
        if "path" in options:
            raise InputError(f"{place}: path= is for ws:// and wss://")
        return None
    if "path" not in options and prefix.partition("/")[0] == "mqtt":
        log.warning("%s: /%s is taken as the topic; the WebSocket's own path goes in ?path=", place, prefix)
    return "/" + options.get("path", "mqtt").removeprefix("/")


def _rate(place: str, options: dict[str, str]) -> float | None:
    if (text := options.get("rate", _setting("rate", options))) is None:
        return None
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 1 <= rate < math.inf:
        raise InputError(f"{place}: rate is the most messages to publish in a second, 1 or more")
    return rate


def _setting(name: str, options: dict[str, str]) -> str | None:
    return options.get(name) or os.environ.get(_PREFIX + name.upper()) or None


def _secret(place: str, name: str, options: dict[str, str]) -> str | None:
    if variable := options.get(f"{name}_env"):
        if variable not in os.environ:
            raise InputError(f"{place}: the environment variable that {name}_env names is not set")
        return os.environ[variable]
    if path := options.get(f"{name}_file"):
        try:
            return Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeDecodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise InputError(f"{place}: can't read the password file {path}: {cause}") from None
    return read_secret(_PREFIX + name.upper())


def _tls_context(place: str, options: dict[str, str]) -> ssl.SSLContext:
    authority, certificate, key = (_setting(name, options) for name in _TLS_OPTIONS)
    if key and not certificate:
        raise InputError(f"{place}: a key needs its certificate; add cert=FILE")
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"{place}: can't load the authority {authority}: {error.strerror}") from None
    if authority:
        # Python 3.13 demands extensions that an authority made with `openssl req -x509` lacks.
        # Signatures, dates and the host's name are checked all the same.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if certificate:
        # With no password at all, OpenSSL would stop to ask for one on the terminal.
        password = _secret(place, "key_password", options) or ""
        try:
            context.load_cert_chain(certificate, key, password)
        except OSError as error:
            raise InputError(
                f"{place}: can't load the certificate {certificate} with its key: {error.strerror}"
            ) from None
    return context
