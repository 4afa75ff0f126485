"""Slow work that the end of the process need not wait for, as it would with `asyncio.to_thread`."""

import asyncio
import contextlib
import threading
from collections.abc import Callable


def in_background(work: Callable[[], None]) -> asyncio.Event:
    """Start `work` in a thread. The event is set when it has ended, whether or not it failed."""
    loop, ended = asyncio.get_running_loop(), asyncio.Event()

    def run() -> None:
        try:
            work()
        finally:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(ended.set)

    threading.Thread(target=run, daemon=True).start()
    return ended
