"""How an engine treats its symbols. Light enough for the command line to import."""

from dataclasses import dataclass, field

from regime_stream.fitting.options import FitOptions
from regime_stream.tracking.settings import TrackerSettings


@dataclass(frozen=True, kw_only=True)
class EngineSettings:
    """The flags of the same names. Lengths of time are in seconds."""

    tracking: TrackerSettings = field(default_factory=TrackerSettings)
    fitting: FitOptions = field(default_factory=FitOptions)
    fit_after: int = 500
    refit: float | None = None
    grace: float = 1.0
    stale_after: float | None = None
    max_symbols: int = 20_000

    @property
    def refits(self) -> bool:
        """On a schedule or, with --auto, as the history grows."""
        return bool(self.refit) or self.fitting.auto
