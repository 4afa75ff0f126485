"""From a path, a pipe or an archive to streams of CSV bytes that can be read more than once."""

import bz2
import errno
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import IO, Any

from regime_connectors.errors import InputError
from regime_connectors.files.formats.arrow import ARROW_FORMATS, arrow_stream
from regime_connectors.files.formats.dataframes import frame_stream
from regime_connectors.files.formats.json_files import is_json, json_streams
from regime_connectors.files.formats.streams import TableStream, stream_of
from regime_connectors.files.formats.workbooks import OLD_WORKBOOK, is_workbook, sheet_stream

STANDARD_INPUT = "standard input"
HEAD_BYTES = 4096
NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
MAX_TABLES = 20_000
# Prices pack by a factor of 3 to 30. Any file may unpack to the allowance.
MAX_UNPACKING, UNPACKING_ALLOWANCE = 200, 2**27
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_TABLE_ENDINGS = "csv|tsv|xls[xmb]?|ods|parquet|pq|feather|arrow"
_ENDINGS = re.compile(
    rf"(\.({_TABLE_ENDINGS}|txt|dat|prn|asc|tab|jsonl?|ndjson))?(\.(gz|bz2|xz|zip))?$", re.I
)
_DAMAGE = (EOFError, OSError, ValueError, NotImplementedError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class Rewindable(io.RawIOBase):
    """A pipe that keeps what has been read from it in a temporary file."""

    def __init__(self, read: Callable[[int], bytes | str]) -> None:
        self._read = read
        self._kept = tempfile.TemporaryFile()  # noqa: SIM115 (closed with this stream)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._kept.readinto(buffer):
            return count
        data, end = self._read(len(buffer)), self._kept.tell()
        self._kept.write(data.encode() if isinstance(data, str) else data)
        self._kept.seek(end)
        return self._kept.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            while self.read(2**20):
                pass
        return self._kept.seek(offset, whence)

    def close(self) -> None:
        self._kept.close()
        super().close()


def is_container(head: bytes) -> bool:
    """Whether these first bytes are of anything but plain lines of cells."""
    return head.startswith((*_UNPACKERS, *_ZIP, *ARROW_FORMATS, OLD_WORKBOOK)) or is_json(head)


def stem_of(path: str) -> str:
    name = PurePath(path).name
    return _ENDINGS.sub("", name) or name


@contextmanager
def open_parts(source: Any, sheet: str | None) -> Iterator[Iterator[TableStream]]:
    """The tables in a file, in `-`, in an open stream or in memory."""
    if not isinstance(source, str) and not callable(getattr(source, "read", None)):
        yield iter([frame_stream(source)])
        return
    piped = not isinstance(source, str) or source == "-"
    path = source if isinstance(source, str) else getattr(source, "name", None)
    name, stem = (path, stem_of(path)) if isinstance(path, str) and path != "-" else (STANDARD_INPUT, "stdin")
    with ExitStack() as stack:
        if isinstance(source, str):
            source = sys.stdin.buffer if piped else stack.enter_context(_open_file(source))
        size = 0
        if piped or not source.seekable():
            source = stack.enter_context(io.BufferedReader(Rewindable(source.read)))
        else:
            size = os.fstat(source.fileno()).st_size
        file = source
        whole = TableStream(name, stem, lambda: _rewound(file), lambda: file.tell() / size if size else 0.0)
        yield _Unpacker(name, lambda: size or file.tell(), stack).tables(whole, sheet)


def _open_file(path: str) -> IO[bytes]:
    try:
        return open(path, "rb")
    except OSError as error:
        hint = "; download it first" if "://" in path else ""
        raise InputError(f"{path}: {error.strerror}{hint}") from error


def _rewound(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    return file


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, InputError | InterruptedError) or getattr(error, "errno", None) in NO_ROOM:
            raise
        raise InputError(f"{name} is damaged or cut short: {error}") from error


class _Unpacker:
    """Opens one file down to its tables, and keeps count of them and of their bytes."""

    def __init__(self, name: str, packed_size: Callable[[], int], stack: ExitStack) -> None:
        self._name, self._packed_size, self._stack = name, packed_size, stack
        self._tables = self._bytes = 0

    def tables(self, part: TableStream, sheet: str | None, depth: int = 0) -> Iterator[TableStream]:
        head = part.open().read(HEAD_BYTES)
        if not is_container(head):
            if sheet is not None and not depth:
                raise InputError(
                    f"{part.name} is not a workbook or a .zip, so --sheet has nothing to choose from"
                )
            yield part
            return
        if depth > 3:
            raise InputError(f"{part.name} is packed several times over; unpack it first")
        part = replace(part, plain=False)
        if unpack := next((unpack for magic, unpack in _UNPACKERS.items() if head.startswith(magic)), None):
            unpacked = self._counted(replace(part, open=lambda: unpack(part.open())))
            yield from self.tables(unpacked, sheet, depth + 1)
        elif is_json(head):
            streams = json_streams(part, sheet)
            self._count(tables=len(streams) - 1)
            yield from map(self._counted, streams)
        else:
            with ExitStack() as stack:
                self._stack.push(stack)  # in case the caller stops half way
                yield from self._read_from_the_end(part, head, sheet, depth, stack)

    def _read_from_the_end(
        self, part: TableStream, head: bytes, sheet: str | None, depth: int, stack: ExitStack
    ) -> Iterator[TableStream]:
        def temporary() -> IO[bytes]:
            return stack.enter_context(tempfile.TemporaryFile())

        file = part.open()
        if depth:
            shutil.copyfileobj(file, file := temporary())
        size = file.seek(0, os.SEEK_END)
        if form := next((form for magic, form in ARROW_FORMATS.items() if head.startswith(magic)), None):
            yield self._counted(arrow_stream(part, file, form))
            return
        if head.startswith(OLD_WORKBOOK):
            yield sheet_stream(part, size, sheet, temporary())
            return
        with _unpacking(part.name):
            archive = stack.enter_context(zipfile.ZipFile(file))
        if is_workbook(archive):
            yield sheet_stream(part, sum(one.file_size for one in archive.infolist()), sheet, temporary())
            return
        members = _members(archive, part.name, sheet)
        self._count(tables=len(members), size=sum(archive.getinfo(member).file_size for member in members))
        for member in members:
            name = f"{part.name}/{member}"
            inner = replace(
                part, name=name, stem=stem_of(member), open=partial(_open_member, archive, member, name)
            )
            yield from self.tables(self._counted(inner, archive.getinfo(member).file_size), None, depth + 1)

    def _counted(self, part: TableStream, counted: int = 0) -> TableStream:
        """The stream, with its bytes counted once however often it is read, and its damage reported."""

        def pieces() -> Iterator[bytes]:
            nonlocal counted
            with _unpacking(part.name):
                file, size = part.open(), 0
                while data := file.read(2**20 if size else HEAD_BYTES):
                    size += len(data)
                    self._count(size=max(size - counted, 0))
                    counted = max(size, counted)
                    yield data

        return replace(part, open=lambda: stream_of(pieces()))

    def _count(self, *, tables: int = 0, size: int = 0) -> None:
        self._tables += tables
        self._bytes += size
        if self._tables > MAX_TABLES:
            raise InputError(
                f"{self._name} holds more than the limit of {MAX_TABLES:,} files or tables; --sheet picks one"
            )
        if self._bytes > max(UNPACKING_ALLOWANCE, MAX_UNPACKING * self._packed_size()):
            raise InputError(
                f"{self._name} unpacks to more than the limit of {MAX_UNPACKING} times its size; if it is sound, "
                "unpack it first"
            )


def _open_member(archive: zipfile.ZipFile, member: str, name: str) -> IO[bytes]:
    try:
        return archive.open(member)
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"{name} has a password or an unknown compression; unpack it first") from error


def _members(archive: zipfile.ZipFile, name: str, wanted: str | None) -> list[str]:
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{name} is an office document but no workbook; save its table as CSV")
    if wanted is not None:
        if chosen := [n for n in names if wanted in (n, PurePath(n).name, stem_of(n))]:
            return chosen
        raise InputError(f"{name} holds no {wanted!r}; --sheet is one of {', '.join(names[:20])}")
    # Archives often hold a read-me or a report beside the data.
    data = [n for n in names if not re.match(r"(?i)read_?me|licen[cs]e|checksum", PurePath(n).name)]
    tables = [n for n in data if re.search(rf"(?i)\.({_TABLE_ENDINGS})(\.gz)?$", n)]
    # JSON beside other files describes them.
    tables = tables or [n for n in data if not n.endswith(".json")]
    if not data:
        raise InputError(f"{name} holds no files of data")
    return sorted(tables or data)
