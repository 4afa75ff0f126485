"""How observations become steps, as users and model files spell it. Light enough for the command line."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from regime_stream.durations import parse_duration
from regime_stream.errors import DataError

if TYPE_CHECKING:
    from regime_stream.model import Model

CLOCKS = ("calendar", "weekdays", "steps")
OFF = "none"


@dataclass(frozen=True, kw_only=True)
class TimingSpec:
    """The bar and the clock. A field that is None is left to the model, or else to the data.

    Args:
        bar, max_gap: a length of time such as "5min", or "none". A model may give `max_gap` in years.
        clock, steps_per_year: as for `Model`.
    """

    bar: str | None = None
    clock: str | None = None
    steps_per_year: float | None = None
    max_gap: str | float | None = None

    def __post_init__(self) -> None:
        in_years = isinstance(self.max_gap, float) and self.max_gap > 0
        for flag, length in (("--bar", self.bar), ("--max-gap", None if in_years else self.max_gap)):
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

    @property
    def bar_length(self) -> int:
        """In nanoseconds; zero for no bar."""
        return 0 if self.bar is None or self.bar == OFF else parse_duration(self.bar)

    def over(self, model: Model) -> TimingSpec:
        """These choices, and the model's for the rest."""
        clock = self.clock or model.clock
        return TimingSpec(
            bar=self.bar or model.bar or OFF,
            clock=clock,
            steps_per_year=self.steps_per_year or (model.steps_per_year if clock == "steps" else None),
            max_gap=self.max_gap or model.max_gap or OFF,
        )

    def for_model(self) -> dict[str, Any]:
        """As arguments of `Model`."""
        return {name: None if (value := getattr(self, name)) == OFF else value for name in TIMING_FIELDS}


TIMING_FIELDS = tuple(field.name for field in fields(TimingSpec))
