"""A file followed as it grows or is replaced."""

import os
from collections.abc import Generator, Iterator
from threading import Event
from typing import IO

from regime_connectors.errors import InputError
from regime_connectors.files.detect.sample import NoRows
from regime_connectors.files.formats.opening import HEAD_BYTES, is_container
from regime_connectors.files.options import ReadOptions
from regime_connectors.files.parse.lines import Lines
from regime_connectors.files.reader import Reader
from regime_connectors.files.stream.live import LiveParser, NewRows, Window, log
from regime_connectors.files.stream.piping import announced
from regime_connectors.streams import Rereading

POLL_SECONDS = 0.25
_MOST_POLLS_TO_SETTLE = 8
_FINGERPRINT_BYTES = 4096


class FileFollower:
    """Appended lines are read from where the last look ended. After any other change the file is read again."""

    def __init__(self, path: str, options: ReadOptions, stop: Event) -> None:
        self._path, self._options, self._stop = path, options, stop
        self._new = NewRows()
        self._tail: tuple[LiveParser, Lines] | None = None
        self._fingerprint = b""
        self._said: set[str] = set()

    def __iter__(self) -> Iterator[Window | list[Rereading]]:
        """An empty window says that all there is has been read."""
        seen = self._version()
        try:
            yield from self._read_again()
        except NoRows as error:
            log.info("%s. Waiting for rows", error)
        yield []
        while not self._stop.wait(POLL_SECONDS):
            version = self._version()
            if version in (seen, None):
                continue
            same_file, seen = seen and version and seen[0] == version[0], version
            try:
                if same_file and (yield from self._read_appended()):
                    continue
                self._tail, seen = None, self._settled(version)
                yield from self._read_again()
            except NoRows:
                pass  # it is being written
            except (InputError, OSError) as error:
                self._tail = None
                if str(error) not in self._said:
                    self._said.add(str(error))
                    log.warning("%s. Waiting for the file to change", error)

    def _version(self) -> tuple[int, int, int] | None:
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _settled(self, version: tuple[int, int, int] | None) -> tuple[int, int, int] | None:
        """Half of a newest-first file has the latest rows without those before them, so let the writer finish."""
        for _ in range(_MOST_POLLS_TO_SETTLE):
            self._stop.wait(POLL_SECONDS)
            if version == (version := self._version()):
                break
        return version

    def _read_again(self) -> Iterator[Window | list[Rereading]]:
        before = self._version()
        reader = announced(Reader(self._path, self._options, growing=True), self._said)
        table, lines = reader.tables[0]
        with open(self._path, "rb") as file:
            plain = not is_container(file.read(HEAD_BYTES))
            self._fingerprint = _fingerprint(file, lines.bytes_read)
        after = self._version()
        # A plan made on a few rows is made again when there are more, and so is one of a file replaced meanwhile.
        if (
            plain
            and table.order.rises
            and not table.order.newest_first
            and before
            and after
            and before[0] == after[0]
        ):
            self._tail = LiveParser(table, self._options.symbol, reader.summaries), lines
        yield from self._new.read(reader)

    def _read_appended(self) -> Generator[Window, None, bool]:
        """False if what was read before is no longer there."""
        if self._tail is None:
            return False
        table, lines = self._tail
        with open(self._path, "rb") as file:
            grown = os.fstat(file.fileno()).st_size > lines.bytes_read
            if not grown or _fingerprint(file, lines.bytes_read) != self._fingerprint:
                return False
            file.seek(lines.bytes_read)
            for block in lines.read(file, finish=False):
                yield self._new.of(table.take(block))
            self._fingerprint = _fingerprint(file, lines.bytes_read)
        return True


def _fingerprint(file: IO[bytes], size: int) -> bytes:
    """The two ends of the first `size` bytes."""
    length = min(size, _FINGERPRINT_BYTES)
    file.seek(0)
    start = file.read(length)
    file.seek(size - length)
    return start + file.read(length)
