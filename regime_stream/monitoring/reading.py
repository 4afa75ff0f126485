"""State and status messages as a subscriber sees them. They may come from anyone, so every field is checked."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from regime_stream.charts.wording import YEAR_SECONDS, shortened

LARGEST_MESSAGE = 65_536
MOST_STATES = 1024
_MOST_WARNINGS, _LONGEST_WARNING = 8, 600

_Name = Annotated[str, Meta(min_length=1, max_length=1024)]
_Time = Annotated[datetime, Meta(tz=True)]
_Probability = Annotated[float, Meta(ge=0, le=1 + 1e-9)]
_Number = Annotated[float, Meta(ge=-1e30, le=1e30)]
_Size = Annotated[float, Meta(ge=0, le=1e30)]


class Reading(msgspec.Struct, gc=False, kw_only=True):
    """A state message, of which only the first fields are needed."""

    schema: Literal[1] = 1
    symbol: _Name
    time: _Time
    seq: Annotated[int, Meta(ge=0, le=2**53)]
    states: Annotated[tuple[_Name, ...], Meta(min_length=1, max_length=MOST_STATES)]
    probabilities: tuple[_Probability, ...]
    drift: _Number
    volatility: _Size
    regime: _Name
    since: _Time | None = None
    log_return: _Number | None = None
    model: str = ""
    price: float | None = None
    dt: _Number | None = None
    log_density: float | None = None
    regimes: Annotated[dict[_Name, _Probability], Meta(max_length=MOST_STATES)] = {}
    value_at_risk: _Number | None = None
    drift_error: _Size | None = None
    scale: Annotated[float, Meta(ge=1e-30, le=1e30)] = 1.0
    warmup: bool = False
    withdraws: Annotated[int, Meta(ge=0, le=2**53)] = 0

    def __post_init__(self) -> None:
        if len(self.probabilities) != len(self.states):
            raise ValueError("`states` and `probabilities` differ in length")
        for time in (self.time, self.since):
            if time is not None and not 1 < time.year < 9999:
                raise ValueError("a time is out of range")
        if not self.regimes:
            self.regimes = dict(zip(self.states, self.probabilities, strict=True))
            if self.regime not in self.regimes:
                raise ValueError("`regime` is not one of `states`, and there is no `regimes`")
        elif self.regime not in self.regimes:
            raise ValueError("`regime` is not one of `regimes`")

    @property
    def rank(self) -> int:
        """The regime's place in order of rising volatility, from 0."""
        return list(self.regimes).index(self.regime)

    @property
    def lasted_seconds(self) -> float | None:
        return None if self.since is None else (self.time - self.since).total_seconds()

    @property
    def severity(self) -> float:
        """From 0 in the model's calmest regime to 1 in its most turbulent."""
        return self.rank / max(len(self.regimes) - 1, 1)


class Condition(msgspec.Struct, gc=False):
    """A status message. A market that is closed is not stale."""

    stale: bool
    closed: bool = False
    warnings: tuple[str, ...] = ()
    durations: Annotated[dict[_Name, _Size], Meta(max_length=MOST_STATES)] = {}
    variance_factor: _Size = 1.0

    def __post_init__(self) -> None:
        self.stale = self.stale and not self.closed
        self.warnings = tuple(shortened(text, _LONGEST_WARNING) for text in self.warnings[:_MOST_WARNINGS])

    def usual_seconds(self, regime: str) -> float | None:
        return self.durations[regime] * YEAR_SECONDS if regime in self.durations else None

    @property
    def tag(self) -> str:
        return "closed" if self.closed else "stale" if self.stale else ""


SOUND = Condition(stale=False)

read_status = msgspec.json.Decoder(Condition).decode
_decode = msgspec.json.Decoder(Reading).decode


def read_state(payload: bytes) -> Reading:
    """Raises ValueError, with the cause, for anything but a state message."""
    if len(payload) > LARGEST_MESSAGE:
        raise ValueError(f"it is larger than {LARGEST_MESSAGE} bytes")
    try:
        # As text, so that bad UTF-8 is caught in fields that we skip too: /api/state passes them on.
        return _decode(payload.decode())
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)[:200]) from None
