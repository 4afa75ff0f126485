"""Sorts what arrives on a broker's topics for a monitor. Whatever is malformed is counted and skipped."""

import logging

import msgspec

from regime_connectors.mqtt.topics import SERVICE_LEVEL, symbol_of
from regime_stream.monitoring.board import RegimeChange
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.reading import read_state
from regime_stream.monitoring.status import Status

MOST_SYMBOLS = 20_000
MOST_SERVICES = 100
_LONGEST_NAME = 1024

log = logging.getLogger(__name__)


class _Presence(msgspec.Struct):
    """A service's presence message."""

    online: bool


class _TooMany(ValueError):
    """One symbol or service more than is kept."""


class Inbox:
    """Checks each message, and passes it to the monitor by its topic."""

    def __init__(self, monitor: Monitor, status: Status, prefix: str) -> None:
        self._monitor = monitor
        self._status = status
        self._prefix = f"{prefix}/"
        status.rejects.update(malformed=0, too_many=0)

    def take(self, topic: str, payload: bytes, quiet: bool = False) -> RegimeChange | None:
        """`quiet` is for what the broker had retained from before we came."""
        try:
            match topic.removeprefix(self._prefix).split("/"):
                case [level, name] if level == SERVICE_LEVEL:
                    self._presence(symbol_of(name), payload)
                case [level, "state"]:
                    return self._state(symbol_of(level), payload, quiet)
                case [level, "status"]:
                    self._condition(symbol_of(level), payload, quiet)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            cause = "too_many" if isinstance(error, _TooMany) else "malformed"
            self._status.rejects[cause] += 1
            count = self._status.rejects[cause]
            if count <= 3 or count.bit_count() == 1:  # ever more rarely, so a flood can't fill the log
                log.warning("skipped a message on %.100s (%d so far): %.200s", topic, count, error)
        return None

    def _state(self, symbol: str, payload: bytes, quiet: bool) -> RegimeChange | None:
        if not payload:  # the way to delete a retained message
            self._monitor.remove(symbol)
            return None
        reading = read_state(payload)
        if reading.symbol != symbol:
            raise ValueError("its symbol is not the one in its topic")
        markets = self._monitor.board.markets
        if symbol not in markets and len(markets) >= MOST_SYMBOLS:
            raise _TooMany(f"the limit is {MOST_SYMBOLS} symbols")
        self._status.messages += 1
        return self._monitor.add(reading, payload, quiet)

    def _condition(self, symbol: str, payload: bytes, quiet: bool) -> None:
        known = self._monitor.board.conditions
        if payload and symbol not in known and len(known) >= MOST_SYMBOLS:
            raise _TooMany(f"the limit is {MOST_SYMBOLS} symbols")
        self._monitor.status(_checked(symbol), payload, quiet)

    def _presence(self, name: str, payload: bytes) -> None:
        online = msgspec.json.decode(payload, type=_Presence).online if payload else None
        known = self._monitor.board.services
        if payload and name not in known and len(known) >= MOST_SERVICES:
            raise _TooMany(f"the limit is {MOST_SERVICES} services")
        self._monitor.service(_checked(name), online)


def _checked(name: str) -> str:
    if not 0 < len(name.encode()) <= _LONGEST_NAME:
        raise ValueError(f"a name in a topic must have 1 to {_LONGEST_NAME} bytes")
    return name
