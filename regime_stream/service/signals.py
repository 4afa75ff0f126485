"""An event loop that signals ask to stop."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from typing import Any


def run_until_signalled(work: Callable[[asyncio.Event], Coroutine[Any, Any, object]]) -> None:
    """Run `work(stop)` in a new event loop. SIGTERM or Ctrl+C sets `stop`, and a second one ends the process."""
    # aiomqtt needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(
        loop_factory=asyncio.SelectorEventLoop if sys.platform == "win32" else None
    ) as runner:
        loop, stop = runner.get_loop(), asyncio.Event()
        numbers = (
            (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        )

        def on_signal(number: int, _: object) -> None:
            if stop.is_set():
                os._exit(128 + number)
            loop.call_soon_threadsafe(stop.set)

        earlier = {number: signal.signal(number, on_signal) for number in numbers}
        try:
            runner.run(work(stop))
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)
