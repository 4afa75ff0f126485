"""Tables that take long to build are built outside the event loop."""

import asyncio
import threading
import time

import numpy as np
import pytest

from regime_connectors.records import Observation
from regime_stream import Model
from regime_stream.kernels.table import Table
from regime_stream.service import loop, timers, timing
from regime_stream.service.rehearsals import rehearse
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.tracker import Tracker
from tests.support.services import (
    MINUTE_YEARS,
    Collector,
    Feed,
    observations,
    posteriors,
    price_ticks,
    running,
)
from tests.support.waiting import until

SECOND = 10**9


def three_states(sigma):
    """Another `sigma` gives a model with no tables yet."""
    return Model([[-2, 1, 1], [1, -2, 1], [1, 1, -2]], [0, 0, 0], [sigma, 0.6, 1.2], step=MINUTE_YEARS)


class Builds:
    """Notes which threads build tables. Other threads than this one wait while `allowed` is clear."""

    def __init__(self, monkeypatch):
        self.threads, self.allowed = [], threading.Event()
        self.allowed.set()
        build, main = Table._build, threading.current_thread()

        def noted(*arguments):
            self.threads.append(threading.current_thread())
            if threading.current_thread() is not main:
                self.allowed.wait()
            build(*arguments)

        monkeypatch.setattr(Table, "_build", noted)

    def hold(self):
        self.threads.clear()
        self.allowed.clear()


@pytest.fixture
def builds(monkeypatch):
    yield (builds := Builds(monkeypatch))
    builds.allowed.set()


async def test_tables_are_built_in_another_thread_and_the_numbers_are_the_librarys(builds):
    feed, sink, ticks, model = Feed(), Collector(), price_ticks(40), three_states(0.301)
    async with running(feed, sink, model):
        builds.threads.clear()
        feed.put(*observations(ticks[:3]))
        feed.put(*observations(ticks[3:]))
        states = await sink.wait_for(39)
    assert builds.threads and threading.current_thread() not in builds.threads
    np.testing.assert_allclose([s["probabilities"] for s in states], posteriors(ticks, model), atol=1e-9)


async def test_a_stop_does_not_wait_out_a_long_build_or_acknowledge_its_input(builds, monkeypatch):
    monkeypatch.setattr(loop, "DRAIN_PATIENCE_SECONDS", 0.1)
    feed, sink = Feed(), Collector()
    async with running(feed, sink, three_states(0.302)):
        builds.hold()
        feed.put(*observations(price_ticks(40)))
        await until(lambda: builds.threads)
    assert feed.acknowledged == 0 and not sink.bodies()


async def test_the_clock_closes_no_bar_whose_ticks_wait_for_tables(builds, monkeypatch):
    monkeypatch.setattr(timing, "SETTLING", 0)
    monkeypatch.setattr(timers, "SETTLING", 0)
    feed, sink = Feed(), Collector()
    async with running(feed, sink, three_states(0.303), bar="1s", grace=0.1) as status:
        builds.hold()
        end = (time.time_ns() // SECOND + 1) * SECOND
        feed.put(Observation("A", end - SECOND, 100.0), Observation("A", end - 2, 100.0))
        feed.put(Observation("A", end - 1, 100.1), Observation("A", end + 1, 100.1))
        await until(lambda: builds.threads)
        await asyncio.sleep((end - time.time_ns()) / SECOND + 0.4)
        builds.allowed.set()
        states = await sink.wait_for(1)
    assert states[0]["price"] == 100.1 and not status.rejects


def test_a_rehearsal_builds_a_weekday_models_own_step(builds):
    model = Model([[-3, 3], [6, -6]], [0, 0], [0.1234, 0.3], clock="weekdays", step=1 / 261)
    rehearse(model, TrackerSettings())
    builds.threads.clear()
    tracker = Tracker("A", model)
    tracker.add(Observation("A", 4 * 86_400 * SECOND, 100.0))
    assert tracker.add(Observation("A", 5 * 86_400 * SECOND, 100.000001)) and not builds.threads
