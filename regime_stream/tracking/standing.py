"""Which rows stand, and which a later row withdraws because the price was a spike or nothing had traded."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Floats


class Standing:
    """Made from how many of the rows just before it each row withdraws.

    Attributes:
        before: for each row, the one that its step starts from; -1 for one before the first.
        stands: whether a row is never withdrawn. It alone depends on later rows.
    """

    def __init__(self, withdraws: NDArray[np.int64]) -> None:
        self.before, self.stands = np.arange(len(withdraws)) - 1, np.ones(len(withdraws), bool)
        self._undoing = [(max(row - withdraws[row], 0), row) for row in np.flatnonzero(withdraws).tolist()]
        for first, row in self._undoing:
            self.before[row], self.stands[first:row] = self.before[first], False

    def withdrawals(self) -> Iterator[tuple[int, int]]:
        """Each withdrawn row, with the one that withdraws it."""
        return ((gone, row) for first, row in self._undoing for gone in range(first, row))

    def bridged(self, amounts: Floats) -> Floats:
        """Given an amount between each row and the next: the whole of each step, from where it starts."""
        whole = amounts.copy()
        for _, row in self._undoing:
            if row:
                whole[row - 1] = amounts[max(self.before[row], 0) : row].sum()
        return whole

    def compounded(self, factors: Floats) -> Floats:
        """At each row, the product of its factor and those of the rows that then stood."""
        products = np.cumprod(np.where(self.stands, factors, 1.0), dtype=np.float64)
        for row in np.flatnonzero(~self.stands):
            products[row] = factors[row] * (products[self.before[row]] if self.before[row] >= 0 else 1.0)
        return products
