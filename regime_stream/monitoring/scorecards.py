"""Each symbol's latest forecasts, kept cheaply as they come and scored only when /metrics is read."""

from __future__ import annotations

import logging
import math
import time
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from regime_stream.monitoring.reading import Reading

if TYPE_CHECKING:
    from regime_stream.model.parameters import Model
    from regime_stream.monitoring.score import Scorer

log = logging.getLogger(__name__)

WINDOW = 200
LEAST_RETURNS = 20
_SECONDS_A_SCRAPE = 1.0

ModelLookup = Callable[[str], "Model | None"]


class Score(NamedTuple):
    """The mean log density, the model's own expectation of it, and their gap in standard deviations."""

    actual: float
    expected: float
    deviation: float


@dataclass(slots=True)
class _Card:
    """One symbol's forecasts under one model, in rows of `width` numbers as `Scorer.score` takes them."""

    model_id: str
    width: int
    rows: array[float] = field(default_factory=lambda: array("f"))
    unscored: bool = False
    score: Score | None = None
    scored_at: float = 0.0


class Scorecards:
    """For the first `most` symbols seen, which are those that get metrics of their own."""

    def __init__(self, most: int, model_of: ModelLookup | None) -> None:
        self._most = most
        self._model_of = model_of
        self._scorer: Scorer | None = None
        self.cards: dict[str, _Card] = {}

    def add(self, before: Reading | None, reading: Reading) -> None:
        card = self.cards.get(reading.symbol)
        width = len(reading.states) + 2
        if card is None or card.model_id != reading.model or card.width != width:
            if card is not None or len(self.cards) < self._most:
                self.cards[reading.symbol] = _Card(reading.model, width)
        elif reading.withdraws:
            # Nor is this one scored, as it was not forecast from the message before it.
            del card.rows[-reading.withdraws * width :]
            card.unscored = True
        elif before and reading.seq == before.seq + 1 and reading.log_density is not None:
            # As the filter saw the return: without the time of day.
            log_density = max(reading.log_density, -1e30) + math.log(reading.scale)
            card.rows.extend((log_density, reading.dt or 0.0, *before.probabilities))
            card.unscored = True
            if len(card.rows) > (WINDOW + WINDOW // 4) * width:
                del card.rows[: -WINDOW * width]

    def mean_log_density(self, symbol: str) -> float | None:
        card = self.cards[symbol]
        recent = card.rows[-WINDOW * card.width :: card.width]
        return sum(recent) / len(recent) if len(recent) >= LEAST_RETURNS else None

    def scoring_job(self) -> Callable[[], None]:
        """Copies what there is to score, so that the job can run on another thread."""
        work = []
        for symbol, card in self.cards.items():
            if self._model_of and card.unscored and len(card.rows) >= LEAST_RETURNS * card.width:
                model = self._model_of(symbol)
                if model is not None and model.id == card.model_id:
                    work.append((card, model, card.rows[-WINDOW * card.width :]))
                    card.unscored = False
        return lambda: self._score(work) if work else None

    def _score(self, work: list[tuple[_Card, Model, array[float]]]) -> None:
        import numpy as np

        from regime_stream.monitoring.score import Scorer

        self._scorer = self._scorer or Scorer()
        start = time.monotonic()
        # Many new models take a while, so those that have waited longest go first and the rest next time.
        for card, model, packed in sorted(work, key=lambda item: item[0].scored_at):
            if time.monotonic() - start > _SECONDS_A_SCRAPE:
                card.unscored = True
                continue
            card.scored_at = time.monotonic()
            rows = np.array(packed, dtype=np.float64).reshape(-1, card.width)
            if (rows[:, 1] > 0).all():
                try:
                    card.score = Score(*self._scorer.score(model, rows))
                except (ValueError, ArithmeticError) as error:
                    log.warning("could not work out a model's expected log score: %s", error)
                    return
