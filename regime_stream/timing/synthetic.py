"""Simulated prices at timestamps, spaced so that a tracker finds the steps that they were drawn with."""

from __future__ import annotations

import numpy as np

from regime_stream.durations import DAY, SECOND
from regime_stream.errors import DataError
from regime_stream.model import Model
from regime_stream.model.simulation import Simulation
from regime_stream.timing.clock import Clock, Times
from regime_stream.timing.spec import TimingSpec

_LAST_TIME = 9 * 10**18


def simulate_timed(
    model: Model, count: int, start: int, spacing: int | None, seed: int
) -> tuple[Times, Simulation]:
    """`count` returns after a first row at `start`, whose return is zero. `spacing` defaults to the model's."""
    clock = Clock(model.clock, model.steps_per_year)
    spacing = (
        spacing or TimingSpec(bar=model.bar).bar_length or _usual_spacing(clock, clock.row or model.step)
    )
    reach = count * spacing * (7 / 5 if clock.kind == "weekdays" else 1)
    if max(start, 0) + reach > _LAST_TIME:
        raise DataError(
            "the last time would be past the year 2254; ask for fewer --steps or a shorter --step"
        )
    times = clock.grid(start, spacing, count + 1)
    return times, model.simulate(np.append(0.0, clock.steps(times[:-1], times[1:])), seed)


def _usual_spacing(clock: Clock, step: float | None) -> int:
    if step is None:
        return DAY
    length = clock.nanoseconds(step)
    unit = DAY if clock.row and length >= DAY else SECOND if length >= SECOND else 1000
    return max(round(length / unit), 1) * unit
