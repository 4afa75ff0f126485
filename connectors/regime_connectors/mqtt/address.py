"""A broker's address, with the credentials and certificates that go with it."""

import logging
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from regime_connectors.environment import read_secret
from regime_connectors.errors import InputError

log = logging.getLogger(__name__)

PORTS = {"mqtt": 1883, "mqtts": 8883}
_TLS_OPTIONS = ("ca", "cert", "key")
_OPTIONS = (*_TLS_OPTIONS, "password_file", "password_env", "key_password_file", "key_password_env")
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

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}/{self.prefix}"


def is_mqtt(text: str) -> bool:
    return text.lower().startswith(("mqtt://", "mqtts://"))


def parse_address(text: str, default_prefix: str) -> MqttAddress:
    """Read `mqtt[s]://[USER@]HOST[:PORT][/PREFIX][?OPTION=VALUE&...]`. No error repeats the whole text."""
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
    if parts.scheme == "mqtt" and options.keys() & set(_TLS_OPTIONS):
        raise InputError(f"{place}: certificates need TLS; write mqtts://")

    username = unquote(parts.username) if parts.username else os.environ.get(f"{_PREFIX}USERNAME") or None
    if parts.password:
        log.warning("%s: others can read a password in an address; prefer %sPASSWORD", place, _PREFIX)
    password = unquote(parts.password) if parts.password else _secret(place, "password", options)
    if password and not username:
        raise InputError(f"{place}: a password needs a user; write USER@HOST or set {_PREFIX}USERNAME")
    tls = _tls_context(place, options) if parts.scheme == "mqtts" else None
    return MqttAddress(host, port or PORTS[parts.scheme], prefix, username, password, tls)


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
