"""Noticing model files that have been replaced."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from regime_connectors.streams import Reject
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model
from regime_stream.service.market import Market
from regime_stream.service.rehearsals import rehearse
from regime_stream.tracking.models import ModelSource
from regime_stream.tracking.settings import TrackerSettings

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 0.5, 10.0  # the least and the most


class Replacement(NamedTuple):
    path: Path
    content: Model | ModelError
    markets: list[Market]

    def vet(self, settings: TrackerSettings) -> Model | Reject:
        """Slow, and safe in another thread."""
        try:
            if isinstance(self.content, ModelError):
                raise self.content
            rehearse(self.content, settings)
        except (ModelError, DataError) as error:
            return Reject("", "bad_model", f"{error}; the earlier model stays in use")
        log.info("%s: now using model %s", self.path, self.content.id)
        return self.content


class ModelWatch:
    def __init__(self, files: ModelSource) -> None:
        self._files = files
        self._next_look = 0.0

    def replacements(self, markets: Iterable[Market]) -> Iterator[Replacement]:
        """Those since the last look. It may be called often, and looks only now and then."""
        started = time.monotonic()
        if started < self._next_look:
            return
        changes = self._files.refresh()
        # Looking at thousands of files must not take more than a sliver of the time.
        least, most = _SECONDS_BETWEEN_LOOKS
        self._next_look = started + min(max(least, 100 * (time.monotonic() - started)), most)
        users = defaultdict(list)
        for market in markets if changes else ():
            if not market.record.waiting:
                users[self._files.path_of(market.symbol)].append(market)
        for path, content in changes.items():
            yield Replacement(path, content, users[path])
