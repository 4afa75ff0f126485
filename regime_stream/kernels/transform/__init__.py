"""The exact kernel for any number of states, with or without jumps.

∫ exp(sz) K(z, h) dz = expm(h·A(s)), with A as in `Dynamics.exponent`. Inverting that along a line near the
saddle point keeps relative accuracy in the tails, but only for a density with one hump. K is a sum of humps of
very different widths and weights, so it is inverted in parts: paths with no event, with switches only, and
with jumps; and, where digits are still lost, paths sorted by the most volatile state that they visit.
"""

import numpy as np

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels.kernel import Kernel
from regime_stream.kernels.no_switch import log_no_switch
from regime_stream.kernels.transform.inversion import invert
from regime_stream.kernels.transform.paths import PathSet, eventful_paths

_NEGLIGIBLE = np.log(1e-13)


class TransformKernel(Kernel):
    tolerance = 2e-9

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.costly = len(dynamics.drift) >= (3 if dynamics.has_jumps else 7)
        self._parts: dict[tuple[bool, int, int], PathSet | None] = {}

    def log_kernel(self, z: Floats, h: float) -> Floats:
        return self.log_kernel_and_error(z, h)[0]

    def log_kernel_and_error(self, z: Floats, h: float) -> tuple[Floats, Floats]:
        count = len(self.dynamics.drift)
        total = log_no_switch(self.dynamics, z, h).reshape(len(z), count * count)
        noise = np.full_like(total, -np.inf)
        for jumped in (True, False):
            value, error = self._part((jumped, 0, count), z, h, total)
            total, noise = np.logaddexp(total, value), np.logaddexp(noise, error)
        # A density that is lost in rounding is reported at that level, never as impossible.
        total = np.maximum(total, noise)
        relative = np.exp(noise - np.where(np.isfinite(total), total, 0))
        return total.reshape(-1, count, count), relative.reshape(-1, count, count)

    def _part(self, part: tuple[bool, int, int], z: Floats, h: float, known: Floats) -> tuple[Floats, Floats]:
        """Logs of one part's density and of its error. `known` is what it will be added to; +inf skips an entry."""
        if part not in self._parts:
            self._parts[part] = eventful_paths(self.dynamics, *part)
        paths = self._parts[part]
        if paths is None:
            return np.full_like(known, -np.inf), np.full_like(known, -np.inf)
        value, error = invert(paths, z, h, floor=known + _NEGLIGIBLE)

        jumped, low, high = part
        level = np.maximum(np.maximum(known, value), error)
        with np.errstate(invalid="ignore"):
            unresolved = error > level + np.log(self.tolerance + 1e-12 * np.abs(level))
        if high - low > 1 and (rows := unresolved.any(axis=1)).any():
            middle = (low + high) // 2
            known = np.where(unresolved, known, np.inf)[rows]
            upper, upper_error = self._part((jumped, middle, high), z[rows], h, known)
            lower, lower_error = self._part((jumped, low, middle), z[rows], h, np.logaddexp(known, upper))
            chosen = unresolved[rows]
            value[unresolved] = np.logaddexp(upper[chosen], lower[chosen])
            error[unresolved] = np.logaddexp(upper_error[chosen], lower_error[chosen])
        return value, error
