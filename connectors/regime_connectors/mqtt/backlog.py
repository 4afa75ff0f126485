"""What a sink has yet to get through to its broker."""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from itertools import islice

from regime_connectors.mqtt.connection import Publication


class Backlog:
    """Results in order, and behind them the retained messages that the broker may have forgotten."""

    def __init__(self) -> None:
        self.results: deque[Publication] = deque()
        self._retained: dict[str, Publication] = {}
        self.doubted: dict[str, Publication] = {}

    def note_retained(self, publications: Iterable[Publication]) -> None:
        retained = {each.topic: each for each in publications if each.retain}
        self._retained |= retained
        if self.doubted:
            for topic in retained:
                self.doubted.pop(topic, None)

    def doubt_retained(self) -> None:
        self.doubted = dict(self._retained)

    def take(self, count: int, depth: float) -> list[Publication]:
        """The next `count` results, or fewer if they would hold over `depth` of one symbol."""
        if depth < count:
            seen: Counter[str] = Counter()
            for place, publication in enumerate(islice(self.results, count)):
                seen[symbol := _symbol_topic(publication)] += 1
                if seen[symbol] > depth:
                    count = place
                    break
        return [self.results.popleft() for _ in range(min(count, len(self.results)))]

    def settle(self, sent: Sequence[Publication], failed: set[int]) -> None:
        """Put back the results at the places that `failed`.

        Any of the same symbol that overtook them go again too, so that its latest is the one retained.
        """
        if failed:
            broken: set[str] = set()
            again = []
            for place, publication in enumerate(sent):
                if place in failed or _symbol_topic(publication) in broken:
                    broken.add(_symbol_topic(publication))
                    again.append(publication)
            self.results.extendleft(reversed(again))
        self.note_retained(each for place, each in enumerate(sent) if place not in failed)


def _symbol_topic(publication: Publication) -> str:
    return publication.topic.rpartition("/")[0]
