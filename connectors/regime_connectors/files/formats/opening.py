"""From a path, a pipe or an archive to streams of CSV bytes that can be read more than once."""

import bz2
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
from pathlib import PurePath
from typing import IO, Any

from regime_connectors.errors import InputError
from regime_connectors.files.formats import converting
from regime_connectors.files.formats.dataframes import frame_stream
from regime_connectors.files.formats.streams import TableStream

STANDARD_INPUT = "standard input"
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP, _PARQUET = (b"PK\x03\x04", b"PK\x05\x06"), b"PAR1"
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|dat|prn|asc|tab|xls[xm]?|parquet|pq))?(\.(gz|bz2|xz|zip))?$", re.I)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile)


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


def is_packed(head: bytes) -> bool:
    return head.startswith((*_UNPACKERS, *_ZIP, _PARQUET))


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
        try:
            yield _parts(whole, sheet, stack)
        except _DAMAGE as error:
            raise InputError(f"{name} is damaged or cut short: {error}") from error


def _open_file(path: str) -> IO[bytes]:
    try:
        return open(path, "rb")
    except OSError as error:
        hint = "; download it first" if "://" in path else ""
        raise InputError(f"{path}: {error.strerror}{hint}") from error


def _rewound(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    return file


def _parts(part: TableStream, sheet: str | None, stack: ExitStack, depth: int = 0) -> Iterator[TableStream]:
    head = part.open().read(8)
    if not is_packed(head):
        if sheet is not None and not depth:
            raise InputError(
                f"{part.name} is not a workbook or a .zip, so --sheet has nothing to choose from"
            )
        yield part
        return
    if depth > 2:
        raise InputError(f"{part.name} is packed several times over; unpack it first")
    packed = replace(part, plain=False)
    for magic, unpack in _UNPACKERS.items():
        if head.startswith(magic):
            yield from _parts(replace(packed, open=lambda: unpack(part.open())), sheet, stack, depth + 1)  # noqa: B023
            return
    file = part.open()
    if depth:  # these formats are read from the end, which a packed stream does slowly
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(part.open(), file)
    if head.startswith(_PARQUET):
        yield replace(packed, open=lambda: converting.parquet_as_csv(file, part.name))
        return
    archive = stack.enter_context(zipfile.ZipFile(file))
    if "xl/workbook.xml" in archive.namelist():
        book = converting.Workbook(file, archive, part.name, sheet)
        stack.callback(book.close)
        yield replace(packed, open=book.as_csv, remark=book.remark)
        return
    for member in _members(archive, part.name, sheet):
        inner = replace(packed, name=f"{part.name}/{member}", stem=stem_of(member))
        opener = _member_opener(archive, member, inner.name)
        yield from _parts(replace(inner, open=opener), None, stack, depth + 1)


def _member_opener(archive: zipfile.ZipFile, member: str, name: str) -> Callable[[], IO[bytes]]:
    def open_member() -> IO[bytes]:
        try:
            return archive.open(member)
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"{name} has a password or an unknown compression; unpack it first") from error

    return open_member


def _members(archive: zipfile.ZipFile, name: str, wanted: str | None) -> list[str]:
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{name} is an office document other than .xlsx; save it as .xlsx or CSV")
    if wanted is not None:
        if chosen := [n for n in names if wanted in (n, PurePath(n).name, stem_of(n))]:
            return chosen
        raise InputError(f"{name} holds no {wanted!r}; --sheet is one of {', '.join(names[:20])}")
    # Archives often hold a read-me or a report beside the data.
    data = [n for n in names if not re.match(r"(?i)read_?me|licen[cs]e|checksum", PurePath(n).name)]
    tables = [n for n in data if re.search(r"(?i)\.(csv|tsv|xlsx|parquet)(\.gz)?$", n)]
    if not data:
        raise InputError(f"{name} holds no files of data")
    return sorted(tables or data)
