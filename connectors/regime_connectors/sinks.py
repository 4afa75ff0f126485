"""State messages as JSON Lines, in a file or on standard output."""

import asyncio
import os
import stat
import sys
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from threading import Thread
from typing import BinaryIO

from regime_connectors.errors import ConnectorError
from regime_connectors.streams import Message, Sink


class LinesSink(Sink):
    """Appends to `path`, or writes to standard output when there is none."""

    def __init__(self, path: Path | None) -> None:
        super().__init__(str(path) if path else "standard output")
        self._path = path

    async def open(self) -> None:
        if self._path:
            with self._path.open("a+b") as file:
                _end_last_line(file)
        self.link.up = True

    async def send(self, messages: Sequence[Message]) -> None:
        if lines := b"".join([message.payload + b"\n" for message in messages if message.kind == "state"]):
            # A daemon thread, so that a pipe that nobody reads can't keep the process from ending.
            written: Future[None] = Future()
            written.set_running_or_notify_cancel()
            Thread(target=self._write_and_report, args=(lines, written), daemon=True).start()
            await asyncio.wrap_future(written)

    def _write_and_report(self, lines: bytes, written: Future[None]) -> None:
        try:
            self._write(lines)
            written.set_result(None)
        except Exception as error:
            self.link.up = False
            if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
                error = ConnectorError(f"{self.name}: can't write: {error.strerror}")
            written.set_exception(error)

    def _write(self, lines: bytes) -> None:
        if self._path is None:
            # Past Python's buffer where there is one, as a thread stuck in its lock would abort the exit.
            output = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
            rest = memoryview(lines)
            while rest:
                rest = rest[output.write(rest) or 0 :]
            return
        # Opened each time, so that the file can be rotated.
        with self._path.open("ab") as file:
            file.write(lines)
            file.flush()
            if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                os.fsync(file.fileno())


def _end_last_line(file: BinaryIO) -> None:
    """Keep a line that a crash cut short from spoiling the next one."""
    if file.seekable() and file.seek(0, os.SEEK_END):
        file.seek(-1, os.SEEK_END)
        if file.read(1) != b"\n":
            file.write(b"\n")
