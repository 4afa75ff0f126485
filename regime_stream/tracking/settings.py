"""What a user may choose about tracking. Light enough for the command line to import."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from regime_stream.durations import parse_duration
from regime_stream.errors import DataError

if TYPE_CHECKING:
    from regime_stream.model import Model

CLOCKS = ("calendar", "weekdays", "steps")
OFF = "none"
TIMING_FIELDS = ("bar", "clock", "steps_per_year", "max_gap")


@dataclass(frozen=True)
class TrackerSettings:
    """How observations become returns, and returns become regimes.

    Args:
        method, substeps, rule: as for `RegimeFilter`.
        bar, max_gap: a length of time such as "5min", or "none". None takes the model's.
        clock, steps_per_year: as for `Model`. None takes the model's.
        switch_odds: the regime changes when another is this many times as likely as the present one.
    """

    method: str = "exact"
    substeps: int | None = None
    rule: str | None = None
    bar: str | None = None
    clock: str | None = None
    steps_per_year: float | None = None
    max_gap: str | None = None
    switch_odds: float = 4.0

    def __post_init__(self) -> None:
        for flag, length in (("--bar", self.bar), ("--max-gap", self.max_gap)):
            try:
                if length is not None and length != OFF:
                    parse_duration(str(length))
            except DataError as error:
                raise DataError(f"{flag}: {error}, or {OFF}") from None
        if self.clock not in (None, *CLOCKS):
            raise DataError(f"--clock: expected one of {', '.join(CLOCKS)}, got {self.clock!r}")
        if self.steps_per_year is not None:
            if not 0 < self.steps_per_year < math.inf:
                raise DataError(f"--steps-per-year: expected a number above zero, got {self.steps_per_year}")
            if self.clock not in (None, "steps"):
                raise DataError(f"--steps-per-year: only the clock 'steps' uses it, not {self.clock!r}")
            object.__setattr__(self, "clock", "steps")
        if not 1 <= self.switch_odds < math.inf:
            raise DataError(f"--switch-odds: expected a number from 1 up, got {self.switch_odds}")

    @property
    def timing_choices(self) -> dict[str, Any]:
        """The bar and the clock as chosen here, by the names that `calibrate` takes."""
        return {name: getattr(self, name) for name in TIMING_FIELDS}

    @property
    def fit_requirements(self) -> dict[str, Any]:
        """What a fit must do for its model to suit the method, by the names of `FitOptions`."""
        if self.method in ("quasi-exact", "milstein"):
            return {"shared_sigma": True}
        return {"method": "discrete"} if self.method == "discrete" else {}

    def bar_ns(self, model: Model | None) -> int | None:
        """The bar in nanoseconds: the one chosen here, else the model's, else none."""
        bar = self.bar or (model.bar if model else None)
        return None if bar is None or bar == OFF else parse_duration(bar)
