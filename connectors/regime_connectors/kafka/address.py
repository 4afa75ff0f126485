"""Where the brokers are, and which topics carry what."""

import re
from dataclasses import dataclass

from regime_connectors.errors import InputError

_BROKER = re.compile(r"([\w.-]+|\[[0-9a-fA-F:.]+\])(?::(\d{1,5}))?", re.ASCII)
_CONTENTS = ("ticks", "regime")


@dataclass(frozen=True)
class KafkaAddress:
    """A topic, and whether it `carries` ticks or results."""

    brokers: str
    topic: str
    carries: str

    def __str__(self) -> str:
        return f"kafka://{self.brokers}/{self.topic}"


def parse_address(text: str, usual: str) -> KafkaAddress:
    """Read `kafka://HOST[:PORT][,...][/TOPIC][?carries=ticks|regime]`.

    `usual` is both the default topic and what a topic of any name but those two carries.
    """
    place, _, query = text[len("kafka://") :].partition("?")
    brokers, _, topic = place.partition("/")
    brokers, topic = check_brokers(brokers), check_topic(topic.rstrip("/") or usual)
    if query not in ("", *(f"carries={content}" for content in _CONTENTS)):
        raise InputError(
            f"kafka://{brokers}: an address can set only carries=ticks or carries=regime; "
            "client settings go in --kafka-option"
        )
    return KafkaAddress(
        brokers, topic, query.removeprefix("carries=") or (topic if topic in _CONTENTS else usual)
    )


def check_brokers(text: str) -> str:
    brokers = []
    for broker in text.split(","):
        match = _BROKER.fullmatch(broker.strip())
        if not match or not 0 < int(match[2] or 9092) < 65536:
            raise InputError(
                "Kafka's brokers are written HOST:PORT, with commas between them; "
                "a user and password go in --kafka-option"
            )
        brokers.append(f"{match[1]}:{match[2] or 9092}")
    return ",".join(brokers)


def check_topic(topic: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,100}", topic, re.ASCII) or topic in (".", ".."):
        raise InputError(f"{topic[:100]!r} is no Kafka topic: use up to 100 letters, digits, dots, _ and -")
    return topic


def result_topics(topic: str) -> dict[str, str]:
    """The topic for each kind of message. States have the main one to themselves."""
    return {"state": topic, **{kind: f"{topic}.{kind}" for kind in ("change", "status", "error")}}
