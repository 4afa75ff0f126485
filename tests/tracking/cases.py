import json

import numpy as np

from regime_connectors.records import Observation, Ticks
from regime_stream import Model
from regime_stream.durations import DAY, SECOND
from regime_stream.output.messages import update_messages
from regime_stream.tracking.states import Update

MINUTE, HOUR = 60 * SECOND, 3600 * SECOND
YEAR = 365.25 * DAY


def at(text):
    return int(np.datetime64(text, "ns").astype(np.int64))


FRIDAY = at("2024-01-05")
MODEL = Model([[-3, 3], [6, -6]], [0.17, -0.25], [0.11, 0.29], states=["calm", "turbulent"], step=DAY / YEAR)


def encoded(outcomes):
    return [
        message for outcome in outcomes if isinstance(outcome, Update) for message in update_messages(outcome)
    ]


def bodies(outcomes, kind="state"):
    return [json.loads(message.payload) for message in encoded(outcomes) if message.kind == kind]


def series(times, values, kind="price"):
    return Ticks("X", np.array(times, dtype=np.int64), np.array(values, dtype=float), kind)


def daily(tracker, returns, first=0):
    """The outcomes of one log-return a day."""
    return [
        tracker.add(Observation("X", FRIDAY + day * DAY, z, "log_return"))
        for day, z in enumerate(returns, first)
    ]
