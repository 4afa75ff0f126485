"""Simulated prices at timestamps, spaced so that a tracker finds the steps that they were drawn with."""

from __future__ import annotations

import numpy as np

from regime_stream.durations import DAY, SECOND
from regime_stream.errors import DataError
from regime_stream.model import Model
from regime_stream.model.simulation import Simulation
from regime_stream.timing.clock import Clock, Times
from regime_stream.timing.hours import LONGEST_INTRADAY
from regime_stream.timing.spec import TimingSpec
from regime_stream.timing.steps import Stepper

_LAST_TIME = 9 * 10**18


def simulate_timed(
    model: Model, count: int, start: int, spacing: int | None, seed: int
) -> tuple[Times, Simulation]:
    """`count` returns after a first row at `start`, whose return is zero. `spacing` defaults to the model's."""
    clock = Clock(model.clock, model.steps_per_year, whole_days=model.whole_days)
    spacing = (
        spacing or TimingSpec(bar=model.bar).bar_length or _usual_spacing(clock, clock.row or model.step)
    )
    reach = _checked(start, count * spacing * (7 / 5 if clock.kind == "weekdays" else 1))
    market = Stepper.of(model, TimingSpec()).market
    if market is None:
        times = clock.grid(start, spacing, count + 1)
        return times, model.simulate(np.append(0.0, clock.steps(times[:-1], times[1:])), seed)
    if spacing > max(market.usual, LONGEST_INTRADAY):
        times = clock.grid(start, spacing, count + 1)
    else:
        while len(times := market.grid(start, start + int(reach), spacing)) <= count + 1:
            reach = _checked(start, reach * 1.5 + DAY)
        times = times[: count + 1]
    dt, scale = market.steps(np.append(times[0], times[:-1]), times)
    path = model.simulate(dt, seed)
    return times, Simulation(path.z * scale, path.states)


def _checked(start: int, reach: float) -> float:
    if max(start, 0) + reach > _LAST_TIME:
        raise DataError(
            "the last time would be past the year 2254; ask for fewer --steps or a shorter --step"
        )
    return reach


def _usual_spacing(clock: Clock, step: float | None) -> int:
    if step is None:
        return DAY
    length = clock.nanoseconds(step)
    unit = DAY if clock.row and length >= DAY else SECOND if length >= SECOND else 1000
    return max(round(length / unit), 1) * unit
