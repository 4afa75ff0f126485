"""Good news that has to last before it is told, so that whatever flaps is reported in its worse state."""

from collections.abc import Callable, Hashable

# How long an all-clear must stand, by how many its subject has had within the memory.
HOLD_SECONDS = (0, 0, 15, 60, 240, 900, 3600)
MEMORY_SECONDS = 6 * 3600


class AllClears:
    """Holds each subject's all-clear until it is due or withdrawn."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._held: dict[Hashable, tuple[float, Callable[[], None]]] = {}
        self._told_at: dict[Hashable, list[float]] = {}

    def offer(self, subject: Hashable, tell: Callable[[], None]) -> None:
        """One that is already held keeps its turn."""
        now = self._clock()
        recent = sum(now - then < MEMORY_SECONDS for then in self._told_at.get(subject, ()))
        self._held.setdefault(subject, (now + HOLD_SECONDS[recent], tell))
        if not HOLD_SECONDS[recent]:
            self._tell(subject)

    def withdraw(self, subject: Hashable) -> None:
        self._held.pop(subject, None)

    def forget(self, subject: Hashable) -> None:
        self.withdraw(subject)
        self._told_at.pop(subject, None)

    def release(self, everything: bool = False) -> None:
        """Call this regularly, and with `everything` at the end."""
        now = self._clock()
        for subject in [subject for subject, (due, _) in self._held.items() if everything or due <= now]:
            self._tell(subject)

    def _tell(self, subject: Hashable) -> None:
        _, tell = self._held.pop(subject)
        self._told_at[subject] = [*self._told_at.get(subject, ()), self._clock()][1 - len(HOLD_SECONDS) :]
        tell()
