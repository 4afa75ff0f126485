"""A file or a pipe as a source for the service."""

import asyncio
import math
import os
import stat
import sys
from collections.abc import AsyncGenerator, Iterator, Sequence
from concurrent.futures import Future
from itertools import pairwise
from threading import Event, Thread
from typing import TypeVar, cast

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files.formats.opening import STANDARD_INPUT
from regime_connectors.files.options import ReadOptions
from regime_connectors.files.parse.stamps import SECOND
from regime_connectors.files.reader import Reader
from regime_connectors.files.stream.following import FileFollower
from regime_connectors.files.stream.live import NewRows, Window
from regime_connectors.files.stream.piping import announced, read_pipe
from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Batch, Rereading, Source

_BATCH_ROWS = 4096
_Part = TypeVar("_Part")


class FileSource(Source):
    """Replays a file, or `-` for standard input, with its symbols merged in time order.

    `speed` is how many times faster than real time, or rows a second for a series without times; None is flat out.
    With `follow` it doesn't end, but takes the new rows whenever the file grows or is replaced.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        reading: ReadOptions | None = None,
        *,
        speed: float | None = None,
        follow: bool = False,
    ) -> None:
        self._path = os.fspath(path)
        super().__init__(STANDARD_INPUT if self._path == "-" else self._path)
        if speed is not None and not 0 < speed < math.inf:
            raise InputError(f"--speed must be a number above zero, not {speed}")
        self._reading, self._speed = reading or ReadOptions(), speed
        self._piped = _is_pipe(self._path)
        self._follow = follow and not self._piped and self._path != "-"
        self.finite, self.rereads = not self._follow, not self._piped
        self.in_backlog = not (speed or self._piped)
        self._start: tuple[int, float] | None = None  # the first row's time, and the loop's time then

    async def batches(self) -> AsyncGenerator[Sequence[Batch], None]:
        stop = Event()
        windows = self._windows(stop)
        self.link.up = self._piped
        try:
            while (window := await _next_in_thread(windows)) is not None:
                self.link.up = True
                if window and isinstance(window[0], Rereading):
                    yield [Batch(window)]
                elif window:
                    async for items in self._paced(_MergedWindow(cast(Window, window))):
                        yield [Batch(items)]
                else:  # a followed file has been read to its present end
                    self.in_backlog = False
        finally:
            stop.set()

    def _windows(self, stop: Event) -> Iterator[Window | list[Rereading]]:
        def give_up_if_stopped(done: float, total: float | None) -> None:
            if stop.is_set():
                raise InterruptedError

        if self._piped:
            yield from read_pipe(self._path, self._reading, stop)
        elif self._follow:
            yield from FileFollower(self._path, self._reading, stop)
        else:
            yield from NewRows().read(
                announced(Reader(self._path, self._reading, progress=give_up_if_stopped))
            )

    async def _paced(self, rows: "_MergedWindow") -> AsyncGenerator[Sequence[Observation | Ticks], None]:
        now = asyncio.get_running_loop().time
        done = 0
        while done < len(rows.times):
            stop = min(done + _BATCH_ROWS, len(rows.times))
            if self._speed:
                first, began = self._start = self._start or (int(rows.times[0]), now())
                unit = SECOND if rows.timed else 1
                due = began + (rows.times[done:stop] / unit - first / unit) / self._speed
                await asyncio.sleep(max(due[0] - now(), 0))
                stop = done + max(int(np.searchsorted(due, now(), "right")), 1)
            yield rows.items(done, stop)
            done = stop


class _MergedWindow:
    """The rows of a window's symbols in one time order."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self.timed = window[0].timed
        times = np.concatenate([ticks.times for ticks in window])
        order = np.argsort(times, kind="stable")
        self.times = times[order]
        self._order = order
        self._observations: list[Observation] = []

    def items(self, start: int, stop: int) -> Sequence[Observation | Ticks]:
        window, rows = self._window, self._order[start:stop]
        if len(window) == 1:
            ticks = window[0].select(slice(start, stop))
            return ticks.observations() if self.timed and stop - start == 1 else [ticks]
        if self.timed:
            self._observations = self._observations or [
                row for ticks in window for row in ticks.observations()
            ]
            return [self._observations[row] for row in rows.tolist()]
        edges = pairwise(np.cumsum([0, *(len(ticks.times) for ticks in window)]))
        owns = (rows[(first <= rows) & (rows < end)] - first for first, end in edges)
        return [ticks.select(own) for ticks, own in zip(window, owns, strict=True) if len(own)]


def _is_pipe(path: str) -> bool:
    try:
        mode = (os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)).st_mode
    except (OSError, ValueError) as error:
        if path == "-":
            return False  # a stand-in for standard input, as in a notebook
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from error
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


async def _next_in_thread(windows: Iterator[_Part]) -> _Part | None:
    """In a daemon thread, so that a read that blocks can't keep the process from ending."""
    result: Future[_Part | None] = Future()
    result.set_running_or_notify_cancel()

    def work() -> None:
        try:
            result.set_result(next(windows, None))
        except Exception as error:
            result.set_exception(error)

    Thread(target=work, name="file source", daemon=True).start()
    return await asyncio.wrap_future(result)
