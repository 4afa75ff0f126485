"""A user's own async iterator as a source."""

from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from typing import Any

from regime_connectors.decoding import tick_from_mapping
from regime_connectors.streams import Batch, Source


class IteratorSource(Source):
    """Each item is a mapping with the keys of a tick message and a `symbol`, or a list of such mappings."""

    def __init__(self, items: AsyncIterable[Any], name: str) -> None:
        super().__init__(name)
        self._items = items

    async def batches(self) -> AsyncGenerator[Sequence[Batch], None]:
        self.link.up = True
        async for item in self._items:
            yield [Batch([tick_from_mapping(tick) for tick in (item if isinstance(item, list) else [item])])]
