"""Fits in a child process, where they can't hold the interpreter's lock against the event loop.

A process pool would run the user's main script again, and its workers outlive a parent that is killed.
This child ends as soon as its standard input closes.
"""

import asyncio
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import IO, Any, cast

from regime_connectors.records import Ticks
from regime_stream.engine.learning import FitJob, Outcome
from regime_stream.errors import DataError, ModelError
from regime_stream.timing.bars import Bars


def run_job(job: FitJob) -> Outcome:
    """In this process. The model has yet to be vetted."""
    try:
        if isinstance(job.data, Bars) and job.model:
            fitted = job.policy.refit(job.data, job.timed, job.model)
        else:
            fitted = job.policy.fit(cast(Ticks, job.data))
    except (DataError, ModelError) as error:
        return str(error)
    return fitted.model, fitted.notes


class FitProcess:
    """One fit at a time. The child is started on first need, and again after `close`."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._turn = asyncio.Lock()

    @property
    def busy(self) -> bool:
        return self._turn.locked()

    async def fit(self, job: FitJob) -> Outcome:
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
                return await asyncio.to_thread(_ask, self._child, job)
            except (EOFError, OSError, pickle.UnpicklingError):
                self.close()
                return "the fitting process ended unexpectedly"

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with contextlib.suppress(BrokenPipeError), child:  # it may not have read all of its job
                child.kill()


def _ask(child: subprocess.Popen[bytes], request: object) -> Outcome:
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
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        _send(run_job(requests.get()), answers)


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(5)
    _serve()
