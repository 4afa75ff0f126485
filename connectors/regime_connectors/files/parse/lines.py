"""Bytes in any encoding, cut anywhere, to blocks of whole UTF-8 lines that end in a line feed."""

import codecs
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files.parse.encoding import legacy_encoding, not_a_table, wide_encoding
from regime_connectors.files.parse.numbers import is_number

MAX_LINE_BYTES = 2**20
BLOCK_BYTES = 2**21
_MAX_LINES_IN_A_CELL = 20
_ALL_BUT_QUOTES = bytes(set(range(256)) - set(b'"\n'))
_OPENS_A_CELL = re.compile(rb'(?:^|[,;\t|]) ?"(?:[^"]|"")*+$')
_CLOSES_A_CELL = re.compile(rb'(?:[^"]|"")*+"(?:$|[,;\t|])')
_WRAPPED = re.compile(rb'(?m)^"((?:[^"\n]|"")*+)"$')


class TextBlock(NamedTuple):
    """Whole lines of UTF-8, and the number of the first."""

    first_line: int
    text: bytes

    def after(self, line: int) -> "TextBlock":
        """The part below that line."""
        count = max(line + 1 - self.first_line, 0)
        pieces = self.text.split(b"\n", count) if count else [self.text]
        return TextBlock(self.first_line + count, pieces[count] if len(pieces) > count else b"")


class Lines:
    """Holds back an unfinished line until its end arrives.

    A quoted cell that spans lines is moved onto its first line, leaving blank ones so that numbers stay true.
    """

    def __init__(self, name: str, encoding: str | None) -> None:
        self.encoding = encoding  # None while all has been ASCII
        self.bytes_read = 0
        self.undecodable_line: int | None = None
        self._name = name
        self._decoder: codecs.IncrementalDecoder | None = None
        self._started = False
        self._wrapped: bool | None = None
        self._unfinished = self._open_cell = b""
        self._next_line = 1

    def read(self, stream: IO[bytes], *, finish: bool = True, width: int = 0) -> Iterator[TextBlock]:
        """Without `finish`, a last line that has no end yet stays held back.

        Each block costs some time for every column, so those of a table of great `width` are larger.
        """
        while data := stream.read(BLOCK_BYTES * min(1 + width // 1000, 16)):
            if (block := self.feed(data)).text:
                yield block
        if finish and (block := self.feed(b"", final=True)).text:
            yield block

    def feed(self, data: bytes, *, final: bool = False) -> TextBlock:
        self.bytes_read += len(data)
        if not self._started:
            data, self._unfinished = self._unfinished + data, b""
            if len(data) < 8 and not final:
                self._unfinished = data
                return TextBlock(1, b"")
            data = self._start(data, final)
        elif self._decoder:
            data = self._decode(data, final)
        text = self._whole_lines(self._unfinished + data, final)
        text = self._open_cell + self._as_utf8(text)
        self._open_cell = b""
        if b'"' in text and b'"' in text.translate(None, _ALL_BUT_QUOTES).replace(b'""', b""):
            text = self._join_cells(text, final)
        if self._wrapped is None and text.strip():
            self._wrapped = _are_wrapped(text)
        if self._wrapped:
            text = _WRAPPED.sub(lambda line: line[1].replace(b'""', b'"'), text)
        block = TextBlock(self._next_line, text)
        self._next_line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
        return block

    def _start(self, head: bytes, final: bool) -> bytes:
        self._started = True
        if encoding := self.encoding or wide_encoding(head):
            self.encoding = encoding
            self._decoder = codecs.getincrementaldecoder(encoding)("replace")
            head = self._decode(head, final)
        if what := not_a_table(head):
            raise InputError(f"{self._name} is {what}")
        return head

    def _decode(self, data: bytes, final: bool) -> bytes:
        assert self._decoder
        try:
            return self._decoder.decode(data, final).encode(errors="replace")
        except UnicodeError as error:
            raise InputError(f"{self._name} is not in {self.encoding} ({error}); see --encoding") from error

    def _whole_lines(self, text: bytes, final: bool) -> bytes:
        held = b""
        if b"\r" in text:
            # A carriage return at the very end may be the first half of a line end.
            body = text if final else text.removesuffix(b"\r").removesuffix(b"\r")
            held = text[len(body) :]
            text = body.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._check_lengths(text)
        if final and text and not text.endswith(b"\n"):
            text += b"\n"
        end = text.rfind(b"\n") + 1
        self._unfinished = text[end:] + held
        return text[:end]

    def _check_lengths(self, text: bytes) -> None:
        start = 0
        while len(text) - start > MAX_LINE_BYTES:
            end = text.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
            if end < 0:
                line = self._next_line + text.count(b"\n", 0, start)
                raise InputError(
                    f"{self._name}, line {line}: longer than the limit of {MAX_LINE_BYTES:,} bytes"
                )
            start = end + 1

    def _as_utf8(self, text: bytes) -> bytes:
        if not text.isascii():
            if self.encoding is None:
                self.encoding = "utf-8" if _is_mostly_utf8(text) else legacy_encoding(text)
            decoded = text.decode("utf-8" if self._decoder else self.encoding, "replace")
            if self.undecodable_line is None and (place := decoded.find("\ufffd")) >= 0:
                self.undecodable_line = self._next_line + decoded.count("\n", 0, place)
            # Files that were joined end to end have byte-order marks in the middle.
            text = decoded.replace("\ufeff", "").encode()
        # The parser would end a cell at a zero byte, and so read a damaged number as a shorter one.
        return text.replace(b"\0", b"?") if b"\0" in text else text

    def _join_cells(self, text: bytes, final: bool) -> bytes:
        lines = text.split(b"\n")[:-1]
        for start in range(len(lines)):
            if not (lines[start].count(b'"') % 2 and _OPENS_A_CELL.search(lines[start])):
                continue
            for end in range(start + 1, min(start + _MAX_LINES_IN_A_CELL, len(lines))):
                if b'"' not in lines[end].replace(b'""', b""):
                    continue
                if not _CLOSES_A_CELL.match(lines[end]):
                    break
                if (joined := b" ".join(lines[start : end + 1])).count(b'"') % 2 == 0:
                    lines[start : end + 1] = [joined] + [b""] * (end - start)
                    break
            else:
                if not final and len(lines) - start < _MAX_LINES_IN_A_CELL:
                    self._open_cell = b"\n".join([*lines[start:], b""])
                    return b"\n".join([*lines[:start], b""])
        return b"\n".join([*lines, b""])


def _are_wrapped(text: bytes) -> bool:
    """Whether each row is one quoted cell, as when a spreadsheet that didn't know the separator saves it again."""
    rows = [_WRAPPED.fullmatch(line) for line in text.split(b"\n", 50)[:-1] if line]
    return bool(rows) and all(
        row and re.search(rb"[,;\t]", row[1]) and not is_number(row[1].decode()) for row in rows
    )


def _is_mostly_utf8(text: bytes) -> bool:
    decoded = text.decode("utf-8", "replace")
    beyond_ascii = len(decoded) - len(decoded.encode("ascii", "ignore"))
    return text.startswith(codecs.BOM_UTF8) or decoded.count("\ufffd") <= 0.1 * beyond_ascii
