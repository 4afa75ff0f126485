"""How a service is to run. Lengths of time are in seconds."""

from dataclasses import dataclass, field
from pathlib import Path

from regime_connectors.errors import InputError
from regime_stream.fitting.options import FitOptions
from regime_stream.tracking.settings import TrackerSettings

# Under these names a service's presence would match subscriptions such as regime/+/state.
_RESERVED_NAMES = ("state", "change", "status")


@dataclass(frozen=True)
class ServiceSettings:
    name: str = "default"
    state_dir: Path | None = None
    tracking: TrackerSettings = field(default_factory=TrackerSettings)
    fitting: FitOptions = field(default_factory=FitOptions)
    fit_after: int = 500
    refit: float | None = None
    grace: float = 1.0
    stale_after: float | None = None
    max_symbols: int = 20_000
    max_queued: int = 20_000

    def __post_init__(self) -> None:
        if not 0 < len(self.name) <= 64 or not self.name.isprintable() or self.name in _RESERVED_NAMES:
            raise InputError(
                f"the name {self.name!r:.80} must be 1 to 64 printable characters, "
                f"and none of {', '.join(_RESERVED_NAMES)}"
            )
