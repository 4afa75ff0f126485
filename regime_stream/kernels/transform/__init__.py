"""The exact kernel for any number of states, with or without jumps.

∫ exp(sz) K(z, h) dz = expm(h·A(s)), with A as in `Dynamics.exponent`. Inverting that through a point near the
saddle keeps relative accuracy in the tails, but only for a density with one hump. K is a sum of humps of very
different widths and weights. So paths with no event are taken apart, and where digits are still lost the others
are sorted by their widest event, and inverted in halves.
"""

from functools import cached_property, lru_cache
from itertools import chain, groupby

import numpy as np

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels.kernel import Kernel, KernelEstimate
from regime_stream.kernels.no_switch import log_no_switch
from regime_stream.kernels.transform.exponential import Indices
from regime_stream.kernels.transform.inversion import invert
from regime_stream.kernels.transform.octaves import estimate
from regime_stream.kernels.transform.paths import Event, PathSet, events_of, without_shifts

_NEGLIGIBLE = np.log(1e-12)

# Events by number, in groups of one width, the narrowest first.
Ranks = tuple[tuple[int, ...], ...]


class TransformKernel(Kernel):
    """K from its transform."""

    tolerance = 2e-9

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.costly = len(dynamics.drift) >= (3 if dynamics.has_jumps else 7)
        self._centred, self._shifts = without_shifts(dynamics)
        self._events = events_of(self._centred)
        self._paths = lru_cache(maxsize=256)(self._make_paths)

    def log_kernel(self, z: Floats, h: float) -> Floats:
        return self.log_kernel_and_error(z, h)[0]

    def log_kernel_and_error(self, z: Floats, h: float, least: Floats | None = None) -> tuple[Floats, Floats]:
        total = log_no_switch(self.dynamics, z, h)
        noise, least = np.full_like(total, -np.inf), total if least is None else np.maximum(total, least)
        if self._events:
            wanted = least < np.inf
            rows, entries = np.nonzero(wanted.reshape(len(z), -1))
            pairs = np.ascontiguousarray(entries), z[rows] - self._shifts[entries]
            value, noise[wanted] = self._part(self._ranks(h), 0, *pairs, h, least[wanted])
            total[wanted] = np.logaddexp(total[wanted], value)
        # A density that is lost in rounding is reported at that level, never as impossible.
        total = np.maximum(total, noise)
        return total, np.exp(noise - np.where(np.isfinite(total), total, 0))

    def estimate(self, z: Floats, h: Floats, tails: bool = False) -> KernelEstimate:
        if not self.costly:
            return super().estimate(z, h)
        calm = log_no_switch(self.dynamics, z, h[:, None])
        total = np.zeros((2, len(z), len(self._shifts)))
        for paths in self._switches_and_jumps:
            total += estimate(paths, self._shifts, z, h, tails)
        with np.errstate(divide="ignore"):
            value, error = np.log(total).reshape(2, *calm.shape)
        return KernelEstimate(np.logaddexp(calm, value), error)

    @cached_property
    def _switches_and_jumps(self) -> list[PathSet]:
        """Paths with switches only, and those with a jump. Over a short step their widths are far apart."""
        jumps = frozenset(k for k, event in enumerate(self._events) if event.source == event.target)
        switches = frozenset(range(len(self._events))) - jumps
        return [self._paths(*part) for part in ((frozenset(), switches), (switches, jumps)) if part[1]]

    def _ranks(self, h: float) -> Ranks:
        variances = (self.dynamics.sigma**2 * h).tolist()

        def width(number: int) -> float:
            source, target, _, mean, variance = self._events[number]
            return max(variances[source], variances[target]) + mean**2 + variance

        return tuple(tuple(group) for _, group in groupby(sorted(range(len(self._events)), key=width), width))

    def _make_paths(self, narrower: frozenset[int], marked: frozenset[int]) -> PathSet:
        groups: list[list[Event]] = [[self._events[k] for k in sorted(group)] for group in (narrower, marked)]
        return PathSet(self._centred, *groups)

    def _part(
        self, ranks: Ranks, low: int, entries: Indices, z: Floats, h: float, least: Floats
    ) -> tuple[Floats, Floats]:
        """Logs of the density and of its error, over paths whose widest event is in `ranks[low:]`.

        For each pair of entry and return, `least` is a lower bound on the whole that this is a part of.
        """
        paths = self._paths(frozenset(chain(*ranks[:low])), frozenset(chain(*ranks[low:])))
        value, error = invert(paths, entries, z, h, floor=least + _NEGLIGIBLE)
        if len(ranks) - low == 1:
            return value, error
        least = np.maximum(least, np.where(value > error + 2, value, -np.inf))
        level = np.maximum(least, error)
        with np.errstate(invalid="ignore"):
            lost = np.flatnonzero(error > level + np.log(self.tolerance / 4 + 1e-12 * np.abs(level)))
        if len(lost):
            middle, pairs, least = (low + len(ranks)) // 2, (entries[lost], z[lost], h), least[lost]
            upper, upper_error = self._part(ranks, middle, *pairs, least)
            lower, lower_error = self._part(ranks[:middle], low, *pairs, np.maximum(least, upper))
            value[lost], error[lost] = np.logaddexp(upper, lower), np.logaddexp(upper_error, lower_error)
        return value, error
