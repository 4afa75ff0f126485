"""Kafka as a source and a sink. The modules that need the extra `kafka` say so when they are imported."""

from importlib.util import find_spec

from regime_connectors.errors import InputError
from regime_connectors.kafka.address import parse_address


def is_kafka(text: str) -> bool:
    return text.lower().startswith("kafka://")


def carries_ticks(sink: str) -> bool:
    """Whether a sink takes the ticks themselves, for a cluster to filter."""
    return is_kafka(sink) and parse_address(sink, "regime").carries == "ticks"


def require_extra() -> None:
    if not (find_spec("quixstreams") and find_spec("confluent_kafka")):
        raise InputError(
            "Kafka needs the extra `kafka`: run `pip install '.[kafka]'` in regime-stream's folder"
        )
