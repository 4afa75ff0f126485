"""Silence while a market is shut is no stale feed."""

import pytest

from regime_connectors.records import Observation
from regime_stream.engine.engine import Engine
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.monitoring.status import Status
from regime_stream.tracking.settings import TrackerSettings
from tests.engine.test_engine import FEED, bodies
from tests.support.markets import MINUTE, TRUTH, YEAR, at

PLAIN = TRUTH.replace(step=MINUTE / YEAR)
HOURS = [f"{day} 09:30 to {day} 16:00" for day in ("Mon", "Tue", "Wed", "Thu", "Fri")]
WITH_HOURS = PLAIN.replace(profile={"zone": "America/New_York", "hours": HOURS})


def fed_until(close, model, exchange=None):
    engine = Engine(
        Roster(EngineSettings(tracking=TrackerSettings(exchange=exchange)), model), Reporter(Status())
    )
    engine.progress[FEED].note_contact(True, at(close) - 10 * MINUTE)
    for minutes in range(-5, 1):
        time = at(close) + minutes * MINUTE
        engine.take([Observation("A", time, 100 + minutes / 100)], FEED, time)
    engine.drain()
    return engine


def said_at(engine, time):
    engine.advance(at(time))
    return [(status["stale"], status.get("closed", False)) for status in bodies(engine, "status")]


@pytest.mark.parametrize("model", [None, PLAIN, WITH_HOURS], ids=["no model yet", "plain", "with hours"])
def test_a_half_day_and_a_holiday_are_closed_and_silence_after_the_open_is_stale(model):
    engine = fed_until("2024-07-03 13:00", model, "XNYS")
    assert said_at(engine, "2024-07-03 13:20") == [(False, True)]
    assert said_at(engine, "2024-07-04 12:00") == []
    assert said_at(engine, "2024-07-05 09:31") == [(False, False)]
    assert said_at(engine, "2024-07-05 09:50") == [(True, False)]


def test_without_a_calendar_the_models_hours_tell_a_night_but_not_a_holiday():
    engine = fed_until("2024-07-03 16:00", WITH_HOURS)
    assert said_at(engine, "2024-07-03 16:20") == [(False, True)]
    assert said_at(engine, "2024-07-04 12:00")[-1] == (True, False)


def test_a_feed_that_dies_before_the_close_is_stale():
    engine = fed_until("2024-07-02 15:00", PLAIN, "XNYS")
    assert said_at(engine, "2024-07-02 15:20") == [(True, False)]
    assert said_at(engine, "2024-07-02 16:20") == [(True, True)]
