"""A pipe read as it flows."""

import io
import logging
import os
import queue
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from threading import Event, Thread
from typing import Any

from regime_connectors.errors import InputError
from regime_connectors.files.detect.plan import ReadPlan, make_plan
from regime_connectors.files.detect.sample import SAMPLE_LINES, NoRows, take_sample
from regime_connectors.files.formats.opening import STANDARD_INPUT, is_container, stem_of
from regime_connectors.files.options import ReadOptions
from regime_connectors.files.parse.lines import BLOCK_BYTES, Lines, TextBlock
from regime_connectors.files.reader import Reader
from regime_connectors.files.scan import scanning
from regime_connectors.files.scan.table import TableParser
from regime_connectors.files.stream.live import LiveParser, Window, log

_LOOK_SECONDS = 0.25
_LONGEST_LOOK_BYTES = 2**24


class _Pipe(io.RawIOBase):
    """Read by a daemon thread, so that a silent pipe can't keep the process from ending."""

    def __init__(self, path: str, stop: Event) -> None:
        self.name = path
        self.ended = False
        self.unread = memoryview(b"")
        self._stop = stop
        self._arrivals: queue.Queue[bytes | OSError] = queue.Queue(64)
        Thread(target=self._pump, name="pipe", daemon=True).start()

    def _pump(self) -> None:
        try:
            descriptor = os.dup(sys.stdin.fileno()) if self.name == "-" else os.open(self.name, os.O_RDONLY)
            with open(descriptor, "rb", buffering=0) as pipe:
                while (data := pipe.read(2**16)) and self._hand_over(data):
                    pass
            self._hand_over(b"")
        except OSError as error:
            self._hand_over(error)

    def _hand_over(self, item: bytes | OSError) -> bool:
        while not self._stop.is_set():
            with suppress(queue.Full):
                self._arrivals.put(item, timeout=_LOOK_SECONDS)
                return True
        return False

    def gather(self, linger: float = 0.0, most: int = BLOCK_BYTES) -> bytes:
        """Waits for some bytes, and adds those that come within `linger` seconds of them."""
        data, deadline = bytearray(), 0.0
        while not self.ended and len(data) < most:
            try:
                item = self._arrivals.get(
                    timeout=max(deadline - time.monotonic(), 0) if data else _LOOK_SECONDS
                )
            except queue.Empty:
                if self._stop.is_set():
                    raise InterruptedError from None
                if data:
                    break
                continue
            if isinstance(item, OSError):
                raise item
            deadline = deadline or time.monotonic() + linger
            data += item
            self.ended = not item
        return bytes(data)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.unread = self.unread or memoryview(self.gather())
        count = min(len(buffer), len(self.unread))
        buffer[:count], self.unread = self.unread[:count], self.unread[count:]
        return count


def read_pipe(path: str, options: ReadOptions, stop: Event) -> Iterator[Window]:
    """Rows as they arrive. What ends at once, is packed or runs newest first is read to its end, as a file is."""
    name, stem = (STANDARD_INPUT, "stdin") if path == "-" else (path, stem_of(path))
    pipe, lines = _Pipe(path, stop), Lines(name, options.encoding)
    head, text, plan, doubt = b"", b"", None, ""
    while plan is None and len(head) < _LONGEST_LOOK_BYTES:
        head += (data := pipe.gather(_LOOK_SECONDS, _LONGEST_LOOK_BYTES))
        if pipe.ended or is_container(head):
            break
        text += lines.feed(data).text
        try:
            plan = _plan(name, text, options)
        except InputError as error:
            if not isinstance(error, NoRows) and not doubt:
                log.warning("%s. Waiting for rows that settle it", doubt := str(error))
            if text.count(b"\n") > 100 * SAMPLE_LINES:
                break
    if plan is None or plan.newest_first:
        if not pipe.ended:
            log.info("%s can't be read as it flows, so its rows come when it ends", name)
        pipe.unread = memoryview(head)
        yield from announced(Reader(io.BufferedReader(pipe), options)).windows()
        return
    table = TableParser(plan, stem, options, live=True)
    live = LiveParser(table, options.symbol)
    first = live.take(TextBlock(1, text))
    log.info("%s", scanning.describe(table, lines, options))
    yield first
    while not pipe.ended:
        yield live.take(lines.feed(pipe.gather(), final=pipe.ended))


def _plan(name: str, text: bytes, options: ReadOptions) -> ReadPlan | None:
    sample = take_sample(name, text, options)
    plan = make_plan(sample, options, lambda: [TextBlock(1, text).after(sample.lines_above)])
    # One time doesn't show which way the rows run, and its price makes no return yet anyway.
    return None if plan.newest_first is None and plan.kind == "price" else plan


def announced(reader: Reader, said: set[str] | None = None) -> Reader:
    """Scans, and logs the notes that aren't in `said` yet."""
    reader.scan()
    said = set() if said is None else said
    for number, note in enumerate(reader.notes):
        if note not in said:
            said.add(note)
            log.log(
                logging.INFO if number < len(reader.tables) else logging.WARNING,
                "%s",
                note.removeprefix("Warning: "),
            )
    return reader
