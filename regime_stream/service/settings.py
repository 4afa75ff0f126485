"""How a service is to run. Light enough for the command line to import."""

from dataclasses import dataclass
from pathlib import Path

from regime_connectors.errors import InputError
from regime_stream.engine.settings import EngineSettings

# Under these names a service's presence would match subscriptions such as regime/+/state.
_RESERVED_NAMES = ("state", "change", "status")


@dataclass(frozen=True)
class ServiceSettings(EngineSettings):
    """An engine's settings, and those of the service round it."""

    name: str = "default"
    state_dir: Path | None = None
    max_queued: int = 20_000

    def __post_init__(self) -> None:
        if not 0 < len(self.name) <= 64 or not self.name.isprintable() or self.name in _RESERVED_NAMES:
            raise InputError(
                f"the name {self.name!r:.80} must be 1 to 64 printable characters, "
                f"and none of {', '.join(_RESERVED_NAMES)}"
            )
