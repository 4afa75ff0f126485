"""Where a table's tiles are kept, and when they are built and dropped.

Compiled loops in other threads read a table while it grows. So words are written before the link to them, and a
table that must move or be emptied gets a new array and leaves the old one as it was.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from threading import RLock
from weakref import WeakSet

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.kernels.kernel import Kernel
from regime_stream.kernels.table import lookup
from regime_stream.kernels.table.lookup import DIRECT, MISSING, OCTAVE_ROWS, SLICE_ROWS, Words
from regime_stream.kernels.table.tiles import Tile, centre_drift, fit_tile
from regime_stream.kernels.transition import log_transition

MAX_BYTES = 512 * 2**20
"""For all tables together. Past it the largest is emptied, which changes no result."""

_CACHE_LINE = 8
_SLOW_SECONDS = 20

_log = logging.getLogger(__name__)

_tables: "WeakSet[Table]" = WeakSet()
_writing = RLock()
_may_build = ContextVar("may_build", default=True)


class TileMissing(Exception):
    """A return needs a tile that isn't built."""


@contextmanager
def without_building() -> Iterator[None]:
    """For a caller that can't wait: raise `TileMissing` where a tile would be built."""
    token = _may_build.set(False)
    try:
        yield
    finally:
        _may_build.reset(token)


class Table:
    """log K for one kernel. Whole multiples of `usual_step` get tiles of their own, which are cheaper to build."""

    def __init__(self, kernel: Kernel, usual_step: float | None = None) -> None:
        self.kernel = kernel
        self.shape = (0.0,) * len(kernel.dynamics.drift)
        generator = kernel.dynamics.generator
        self.log_transition: Callable[[float], Floats] = lru_cache(16)(lambda h: log_transition(generator, h))
        self._usual_step = usual_step or 0.0
        self._slices_made = 0
        self._seconds_building = 0.0
        self._building = RLock()
        self.clear()
        with _writing:
            _tables.add(self)

    def clear(self) -> None:
        words = np.zeros(lookup.HEADER_SIZE, dtype=np.int64)
        dynamics = self.kernel.dynamics
        header = centre_drift(dynamics), 0.5 / dynamics.sigma.min(), self._usual_step
        words.view(np.float64)[[lookup.CENTRE, lookup.SCALE, lookup.USUAL_STEP]] = header
        words[lookup.COSTLY] = self.kernel.costly
        with _writing:
            self.words, self._used = words, len(words)

    @property
    def repeats(self) -> int:
        """How many single steps in a row have had the same dt."""
        return int(self.words[lookup.REPEATS])

    def expect(self, dt: Floats, count: int) -> None:
        """Before `count` steps: if one dt is common, give it a slice."""
        if count < lookup.WORTH_A_SLICE or not self.kernel.smooth:
            return
        steps, repeats = np.unique(dt[:: max(1, len(dt) // 64)], return_counts=True)
        common = float(steps[repeats.argmax()])
        with _writing:
            if (
                4 * repeats.max() >= repeats.sum()
                and lookup.locate(self.words, 0.0, common, True)[0] >= OCTAVE_ROWS
            ):
                self._make_room(2 * lookup.ROW_SIZE)
                self._add_row(SLICE_ROWS + self._slices_made % lookup.SLICES, common)
                self._slices_made += 1

    def prepare(self, z: float, dt: float) -> bool:
        """Build what this return needs, and say whether the table serves it."""
        if not self.kernel.smooth or z != z:
            return False
        _, band, _, cell = lookup.locate(self.words, z, dt, True)
        if band >= lookup.ROW_SIZE or cell != MISSING:
            return cell > MISSING
        if not _may_build.get():
            raise TileMissing
        with self._building:
            # Another thread may have built it meanwhile.
            link, band, _, cell = lookup.locate(self.words, z, dt, True)
            if cell == MISSING:
                start = time.thread_time()
                self._build(link, band, z, dt)
                self._count_seconds(time.thread_time() - start)
        return True

    def formula(self, z: float, dt: float) -> Floats:
        """log K for a return that the table doesn't serve. A missing return only lets time pass."""
        return self.log_transition(dt) if z != z else self.kernel.log_kernel(np.array([z]), dt)[0]

    def log_kernels(self, z: Floats, dt: Floats) -> Floats:
        """log K for each return, with shape (len(z), d, d). `dt` has one step for each, or one for all."""
        out = np.empty((len(z), len(self.shape), len(self.shape)))
        if not self.kernel.smooth:
            steps = np.broadcast_to(dt, z.shape)
            order = np.argsort(steps, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1) if len(z) else []:
                h, missing = float(steps[rows[0]]), np.isnan(z[rows])
                if missing.any():
                    out[rows[missing]] = self.log_transition(h)
                if not missing.all():
                    out[rows[~missing]] = self.kernel.log_kernel(z[rows[~missing]], h)
            return out
        n = 0
        while (n := lookup.read_log_kernels(self.words, z, dt, n, out, self.shape)) < len(z):
            h = float(dt[min(n, len(dt) - 1)])
            if not self.prepare(z[n], h):
                out[n] = self.formula(z[n], h)
                n += 1
        return out

    def _count_seconds(self, seconds: float) -> None:
        if self._seconds_building < _SLOW_SECONDS <= self._seconds_building + seconds:
            _log.warning(
                "still building this model's tables, which can take minutes for many states or jumps when steps are "
                "uneven or far shorter than it was fitted on; even bars, and a model fitted on them, are quick"
            )
        self._seconds_building += seconds

    def _build(self, link: int, band: int, z: float, dt: float) -> None:
        if link < SLICE_ROWS:
            if link < lookup.ROUND_ROWS:
                dt = (1 + link - lookup.MULTIPLE_ROWS) * self._usual_step
            self._store(link, band, dt, fit_tile(self.kernel, band, dt, whole_octave=False))
            return
        words = self.words
        octave_link, _, up, cell = lookup.locate(words, z, dt, False)
        if cell == MISSING:
            start = 2.0 ** (octave_link - OCTAVE_ROWS - lookup.OCTAVES // 2)
            self._store(octave_link, band, start, fit_tile(self.kernel, band, start, whole_octave=True))
        elif link != octave_link:
            self._store(link, band, dt, self._slice(words, words[words[octave_link] + band], up))

    def _slice(self, words: Words, tile: int, up: float) -> Tile:
        columns, rows = words[tile : tile + lookup.TILE_GRID]
        links = words[tile + lookup.TILE_GRID + int(up * rows) * columns :][:columns]
        distinct = np.unique(links[links != DIRECT])
        size = lookup.cell_size(len(self.shape), lookup.TERMS)
        cells = [lookup.fix_step(words[at : at + size].view(np.float64), up) for at in distinct]
        return Tile(np.where(links == DIRECT, DIRECT, np.searchsorted(distinct, links))[None], cells)

    def _store(self, link: int, band: int, dt: float, tile: Tile) -> None:
        with _writing:
            self._make_room(sum(map(len, tile.cells)) + tile.grid.size + lookup.ROW_SIZE + 4 * _CACHE_LINE)
            row = self.words[link]
            if row == MISSING or self.words.view(np.float64)[row] != dt:
                row = self._add_row(link, dt)
            links = np.array([*(self._append(cell.view(np.int64)) for cell in tile.cells), DIRECT])
            self.words[row + band] = self._append(np.r_[tile.grid.shape[::-1], links[tile.grid].ravel()])

    def _add_row(self, link: int, dt: float) -> int:
        self.words[link] = row = self._append(np.r_[dt, np.zeros(lookup.ROW_SIZE - 1)].view(np.int64))
        return row

    def _append(self, words: Words) -> int:
        start = self._used + -self._used % _CACHE_LINE
        self._used = start + len(words)
        self.words[start : self._used] = words
        return start

    def _make_room(self, count: int) -> None:
        if self._used + count <= len(self.words):
            return
        while self._grown_size(count) * 8 + sum(t.words.nbytes for t in _tables if t is not self) > MAX_BYTES:
            largest = max(_tables, key=lambda table: len(table.words))
            if len(largest.words) == lookup.HEADER_SIZE:
                break
            largest.clear()
        space = np.zeros(self._grown_size(count) + _CACHE_LINE, dtype=np.int64)
        words = space[-space.ctypes.data // 8 % _CACHE_LINE :]
        words[: self._used] = self.words[: self._used]
        self.words = words

    def _grown_size(self, count: int) -> int:
        return (self._used + count) * 3 // 2
