"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then. Quick work shows none."""

import threading
import time
from typing import Self

from regime_stream import progress
from regime_stream.cli.console import notice, stderr

SECONDS_BEFORE = 2.0
_SECONDS_A_LINE = 15.0
_SECONDS_A_FRAME = 0.1


class Progress:
    """`with Progress("Fitting", jobs) as shown`, and then raise `shown.done`. A job may `progress.report` its share."""

    def __init__(self, doing: str, total: float = 1, hidden: bool = False) -> None:
        self.doing, self.total, self.done = doing, total, 0.0
        self._within = 0.0, 0.0  # the jobs that were done when one last reported, and its share
        self._over = threading.Event()
        self._painter = threading.Thread(target=None if hidden else self._show, daemon=True)

    def __enter__(self) -> Self:
        self._started, self._token = time.monotonic(), progress.listener.set(self._hear)
        self._painter.start()
        return self

    def __exit__(self, *_: object) -> None:
        progress.listener.reset(self._token)
        self._over.set()
        self._painter.join()

    def set(self, done: float, total: float | None) -> None:
        self.done, self.total = (done, total) if total else (0, 1)

    def _hear(self, share: float) -> None:
        self._within = self.done, share

    def _share(self) -> float:
        return max(self.done, sum(self._within)) / max(self.total, 1)

    def _show(self) -> None:
        if self._over.wait(SECONDS_BEFORE / 2 if stderr.is_terminal else SECONDS_BEFORE):
            return
        if stderr.is_terminal:
            self._draw_bar()
        while not self._over.is_set():
            share = f"{self._share():.0%} " if self._share() else ""
            notice(f"{self.doing}: {share}after {time.monotonic() - self._started:.0f} s")
            self._over.wait(_SECONDS_A_LINE)

    def _draw_bar(self) -> None:
        import rich.progress

        with rich.progress.Progress(console=stderr, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(self.doing, total=None)
            while not self._over.wait(_SECONDS_A_FRAME):
                share = self._share()
                bar.update(task, description=self.doing, completed=share, total=1 if share else None)
