"""Tick messages, as they arrive on MQTT and Kafka: JSON in, observations and rejects out."""

import math
import re
from datetime import UTC, datetime
from typing import Any

import msgspec

from regime_connectors.records import Observation
from regime_connectors.streams import Reject

MAX_PAYLOAD_BYTES = 2**20
MAX_SYMBOL_LENGTH = 128
MAX_ID_LENGTH = 128
# Wider than any real move, and narrow enough that no square of one overflows.
MAX_LOG_RETURN = 100.0

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_TIME_LIMIT = 9 * 10**18
_NANOSECOND_DIGITS = re.compile(r"[.,]\d{6}(\d{1,3})")
_EPOCH_TEXT = re.compile(r"\d{9,19}(\.\d{1,9})?", re.ASCII)
_ABSENT = msgspec.Raw()
_ESSENTIALS, _EXTRAS = ("time", "price", "log_return", "id"), ("high", "low", "volume")


class _Tick(msgspec.Struct, gc=False):
    """A tick message. The extras stay unparsed, so that nothing in them can cost the tick."""

    time: int | float | str
    price: float | None = None
    log_return: float | None = None
    id: int | str | None = None
    high: msgspec.Raw = _ABSENT
    low: msgspec.Raw = _ABSENT
    volume: msgspec.Raw = _ABSENT


_decode_whole = msgspec.json.Decoder(_Tick | list[_Tick]).decode
_decode_parts = msgspec.json.Decoder(list[msgspec.Raw]).decode
_decode_one = msgspec.json.Decoder(_Tick).decode
# Python's json module writes these although JSON has no such words.
_NOT_FINITE = re.compile(rb"(?<=[:\s])(NaN|-?Infinity)(?=\s*[,}])")


def decode_ticks(symbol: str, payload: bytes) -> list[Observation | Reject]:
    """One object or an array of them. A bad tick in an array costs only itself."""
    if problem := symbol_problem(symbol):
        return [problem]
    if len(payload) > MAX_PAYLOAD_BYTES:
        return [Reject(symbol, "oversized", f"the message is larger than {MAX_PAYLOAD_BYTES:,} bytes")]
    try:
        ticks = _decode_whole(payload)
    except (ValueError, RecursionError):
        return _salvage(symbol, payload)
    return [_observation(symbol, tick) for tick in (ticks if isinstance(ticks, list) else [ticks])]


def tick_from_mapping(content: Any) -> Observation | Reject:
    """The same tick as a Python mapping, with a `symbol` beside the other keys. `time` may be a datetime."""
    symbol = ""
    try:
        symbol = str(content["symbol"])
        if problem := symbol_problem(symbol):
            return problem
        # numpy's scalars and pandas's timestamps are what users have in hand.
        tick = msgspec.convert({key: _plain(content[key]) for key in _ESSENTIALS if key in content}, _Tick)
        for key in _EXTRAS:
            if key in content:
                setattr(tick, key, content[key])
        return _observation(symbol, tick)
    except (KeyError, TypeError, IndexError):
        return Reject(symbol, "malformed", "expected a mapping with symbol, time, and price or log_return")
    except ValueError as error:
        return Reject(symbol, "malformed", str(error))


def symbol_problem(symbol: str) -> Reject | None:
    if 0 < len(symbol) <= MAX_SYMBOL_LENGTH and symbol.isprintable():
        return None
    shown = ascii(symbol[:MAX_SYMBOL_LENGTH])[1:-1][:MAX_SYMBOL_LENGTH]
    return Reject(shown, "bad_symbol", f"a symbol is 1 to {MAX_SYMBOL_LENGTH} printable characters")


def parse_time(stamp: int | float | str) -> int:
    """Nanoseconds since 1970 from ISO 8601 (UTC unless it says otherwise) or an epoch in s, ms, µs or ns."""
    if not isinstance(stamp, str):
        nanoseconds = _from_epoch(stamp)
    elif stamp[4:5] != "-" and _EPOCH_TEXT.fullmatch(stamp):
        nanoseconds = _from_epoch(float(stamp) if "." in stamp else int(stamp))
    else:
        moment = datetime.fromisoformat(stamp)
        elapsed = moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)
        nanoseconds = (elapsed.days * 86_400 + elapsed.seconds) * 10**9 + elapsed.microseconds * 1000
        if len(stamp) > 26 and stamp[26].isdigit() and (digits := _NANOSECOND_DIGITS.search(stamp)):
            nanoseconds += int(digits[1].ljust(3, "0"))
    if not -_TIME_LIMIT < nanoseconds < _TIME_LIMIT:
        raise OverflowError(nanoseconds)
    return nanoseconds


def _from_epoch(number: int | float) -> int:
    size = abs(number)
    unit = 10**9 if size < 1e11 else 10**6 if size < 1e14 else 10**3 if size < 1e17 else 1
    if isinstance(number, int):
        return number * unit
    # A double holds a present-day time to about a quarter of a microsecond, so finer digits are noise.
    whole = math.floor(number)
    return whole * unit + round((number - whole) * unit / 1000) * 1000


def _plain(value: Any) -> Any:
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if hasattr(value, "dtype"):
        return str(value) if value.dtype.kind == "M" else value.item()
    return value


def _observation(symbol: str, tick: _Tick) -> Observation | Reject:
    try:
        time = parse_time(tick.time)
    except (ValueError, OverflowError):
        detail = f"time {tick.time!r:.60} is not ISO 8601 or an epoch number, between the years 1685 and 2254"
        return Reject(symbol, "bad_time", detail)
    identity = tick.id
    if identity is not None and not (
        -(2**63) <= identity < 2**63 if isinstance(identity, int) else len(identity) <= MAX_ID_LENGTH
    ):
        return Reject(symbol, "malformed", f"an id is a 64-bit integer or up to {MAX_ID_LENGTH} characters")
    price, log_return = tick.price, tick.log_return
    volume = None if tick.volume is _ABSENT else _amount(tick.volume)
    if log_return is None:
        if price is None:
            return Reject(symbol, "bad_value", "a tick needs a finite price or log_return")
        if 0 < price < math.inf:
            high, low = (None, None) if tick.high is _ABSENT else _extremes(tick, price)
            return Observation(symbol, time, price, "price", identity, high, low, volume)
        return Reject(symbol, "bad_value", f"a price must be a finite number above zero, got {price:g}")
    if price is not None:
        return Reject(symbol, "malformed", "a tick has a price or a log_return, not both")
    if abs(log_return) <= MAX_LOG_RETURN:
        return Observation(symbol, time, log_return, "log_return", identity, volume=volume)
    return Reject(symbol, "bad_value", f"a log_return must be within ±{MAX_LOG_RETURN:g}, got {log_return:g}")


def _amount(extra: Any) -> float | None:
    try:
        number = float(extra)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if 0 <= number < math.inf else None


def _extremes(tick: _Tick, price: float) -> tuple[float | None, float | None]:
    high, low = _amount(tick.high), _amount(tick.low)
    return (high, low) if high and low and low <= price <= high else (None, None)


def _salvage(symbol: str, payload: bytes) -> list[Observation | Reject]:
    payload = _NOT_FINITE.sub(b"null", payload.removeprefix(b"\xef\xbb\xbf"))
    try:
        parts: list[Any] = _decode_parts(payload)
    except (ValueError, RecursionError):
        parts = [payload]
    items: list[Observation | Reject] = []
    for part in parts:
        try:
            items.append(_observation(symbol, _decode_one(part)))
        except msgspec.ValidationError as error:
            items.append(Reject(symbol, "malformed", str(error)[:200]))
        except (ValueError, RecursionError) as error:
            items.append(Reject(symbol, "not_json", str(error)[:200]))
    return items
