"""Where the transform is sampled: a hyperbola that crosses the real axis at the tilt, and bends to one side.

On a vertical line the widest hump would set the nodes' spacing, and the narrowest their number. Bent towards the
return's side, exp(−sz) dies away instead of oscillating, so the nodes can spread out geometrically (Boyarchenko
and Levendorskiĭ, "SINH-acceleration", 2019). Drifts and the means of jumps limit the bend. The trapezoid rule's
error falls with the width of the strip around the contour in which the transform stays tame.
"""

import math
from typing import NamedTuple

import numpy as np

from regime_stream.kernels.transform.exponential import LANES, Complexes, SparseMatrix

DEPTH = 40.0
"""The rule's error is exp(−DEPTH) times the integrand's size at the strip's edges."""

_STEEPEST = 0.35  # a normal law's transform grows beyond π/4, and the strip reaches twice this angle
_MOST_GROWTH = 10.0
_DEVIATIONS = 15.0
_PROBES = np.linspace(0, 1, 32)


class Contour(NamedTuple):
    """s − tilt = radius·(sin(angle)·(cosh y − 1) + i·cos(angle)·sinh y), for `length` y that are `spacing` apart."""

    radius: float
    angle: float
    spacing: float
    length: int

    def nodes(self, first: int, stop: int) -> tuple[Complexes, Complexes]:
        """s − tilt, and weights such that a density is Re Σ weight·transform(s)·exp(−sz)."""
        y = self.spacing * np.arange(first, stop)
        sine, cosine = self.radius * math.sin(self.angle), self.radius * math.cos(self.angle)
        weights = (
            (cosine * np.cosh(y) - 1j * sine * np.sinh(y))
            * np.where(y > 0, 1, 0.5)
            * (self.spacing / math.pi)
        )
        return 2 * sine * np.sinh(y / 2) ** 2 + 1j * cosine * np.sinh(y), weights


def contour_for(
    matrix: SparseMatrix, tilt: float, side: int, margin: float, h: float, least_variance: float
) -> Contour:
    """The one that bends most. Its strip spans `margin` on either side of the tilt, and serves steps up to h."""
    angle = _STEEPEST
    while True:
        radius = margin / math.sin(angle)
        last = math.asinh(_DEVIATIONS / math.sqrt(least_variance) / (radius * math.cos(angle)))
        y = (last + 0.5) * _PROBES if last > 1 else 2 * last * _PROBES
        across = side * radius * (math.sin(2 * angle) * np.cosh(y) - math.sin(angle))
        growth = _growth(matrix, tilt + across + 1j * radius * math.cos(2 * angle) * np.sinh(y), h)
        if growth <= _MOST_GROWTH or angle < 1e-12:
            spacing = 2 * math.pi * angle / (DEPTH + min(growth, _MOST_GROWTH))
            return Contour(radius, side * angle, spacing, LANES * math.ceil(last / spacing / LANES))
        angle *= 0.75 if angle > 0.01 else 0.25


def _growth(matrix: SparseMatrix, s: Complexes, h: float) -> float:
    """About the most by which the log of the transform's size at any s exceeds that at the first, which is real."""
    terms = matrix.terms_at(s, h)
    stays, events = terms[:, : matrix.size].real, np.abs(terms[:, matrix.size :])
    with np.errstate(all="ignore"):
        rates = stays - stays[0] + np.maximum(events - events[0], 0) @ matrix.in_row[matrix.size :]
        # Some entries need an event, however rare it is.
        needed = np.log(np.fmax.reduce(events / events[0], axis=1, initial=1.0))
        return float((rates.max(axis=1) + needed).max())
