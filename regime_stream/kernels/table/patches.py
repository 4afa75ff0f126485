"""log K at Chebyshev nodes over one range of x and of log dt, and the polynomials that fit it."""

import math
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev

from regime_stream.dynamics import Floats
from regime_stream.kernels.table.lookup import IMPOSSIBLE, TERMS

# Two nodes more than the terms that are kept: the two terms dropped measure the error.
NODES = TERMS + 2

_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(TERMS)[k]), (0, TERMS - 1 - k)) for k in range(TERMS)]
).T


def nodes(count: int = NODES) -> Floats:
    """From 0 to 1. Those of 2·count − 1 are these and one between each pair."""
    return (1 + chebyshev.chebpts2(count)) / 2


@cache
def _to_chebyshev(count: int) -> Floats:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(count), count - 1)).astype(np.float64)


class Patch:
    """`values` and their `errors` are indexed by (node in x, node in log dt, entry)."""

    def __init__(self, values: Floats, errors: Floats, tolerance: float) -> None:
        self._values, self._errors, self._tolerance = values, errors, tolerance
        finite = np.isfinite(values)
        self._impossible = np.isneginf(values).all(axis=(0, 1))
        self._broken = (~finite.all(axis=(0, 1)) & ~self._impossible).any()
        self.ceiling = float(values[finite].max(initial=IMPOSSIBLE)) / math.log(2)
        values = np.where(finite, values, 0)
        # Noise at some nodes must not excuse a poor fit at the clean ones.
        noise = np.minimum(errors.max(axis=(0, 1)), 100 * errors.min(axis=(0, 1)))
        self._allowed = tolerance + 2 * noise + 4e-15 * np.abs(values).max(axis=(0, 1))
        self._level = values[0, 0]
        self._in_x = np.tensordot(_to_chebyshev(NODES), values - self._level, 1)

    @property
    def fits_in_x(self) -> bool:
        return not self._broken and self._is_negligible(self._in_x[TERMS:].swapaxes(0, 1))

    @property
    def settled_in_dt(self) -> bool:
        """Whether its nodes in log dt are enough to give the values between them."""
        return self._is_negligible(self._series[:, -2:])

    def with_nodes_between(self, other: "Patch") -> "Patch":
        places = range(1, self._values.shape[1])
        values = np.insert(self._values, places, other._values, axis=1)
        return Patch(values, np.concatenate([self._errors, other._errors], axis=1), self._tolerance)

    def powers(self, heights: Floats) -> Floats | None:
        """log₂ K less the ceiling, as (power of x, power of log dt, entry), on the part with these nodes.

        None if that part is too rough.
        """
        series = self._series
        if series.shape[1] > 1:
            series = (
                _to_chebyshev(NODES) @ chebyshev.chebvander(2 * heights - 1, series.shape[1] - 1) @ series
            )
            if not self._is_negligible(series[:, TERMS:]):
                return None
            series = _TO_POWERS @ series[:, :TERMS]
        powers = np.tensordot(_TO_POWERS, series, 1) / math.log(2)
        powers[0, 0] += self._level / math.log(2) - self.ceiling
        powers[0, 0, self._impossible] = IMPOSSIBLE
        return powers

    @cached_property
    def _series(self) -> Floats:
        count = self._in_x.shape[1]
        return _to_chebyshev(count) @ self._in_x[:TERMS] if count > 1 else self._in_x[:TERMS]

    def _is_negligible(self, dropped: Floats) -> bool:
        return bool((np.abs(dropped).sum(axis=1).max(axis=0) <= self._allowed).all())
