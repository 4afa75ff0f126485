"""/metrics, in Prometheus's text format."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate, islice
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from regime_stream.monitoring.background import in_background
from regime_stream.monitoring.board import Board
from regime_stream.monitoring.reading import Condition, Reading
from regime_stream.monitoring.scorecards import Score, Scorecards
from regime_stream.monitoring.status import LATENCY_BOUNDS, Status

MOST_REGIME_LABELS = 16
_PREFIX = "regime_stream_"

# Within Prometheus's ten seconds. Scores that take longer appear in a later scrape.
_SCORING_PATIENCE_SECONDS = 5.0


class _ScrapedSymbol(NamedTuple):
    """One symbol as it was when the scrape began."""

    reading: Reading
    condition: Condition
    score: Score | None
    log_score: float | None


class _FixedCollector(Collector):
    """Hands over metrics that are already made."""

    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


class Metrics:
    """Answers scrapes, one at a time."""

    def __init__(self, board: Board, status: Status, scorecards: Scorecards, alerts: Counter[str]) -> None:
        self._board = board
        self._status = status
        self._scorecards = scorecards
        self._alerts = alerts
        self._one_at_a_time = asyncio.Lock()
        self._scored: asyncio.Event | None = None

    async def render(self) -> bytes:
        """Takes a snapshot on the event loop, and leaves the slow part to a thread so that ticks go on."""
        async with self._one_at_a_time:
            if self._scored is None or self._scored.is_set():
                self._scored = in_background(self._scorecards.scoring_job())
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._scored.wait(), _SCORING_PATIENCE_SECONDS)
            totals = [*_service_families(self._status), *self._board_families()]
            symbols = [self._snapshot(symbol) for symbol in self._scorecards.cards]
            return await asyncio.to_thread(_text, totals, symbols)

    def _snapshot(self, symbol: str) -> _ScrapedSymbol:
        score = self._scorecards.cards[symbol].score
        log_score = score.actual if score else self._scorecards.mean_log_density(symbol)
        return _ScrapedSymbol(
            self._board.markets[symbol].latest, self._board.condition(symbol), score, log_score
        )

    def _board_families(self) -> Iterator[Metric]:
        board = self._board
        unlabelled = len(board.markets) - len(self._scorecards.cards)
        yield _gauge("symbols", "Symbols with a posterior.", len(board.markets))
        stale = sum(condition.stale for condition in board.conditions.values())
        yield _gauge("symbols_stale", "Symbols that have gone quiet while their market is open.", stale)
        yield _gauge("symbols_unlabelled", "Symbols past --metrics-symbols.", unlabelled)
        yield _gauge("service_online", "1 if a watched service is online.", board.services, "name")
        yield _counter("alerts", "Alerts for webhooks, by what became of them.", self._alerts, "outcome")


def _text(totals: list[Metric], symbols: list[_ScrapedSymbol]) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_FixedCollector([*totals, *_symbol_families(symbols)]))
    return generate_latest(registry)


def _service_families(status: Status) -> Iterator[Metric]:
    yield _counter("ticks", "Prices and log-returns taken in.", status.ticks)
    yield _counter("messages", "Messages published, or state messages received by watch.", status.messages)
    yield _counter("rejects", "Input refused, by cause.", status.rejects, "cause")
    yield _counter("findings", "What screening found in the input, by cause.", status.findings, "cause")
    yield _counter("dropped", "What could not be held back and was lost.", status.dropped, "cause")
    links = [((link.role, name), link) for name, link in status.links.items()]
    up = {labels: link.up for labels, link in links}
    reconnects = {labels: link.reconnects for labels, link in links}
    yield _gauge("link_up", "1 if a source or sink is connected.", up, "role", "link")
    yield _counter("reconnects", "Times that a source or sink has reconnected.", reconnects, "role", "link")
    depths = {name: depth() for name, depth in status.queues.items()}
    yield _gauge("queue_depth", "Items waiting in a queue.", depths, "queue")
    bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
    yield HistogramMetricFamily(
        f"{_PREFIX}latency_seconds",
        "From a delivery's arrival until its messages are queued for the sinks.",
        buckets=list(zip(bounds, accumulate(status.latency.counts), strict=True)),
        sum_value=status.latency.total,
    )


def _symbol_families(symbols: list[_ScrapedSymbol]) -> Iterator[Metric]:
    def each(name: str, meaning: str, value: Callable[[_ScrapedSymbol], float | None]) -> Metric:
        values = {s.reading.symbol: number for s in symbols if (number := value(s)) is not None}
        return _gauge(name, meaning, values, "symbol")

    probabilities = {
        (s.reading.symbol, regime): probability
        for s in symbols
        for regime, probability in islice(s.reading.regimes.items(), MOST_REGIME_LABELS)
    }
    labels = {(s.reading.symbol, s.reading.regime): 1 for s in symbols}
    now = time.time()
    yield _gauge("probability", "The filtered probability of a regime.", probabilities, "symbol", "regime")
    yield _gauge("regime", "1 for the regime that a symbol is in.", labels, "symbol", "regime")
    yield each("drift", "Posterior mean growth rate of the log price, a year.", lambda s: s.reading.drift)
    yield each("volatility", "Posterior volatility, a year.", lambda s: s.reading.volatility)
    yield each("value_at_risk", "The 99% value at risk of the next step.", lambda s: s.reading.value_at_risk)
    yield each(
        "age_seconds",
        "Time since the latest return's timestamp.",
        lambda s: now - s.reading.time.timestamp(),
    )
    yield each(
        "stale", "1 if the symbol has gone quiet while its market is open.", lambda s: s.condition.stale
    )
    yield each("closed", "1 if the symbol's market is closed.", lambda s: s.condition.closed)
    yield each("log_score", "Mean log predictive density of recent returns.", lambda s: s.log_score)
    yield each(
        "log_score_expected",
        "What the log score would be on average if the model were true.",
        lambda s: s.score.expected if s.score else None,
    )
    yield each(
        "log_score_deviation",
        "The log score less its expected value, in standard deviations.",
        lambda s: s.score.deviation if s.score else None,
    )


_Values = float | Mapping[str, float] | Mapping[tuple[Any, str], float]


def _gauge(name: str, meaning: str, values: _Values, *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(_PREFIX + name, meaning, labels=labels), values)


def _counter(name: str, meaning: str, values: _Values, *labels: str) -> Metric:
    return _filled(CounterMetricFamily(_PREFIX + name, meaning, labels=labels), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: _Values) -> Metric:
    if not isinstance(values, Mapping):
        family.add_metric((), values)
        return family
    for key, value in values.items():
        family.add_metric(key if isinstance(key, tuple) else (key,), value)
    return family
