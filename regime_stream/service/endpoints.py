"""From the addresses that users type to sources and sinks."""

import hashlib
import math
import os
import re
import socket
from collections.abc import AsyncIterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from regime_connectors.errors import InputError
from regime_connectors.files import ReadOptions
from regime_connectors.kafka import is_kafka
from regime_connectors.mqtt.address import is_mqtt, parse_address
from regime_connectors.mqtt.sink import MqttSink
from regime_connectors.mqtt.source import MqttSource
from regime_connectors.sinks import LinesSink
from regime_connectors.sources import IteratorSource
from regime_connectors.streams import Sink, Source
from regime_connectors.venues import is_venue

# A run that is meant to end must not wait for a broker for ever. A pipe may be live for as long as it is open.
FINITE_PATIENCE_SECONDS = 30.0
_LINES_SUFFIXES = (".jsonl", ".ndjson")

SourceSpec = str | os.PathLike[str] | Source | AsyncIterable[Any]
SinkSpec = str | os.PathLike[str] | Sink


@dataclass(frozen=True)
class Endpoints:
    """A service's sources and sinks, as the user gave them."""

    sources: Sequence[SourceSpec]
    sinks: Sequence[SinkSpec]
    reading: ReadOptions = field(default_factory=ReadOptions)
    speed: float | None = None
    follow: bool = False
    kafka_options: Mapping[str, str] = field(default_factory=dict)

    def make_sources(self, name: str, token: str | None = None) -> list[Source]:
        """`token` is that of the state folder, with which brokers keep our place between runs."""
        sources = [self._source(spec, name, token) for spec in self.sources]
        _refuse_twins("source", sources)
        if (self.speed or self.follow) and not any(map(_is_file, self.sources)):
            raise InputError("--speed and --follow apply to files, and no source is a file")
        return sources

    def make_sinks(self, name: str, sources: Sequence[Source], token: str | None = None) -> list[Sink]:
        patience = FINITE_PATIENCE_SECONDS if all(source.is_replay for source in sources) else math.inf
        sinks = [self._sink(spec, name, token, patience) for spec in self.sinks]
        _refuse_loops(sources, sinks)
        _refuse_twins("sink", sinks)
        return sinks

    def _source(self, spec: SourceSpec, name: str, token: str | None) -> Source:
        if isinstance(spec, Source):
            return spec
        if isinstance(spec, AsyncIterable):
            return IteratorSource(spec, f"iterator {list(self.sources).index(spec) + 1}")
        text = os.fspath(spec)
        if is_mqtt(text):
            address = parse_address(text, "ticks")
            identifier = self._session_name(name, address.prefix, token)
            return MqttSource(address, identifier, resumed=token is not None)
        if is_kafka(text):
            from regime_connectors.kafka.source import KafkaSource

            # A place in the topic goes with one state folder, and would make another skip ticks.
            # The user's group is its prefix, since access rules often grant groups by one.
            options = dict(self.kafka_options)
            group = "-".join(filter(None, [options.get("group.id", "regime-stream"), "run", name, token]))
            return KafkaSource(text, options, group, resumed=token is not None)
        if is_venue(text):
            from regime_connectors.venues.source import VenueSource

            return VenueSource(text)
        if text != "-" and not os.path.exists(text) and (match := re.match(r"\w{2,}:", text)):
            raise InputError(
                f"a source that starts with {match[0]} is unknown; give a file, -, mqtt://HOST:PORT/ticks, "
                "kafka://HOST:PORT/ticks, or a venue (binance, coinbase, kraken, alpaca) as VENUE:SYMBOLS"
            )
        from regime_connectors.files.stream.replay import FileSource

        return FileSource(text, self.reading, speed=self.speed, follow=self.follow)

    def _sink(self, spec: SinkSpec, name: str, token: str | None, patience: float) -> Sink:
        if isinstance(spec, Sink):
            return spec
        text = os.fspath(spec)
        if text == "-":
            return LinesSink(None)
        if is_mqtt(text):
            address = parse_address(text, "regime")
            identifier = token and self._session_name(name, f"to {address}", token)
            return MqttSink(address, name, patience, identifier)
        if is_kafka(text):
            from regime_connectors.kafka.sink import KafkaSink

            return KafkaSink(text, dict(self.kafka_options))
        if "://" in text or not text.lower().endswith(_LINES_SUFFIXES):
            shown = re.sub("://.*", "://...", text)
            raise InputError(
                f"{shown}: a sink is mqtt://HOST:PORT/regime, kafka://HOST:PORT/regime, a .jsonl file or -"
            )
        return LinesSink(Path(text))

    def _session_name(self, name: str, prefix: str, token: str | None) -> str:
        """The same for each run of one service, and short enough for any broker."""
        places = [re.sub(r"//[^/]*@", "//", str(sink)) for sink in self.sinks]  # no password
        owner = token or (socket.gethostname(), os.getcwd(), places)
        return "regime-stream-" + hashlib.sha256(repr((owner, name, prefix)).encode()).hexdigest()[:9]


def _refuse_loops(sources: Sequence[Source], sinks: Sequence[Sink]) -> None:
    for source, sink in product(sources, sinks):
        if "://" in source.name and f"{sink.name}/".startswith(f"{source.name}/"):
            raise InputError(
                f"{sink.name} lies within {source.name}, so the service would read its own output"
            )


def _is_file(spec: SourceSpec) -> bool:
    if isinstance(spec, str):
        return not (is_mqtt(spec) or is_kafka(spec) or is_venue(spec))
    return isinstance(spec, os.PathLike)


def _refuse_twins(role: str, endpoints: Sequence[Source] | Sequence[Sink]) -> None:
    names = [endpoint.name for endpoint in endpoints]
    if not names:
        raise InputError(f"the service needs at least one {role}")
    if twins := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the {role} {twins[0]} is given twice")
