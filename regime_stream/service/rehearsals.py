"""Building a model's tables ahead of need, by running ticks through trackers that are thrown away.

Tables are shared, so the real tracker then finds them ready. A rehearsal changes no result.
"""

import asyncio
import contextlib
import copy
import time
import weakref
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Batch, Item
from regime_stream.durations import DAY, SECOND
from regime_stream.errors import DataError, ModelError
from regime_stream.kernels.table import TileMissing, without_building
from regime_stream.model import Model
from regime_stream.monitoring.background import in_background
from regime_stream.service.history import in_parts
from regime_stream.service.registry import Registry
from regime_stream.tracking.clock import FIRST_MONDAY
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.timing import Timing
from regime_stream.tracking.tracker import Tracker

_symbol_of = attrgetter("symbol")


def rehearse(model: Model, settings: TrackerSettings, from_files: bool = False) -> None:
    """Load the compiled code and build the usual tables now, so that the first real tick needn't wait."""
    tracker, timing = Tracker("rehearsal", copy.copy(model), settings), Timing.of(model, settings)
    usual = timing.clock.nanoseconds(model.step) if model.step else DAY
    step = timing.bar or max(1, round(usual / SECOND)) * SECOND
    # In steps short enough for nanoseconds to hold.
    times, prices = FIRST_MONDAY + np.arange(5) * min(step, 10**18), 100 + np.arange(5) * 1e-6
    for time_of_tick, price in zip(times[:3].tolist(), prices.tolist(), strict=False):
        tracker.add(Observation("rehearsal", time_of_tick, price))
    if from_files:
        list(tracker.extend(Ticks("rehearsal", times[3:], prices[3:])).updates())
    tracker.close_bar()


async def rehearse_on(ticks: Ticks, model: Model, settings: TrackerSettings) -> None:
    """For a model that has just been fitted on these ticks, and that nothing uses yet."""
    tracker = await asyncio.to_thread(Tracker, ticks.symbol, model, settings)
    # In parts, since a stop must wait for the thread.
    for part in in_parts(ticks, len(ticks.times) // 50 + 1):
        await asyncio.to_thread(tracker.extend, part)
    await asyncio.to_thread(rehearse, model, settings)


class Rehearser:
    """Tries input in a thread first, for models whose tables can take minutes.

    Meanwhile the event loop keeps the brokers' connections alive, serves HTTP and hears a stop.
    """

    def __init__(self, registry: Registry, settings: TrackerSettings) -> None:
        self._registry, self._settings = registry, settings
        self._started: list[int] = []
        self._doubles: dict[int, Tracker | None] = {}

    @property
    def busy_since(self) -> int | None:
        """The wall clock's nanoseconds when the input that has waited longest began to."""
        return min(self._started, default=None)

    async def ahead_of(self, batches: Sequence[Batch]) -> None:
        """Return once these can be taken without building tables."""
        # Mostly the tables are there, and handing over to a thread would cost more than finding that out.
        if not self._started:
            with contextlib.suppress(TileMissing), without_building():
                _play(self._steps(batches))
                return
        if not (steps := self._steps(batches)):
            return
        self._started.append(started := time.time_ns())
        try:
            await in_background(lambda: _play(steps)).wait()
        finally:
            self._started.remove(started)
            steps.clear()  # so that a thread that we have left behind ends

    def _steps(self, batches: Sequence[Batch]) -> list[tuple[Tracker, Item]]:
        parts: dict[str, tuple[Tracker, list[Item]]] = {}
        for batch in batches:
            for symbol, run in groupby(batch.items, _symbol_of):
                if symbol not in parts and (tracker := self._understudy(symbol)):
                    parts[symbol] = tracker, []
                if symbol in parts:
                    parts[symbol][1].extend(run)
        return [(tracker, item) for tracker, items in parts.values() for item in items]

    def _understudy(self, symbol: str) -> Tracker | None:
        market = self._registry.markets.get(symbol)
        try:
            model = market.tracker.model if market else self._registry.given_model(symbol)
            if model is None or (double := self._double(model)) is None:
                return None
            if market:
                return Tracker.restore(market.tracker.snapshot(), double.model, self._settings)
            return Tracker(symbol, double.model, self._settings)
        except (DataError, ModelError):
            return None  # the real tracker reports it

    def _double(self, model: Model) -> Tracker | None:
        """An idle tracker on a copy of the model, or None if the model's tables are quick.

        Trackers on one model object share more than tables, and that is not safe between threads.
        """
        if (key := id(model)) not in self._doubles:
            slow = len(model.states) > 2 or model.dynamics.has_jumps
            self._doubles[key] = Tracker("rehearsal", copy.copy(model), self._settings) if slow else None
            weakref.finalize(model, self._doubles.pop, key)
        return self._doubles[key]


def _play(steps: Sequence[tuple[Tracker, Item]]) -> None:
    for tracker, item in steps:
        with contextlib.suppress(DataError, ModelError, ArithmeticError):
            if isinstance(item, Observation):
                tracker.add(item)
            elif isinstance(item, Ticks):
                list(tracker.extend(item).updates())
