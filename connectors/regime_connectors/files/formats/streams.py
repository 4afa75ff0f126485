"""A table of any format as a stream of CSV, so that one reader serves them all."""

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

from regime_connectors.files.options import ReadOptions


@dataclass(frozen=True)
class TableStream:
    """One table. `open` starts it again from its first byte, and `share_read` tells how far that has got."""

    name: str
    stem: str  # its symbol, if it names none
    open: Callable[[], IO[bytes]]
    share_read: Callable[[], float] = lambda: 0.0
    plain: bool = True  # whether the stream is the file's own bytes
    remark: str = ""
    warnings: tuple[str, ...] = ()
    zone: str | None = None
    header_rows: int | None = None  # known where we wrote the CSV from records

    def settled(self, options: ReadOptions) -> ReadOptions:
        """The options, with what is known of CSV that we wrote."""
        if self.header_rows is None:
            return options
        return replace(options, encoding="utf-8", separator=",", skip_rows=0, header_rows=self.header_rows)

    def reworded(self, message: str) -> str:
        return reworded(message, self.header_rows)


def reworded(message: str, header_rows: int | None) -> str:
    """The user never saw the lines of CSV that we wrote, so a message counts records, from 1."""
    if header_rows is None:
        return message
    return re.sub(r"\bline (\d{1,18})\b", lambda line: f"row {int(line[1]) - header_rows}", message)


class _Pieces(io.RawIOBase):
    """A stream of the bytes that an iterator yields."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def stream_of(pieces: Iterator[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Pieces(pieces))


_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


def csv_text(text: str) -> str:
    """A cell that stays on its line."""
    if not _NEEDS_QUOTES.search(text):
        return text
    return '"' + " ".join(text.splitlines()).replace('"', '""') + '"'
