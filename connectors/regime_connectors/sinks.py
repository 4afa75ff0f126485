"""State messages as JSON Lines, in a file or on standard output."""

import asyncio
import contextlib
import os
import stat
import sys
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from threading import Thread
from typing import BinaryIO

import msgspec

from regime_connectors.errors import ConnectorError
from regime_connectors.streams import Message, Sink

_LONGEST_LINE = 2**20


class LinesSink(Sink):
    """Appends to `path`, or writes to standard output when there is none."""

    def __init__(self, path: Path | None) -> None:
        super().__init__(str(path) if path else "standard output")
        self._path = path

    async def open(self) -> None:
        if self._path:
            _mend_last_line(self._path)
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
            _write_all(getattr(sys.stdout.buffer, "raw", sys.stdout.buffer), lines)
            return
        # Opened each time, so that the file can be rotated.
        with self._path.open("ab", buffering=0) as file:
            is_regular = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            try:
                _write_all(file, lines)
            except OSError:
                if is_regular:
                    with contextlib.suppress(OSError):
                        _mend_last_line(self._path)
                raise
            if is_regular:
                os.fsync(file.fileno())


def _write_all(output: BinaryIO, content: bytes) -> None:
    rest = memoryview(content)
    while rest:
        rest = rest[output.write(rest) or 0 :]


def _mend_last_line(path: Path) -> None:
    """Remove a message that a crash or a full disk cut short; it is sent again. End any other open line."""
    with path.open("a+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END) if file.seekable() else 0
        if not size:
            return
        file.seek(max(0, size - _LONGEST_LINE))
        tail = file.read(_LONGEST_LINE).rpartition(b"\n")[2]
        if len(tail) < _LONGEST_LINE and _is_half_a_message(tail):
            file.truncate(size - len(tail))
        elif tail:
            file.write(b"\n")


def _is_half_a_message(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (ValueError, RecursionError):
        # A power failure can leave zeros where the bytes were to go.
        return line.startswith((b"{", b"\0"))
    return False
