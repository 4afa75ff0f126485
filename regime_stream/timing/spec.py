"""How observations become steps, as users and model files spell it. Light enough for the command line."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from regime_stream.durations import is_zone, parse_duration
from regime_stream.errors import DataError

if TYPE_CHECKING:
    from regime_stream.model import Model

CLOCKS = ("calendar", "weekdays", "steps")
OFF = "none"
PROFILES = ("auto", OFF)
# Choices that a fit obeys and records, so that a refit obeys them too.
_FOR_FITS = ("profile", "market_zone")


@dataclass(frozen=True, kw_only=True)
class TimingSpec:
    """The bar, the clock and the market. A field that is None is left to the model, or else to the data.

    Args:
        bar, max_gap: a length of time such as "5min", or "none". A model may give `max_gap` in years.
        clock, steps_per_year, exchange: as for `Model`.
        profile: "none" takes every time of day and weekday alike. Closures still count.
        market_zone: the time zone in which a fit looks for the profile.
    """

    bar: str | None = None
    clock: str | None = None
    steps_per_year: float | None = None
    max_gap: str | float | None = None
    profile: str | None = None
    exchange: str | None = None
    market_zone: str | None = None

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
        if self.profile not in (None, *PROFILES):
            raise DataError(f"--profile: expected {' or '.join(PROFILES)}, got {self.profile!r:.80}")
        if self.market_zone is not None and not is_zone(self.market_zone):
            raise DataError(
                f"--market-zone: expected a zone such as America/New_York, got {self.market_zone!r:.80}"
            )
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
        clock, earlier = self.clock or model.clock, model.fit or {}
        return TimingSpec(
            bar=self.bar or model.bar or OFF,
            clock=clock,
            steps_per_year=self.steps_per_year or (model.steps_per_year if clock == "steps" else None),
            max_gap=self.max_gap or model.max_gap or OFF,
            exchange=self.exchange or model.exchange,
            **{name: getattr(self, name) or earlier.get(name) for name in _FOR_FITS},
        )

    def for_model(self) -> dict[str, Any]:
        """As arguments of `Model`."""
        stored = (name for name in TIMING_FIELDS if name not in _FOR_FITS)
        return {name: None if (value := getattr(self, name)) == OFF else value for name in stored}

    def for_record(self) -> dict[str, str]:
        """What a model's `fit` must hold for `over`."""
        return {name: value for name in _FOR_FITS if (value := getattr(self, name))}


TIMING_FIELDS = tuple(field.name for field in fields(TimingSpec))
