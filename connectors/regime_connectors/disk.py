"""Files whose failed writes say where they were going. The system's own errors name only a failed `open`."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Give any OSError from the block this place as its file's name."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(place)) from None


class _NamedFile(io.FileIO):
    """Unbuffered, so that it sees the failures of a late flush too."""

    place: object

    def write(self, content: Any) -> int:
        with naming(self.place):
            return super().write(content)

    def close(self) -> None:
        with naming(self.place):  # a network's disk may say only now that it is full
            super().close()


def open_output(target: os.PathLike[str] | int, mode: str, place: object) -> io.BufferedWriter:
    """A path or an open descriptor, to write bytes to. Errors call it `place`."""
    with naming(place):
        file = _NamedFile(target, mode, closefd=not isinstance(target, int))
    file.place = place
    return io.BufferedWriter(file)
