"""A long run of ticks goes in as arrays, which must change nothing that is published."""

import msgspec
import pytest

from tests.engine.test_engine import FEED, LATER, make
from tests.support.services import observations, price_ticks

FAULTS = {
    "none": {},
    "spike": {"value": 1e4},
    "late": {"time": 1},
    "future": {"time": 2 * LATER},
    "zero": {"value": 0.0},
    "other kind": {"kind": "log_return"},
}


@pytest.mark.parametrize("bar", ["10s", "5min"])
@pytest.mark.parametrize("fault", FAULTS)
def test_one_message_of_many_ticks_gives_what_many_messages_give(fault, bar):
    ticks, together, singly = observations(price_ticks(600, spacing=20)), make(bar=bar), make(bar=bar)
    ticks[300] = msgspec.structs.replace(ticks[300], **FAULTS[fault])
    for part in (ticks[:1], ticks[1:]):
        together.take(part, FEED, LATER)
    for tick in ticks:
        singly.take([tick], FEED, LATER)
    one, other = (sorted(engine.drain(), key=lambda message: message.kind) for engine in (together, singly))
    assert one == other and len(one) > 35
