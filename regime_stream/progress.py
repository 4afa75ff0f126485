"""How far long work has got, for whoever is showing it. The work needn't know whether anyone is."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


def report(share: float) -> None:
    """So much of the present job is done, from 0 to 1."""
    if tell := listener.get():
        tell(share)
