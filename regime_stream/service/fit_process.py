"""Fits in a child process, where they can't hold the interpreter's lock against the event loop.

A process pool would run the user's main script again, and its workers outlive a parent that is killed.
This child ends as soon as its standard input closes.
"""

import asyncio
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import IO, Any, cast

from regime_connectors.records import Ticks
from regime_stream.errors import DataError, ModelError
from regime_stream.fitting.options import FitOptions
from regime_stream.model import Model

Fitted = tuple[Model, tuple[str, ...]]  # with the notes on it


class FitProcess:
    """One fit at a time. The child is started on first need, and again after `close`."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._turn = asyncio.Lock()

    @property
    def busy(self) -> bool:
        return self._turn.locked()

    async def fit(self, ticks: Ticks, options: FitOptions, **choices: Any) -> Fitted:
        """As `calibrate`. Every failure is a DataError."""
        async with self._turn:
            if not self._child:
                self._child = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                    start_new_session=True,  # Ctrl+C is for the parent
                )
            try:
                answer = await asyncio.to_thread(_ask, self._child, (ticks, options, choices))
            except (EOFError, OSError, pickle.UnpicklingError):
                self.close()
                raise DataError("the fitting process ended unexpectedly") from None
        if isinstance(answer, str):
            raise DataError(answer)
        return answer

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with child:
                child.kill()


def _ask(child: subprocess.Popen[bytes], request: object) -> Fitted | str:
    _send(request, cast(IO[bytes], child.stdin))
    return pickle.load(cast(IO[bytes], child.stdout))


def _send(content: object, pipe: IO[bytes]) -> None:
    pickle.dump(content, pipe)
    pipe.flush()


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _serve() -> None:
    from regime_stream.calibration import calibrate

    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        ticks, options, choices = requests.get()
        try:
            calibration = calibrate(ticks, options, **choices)
            _send((calibration.model, tuple(calibration.notes)), answers)
        except (DataError, ModelError) as error:
            _send(str(error), answers)


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(5)
    _serve()
