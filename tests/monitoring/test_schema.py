"""Real messages against docs/messages.schema.json."""

import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from regime_connectors.decoding import decode_ticks
from regime_connectors.records import Observation
from regime_stream.monitoring.reading import read_state
from tests.support.brokers import Client, Mosquitto
from tests.support.services import MODEL, price_ticks, running
from tests.support.waiting import until

DOCS = Path(__file__).parents[2] / "docs"
SCHEMA = json.loads((DOCS / "messages.schema.json").read_text(encoding="utf-8"))
TOPICS = {
    "state": "regime/+/state",
    "change": "regime/+/change",
    "status": "regime/+/status",
    "presence": "regime/_service/+",
    "error": "regime/_service/+/error",
}


def validator(kind):
    return Draft202012Validator({"$defs": SCHEMA["$defs"], "$ref": f"#/$defs/{kind}"})


def described_fields(kind):
    return {*SCHEMA["$defs"][kind]["properties"], *(described_fields("state") if kind == "change" else ())}


async def test_every_kind_of_message_on_a_real_broker_fits_and_is_described_in_full(tmp_path):
    Draft202012Validator.check_schema(SCHEMA)
    with Mosquitto(tmp_path) as broker, Client(broker.port, "regime/#") as client:
        async with running(f"{broker.url}/ticks", f"{broker.url}/regime", MODEL, stale_after=0.05):
            client.publish("ticks/BTC%2FUSD", price_ticks(150))
            client.publish("ticks/B", {"time": "2026-01-05T10:00:00.000000125Z", "log_return": 0.001})
            client.publish("ticks/B", "not JSON")
            await until(lambda: all(map(client.bodies, TOPICS.values())))
            await until(lambda: len(client.bodies(TOPICS["state"])) == 150)
    assert sum(len(client.bodies(topic)) for topic in TOPICS.values()) == len(client.received)
    for kind, topic in TOPICS.items():
        for body in client.bodies(topic):
            validator(kind).validate(body)
            assert body.keys() <= described_fields(kind)


def test_the_manuals_example_fits_and_a_damaged_one_does_not():
    text = re.search(r"```json\n(.*?)```", (DOCS / "subscribing.md").read_text(encoding="utf-8"), re.S)[1]
    example = json.loads(text)
    validator("state").validate(example)
    assert read_state(text.encode()).regime == "calm"
    assert not validator("change").is_valid(example)
    for damage in ({"seq": 0}, {"probabilities": [2]}, {"time": "2026-11-23"}, {"drift": None}):
        assert not validator("state").is_valid(example | damage)


@pytest.mark.parametrize(
    "body",
    [
        {"time": "2026-11-23T14:30:00.125Z", "price": 101.25},
        [{"time": 1795000000, "log_return": -0.0047, "id": 7141}],
        {"time": 1795000000, "price": 0},
        {"time": 1795000000, "log_return": 101},
        {"time": 1795000000, "price": 1, "log_return": 0},
        {"time": 1795000000},
        {"price": 1},
    ],
)
def test_the_schema_takes_the_ticks_that_the_service_takes(body):
    (outcome,) = decode_ticks("A", json.dumps(body).encode())
    assert validator("ticks").is_valid(body) == isinstance(outcome, Observation)
