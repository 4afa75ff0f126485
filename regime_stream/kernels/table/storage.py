"""Where a table's tiles are kept, and when they are built and dropped.

Compiled loops in other threads read a table while it grows. So words are written before the link to them, and a
table that must move or be emptied gets a new array and leaves the old one as it was.
"""

from collections.abc import Callable
from functools import lru_cache
from threading import RLock
from weakref import WeakSet

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.kernels.kernel import Kernel, KernelEstimate
from regime_stream.kernels.table import lookup
from regime_stream.kernels.table.lookup import DIRECT, MISSING, OCTAVE_ROWS, SLICE_ROWS, Words
from regime_stream.kernels.table.tiles import Tile, centre_drift, fit_tile
from regime_stream.kernels.transition import log_transition

MAX_BYTES = 512 * 2**20
"""For all tables together. Past it the largest is emptied, which changes no result."""

_CACHE_LINE = 8
_MULTIPLES = 8
# Which steps get tiles can't be learnt from those seen so far, or a restart would change the last digits.
_DAYS = [1 / days for days in (252, 261, 365.25, 365, 260, 250)]
_COMMON_STEPS = [
    *_DAYS,
    *(1 / count for count in (1, 2, 10, 12, 20, 50, 52, 100, 1000)),
    *(minutes / 1440 * day for day in _DAYS[:4] for minutes in (1, 5, 15, 60)),
    *(minutes / 390 / 252 for minutes in (1, 5, 15, 60)),
]

_tables: "WeakSet[Table]" = WeakSet()
_writing = RLock()


class Table:
    """log K for one kernel. `usual_step` gets tiles of its own, which are cheaper to build than an octave's.

    So do its first multiples. A costly kernel instead has tiles for a day, or with no usual step for any common
    one, and estimates all other steps.
    """

    def __init__(self, kernel: Kernel, usual_step: float | None = None) -> None:
        self.kernel = kernel
        self.shape = (0.0,) * len(kernel.dynamics.drift)
        generator = kernel.dynamics.generator
        self.log_transition: Callable[[float], Floats] = lru_cache(16)(lambda h: log_transition(generator, h))
        if kernel.costly:
            self._own_steps = np.array([usual_step, *_DAYS] if usual_step else _COMMON_STEPS)
        else:
            self._own_steps = np.arange(1.0, _MULTIPLES + 1) * usual_step if usual_step else np.empty(0)
        self._slices_made = 0
        self._building = RLock()
        self.clear()
        with _writing:
            _tables.add(self)

    def clear(self) -> None:
        words = np.zeros(lookup.HEADER_SIZE, dtype=np.int64)
        dynamics = self.kernel.dynamics
        numbers, steps = words.view(np.float64), self._own_steps
        numbers[[lookup.CENTRE, lookup.SCALE]] = centre_drift(dynamics), 0.5 / dynamics.sigma.min()
        numbers[lookup.STEPS :][: len(steps)] = steps
        words[[lookup.COSTLY, lookup.STEP_COUNT]] = self.kernel.costly, len(steps)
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
        link, band, _, cell = lookup.locate(self.words, z, dt, True)
        if link < 0 or band >= lookup.ROW_SIZE or cell != MISSING:
            return cell > MISSING
        with self._building:
            # Another thread may have built it meanwhile.
            link, band, _, cell = lookup.locate(self.words, z, dt, True)
            if cell == MISSING:
                self._build(link, band, z, dt)
        return True

    def count_unserved(self, dt: Floats) -> int:
        """How many of these steps, from the first on, the table serves no return of."""
        if not self.kernel.costly:
            return 0 if self.kernel.smooth else len(dt)
        own = np.abs(dt[:, None] - self._own_steps) <= lookup.SAME_STEP * dt[:, None]
        return int(own.argmax()) // own.shape[1] if own.any() else len(dt)

    def estimate(self, z: Floats, dt: Floats) -> KernelEstimate:
        """For returns that the table doesn't serve, each with its step. A missing return only lets time pass."""
        missing = np.isnan(z)
        if not missing.any():
            return self.kernel.estimate(z, dt)
        whole = KernelEstimate.blank(len(z), len(self.shape))
        whole.log_kernels[~missing], whole.log_errors[~missing] = self.kernel.estimate(
            z[~missing], dt[~missing]
        )
        whole.log_kernels[missing] = [self.log_transition(h) for h in dt[missing].tolist()]
        return whole

    def read(self, z: Floats, dt: Floats) -> KernelEstimate:
        """For any returns: from the table where it serves them. `dt` has one step for each, or one for all."""
        whole, steps = KernelEstimate.blank(len(z), len(self.shape)), np.broadcast_to(dt, z.shape)
        rest, n = np.full(len(z), not self.kernel.smooth), 0 if self.kernel.smooth else len(z)
        while (n := lookup.read_log_kernels(self.words, z, dt, n, whole.log_kernels, self.shape)) < len(z):
            if not self.prepare(z[n], steps[n]):
                rest[n] = True
                n += 1
        if rest.any():
            whole.log_kernels[rest], whole.log_errors[rest] = self.estimate(z[rest], steps[rest])
        return whole

    def _build(self, link: int, band: int, z: float, dt: float) -> None:
        if link < SLICE_ROWS:
            dt = float(self._own_steps[link - lookup.STEP_ROWS])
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
