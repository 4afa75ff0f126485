"""When returns end and how long they are: the clock, the bar and the first step together."""

from __future__ import annotations

from typing import Any

from regime_stream.model import Model
from regime_stream.tracking.clock import FIRST_MONDAY, WEEK, Clock
from regime_stream.tracking.settings import OFF, TrackerSettings


class Timing:
    """`bar` is in nanoseconds. `usual_step` is in years, and is what a symbol's first log-return takes."""

    __slots__ = ("_origin", "bar", "clock", "usual_step")

    def __init__(self, clock: Clock, bar: int | None = None, usual_step: float | None = None) -> None:
        if bar and clock.max_gap < clock.years(bar):
            # A longest step that is shorter than the bar would cut every step short.
            clock = Clock(clock.kind, max_gap=clock.years(bar))
        self.clock = clock
        self.bar = bar
        self.usual_step = usual_step
        self._origin = FIRST_MONDAY if bar and bar % WEEK == 0 else 0

    @classmethod
    def of(cls, model: Model, settings: TrackerSettings) -> Timing:
        """The model's timing, with whatever the settings override."""
        max_gap = settings.max_gap or model.max_gap
        clock = Clock(
            settings.clock or model.clock,
            settings.steps_per_year or model.steps_per_year,
            None if max_gap == OFF else max_gap,
        )
        bar, step = settings.bar_ns(model), model.step
        if step and bar and bar != TrackerSettings().bar_ns(model):
            step = clock.years(bar)
        return cls(clock, bar, step and (clock.row or step))

    @property
    def next_step(self) -> float | None:
        """The length that the next step should have, where that is known ahead."""
        return self.clock.years(self.bar) if self.bar else self.clock.row or self.usual_step

    def bar_end(self, time: Any) -> Any:
        """The end of the bar that holds a time, or each of an array. A bar holds its end but not its start."""
        return self._origin - (self._origin - time) // self.bar * self.bar
