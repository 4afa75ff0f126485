"""Tick messages on their way out, in the form that `decoding` reads back."""

from collections.abc import Iterable
from datetime import datetime, timedelta

import msgspec

from regime_connectors.records import Observation

_EPOCH = datetime(1970, 1, 1)


def format_time(nanoseconds: int) -> str:
    """RFC 3339 in UTC, with only the decimals that it needs."""
    seconds, fraction = divmod(nanoseconds, 10**9)
    decimals = f".{fraction:09d}".rstrip("0") if fraction else ""
    return f"{(_EPOCH + timedelta(seconds=seconds)).isoformat()}{decimals}Z"


def encode_ticks(observations: Iterable[Observation]) -> bytes:
    """One symbol's observations: an object for one, and an array for more."""
    bodies = []
    for observation in observations:
        body: dict[str, object] = {"time": format_time(observation.time), observation.kind: observation.value}
        for key in ("id", "high", "low", "volume"):
            if (value := getattr(observation, key)) is not None:
                body[key] = value
        bodies.append(body)
    return msgspec.json.encode(bodies[0] if len(bodies) == 1 else bodies)
