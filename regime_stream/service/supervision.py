"""Keeping one source's fault from ending the others."""

import contextlib
import logging
from collections.abc import AsyncGenerator, Callable, Sequence

from regime_connectors.backoff import Backoff
from regime_connectors.errors import ConnectorError, InputError, Unreachable
from regime_connectors.streams import Batch, Reject, Source

log = logging.getLogger(__name__)


class Supervisor:
    """Reads sources. One that fails is reported and left behind, until none is left."""

    def __init__(self, sources: Sequence[Source], report: Callable[[Reject], object]) -> None:
        self._sources, self._report = sources, report
        self._faults: list[Exception] = []

    async def groups(self, source: Source) -> AsyncGenerator[Sequence[Batch], None]:
        backoff = Backoff()
        while True:
            try:
                async with contextlib.aclosing(source.batches()) as groups:
                    async for group in groups:
                        yield group
                return
            except Exception as error:
                source.link.up, source.link.problem = False, _describe(source, error)
                if not (isinstance(error, Unreachable) and self._is_live()):
                    self._give_up(source, error)
                    return
                log.warning("%s: %s; still trying", source.name, source.link.problem)
            await backoff.wait()

    def raise_fault(self) -> None:
        """For when all have ended: a run with a source missing is no success."""
        if self._faults:
            raise self._faults[0]

    def _is_live(self) -> bool:
        """Until something works, a broker that doesn't answer is more likely a wrong address."""
        return any(
            (source.link.up or source.link.reconnects) and not (source.is_replay or source.link.gave_up)
            for source in self._sources
        )

    def _give_up(self, source: Source, error: Exception) -> None:
        source.link.gave_up = True
        self._faults.append(error)
        if len(self._faults) == len(self._sources):
            raise error
        detail = f"{source.name}: {source.link.problem}"
        log.error("%s; going on without this source", detail, exc_info=not _is_explained(error))
        self._report(Reject("", "source_failed", detail))


def _is_explained(error: Exception) -> bool:
    return isinstance(error, ConnectorError | InputError | OSError)


def _describe(source: Source, error: Exception) -> str:
    """A stranger's exception may hold a secret, so only the log gets its text."""
    if isinstance(error, ConnectorError | InputError):
        return str(error).removeprefix(f"{source.name}: ")
    return f"it raised {type(error).__name__}"
