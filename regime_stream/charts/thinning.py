"""Choosing the rows to draw of a series that is too long to draw whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def rows_to_draw(curves: Sequence[Any], most: int) -> Any:
    """About `most` rows or fewer, with each curve's high and low in every stretch, so that no spike is lost."""
    count = len(curves[0])
    if count <= most:
        return slice(None)
    width = 2 * len(curves) * count // most + 1
    starts, kept = np.arange(0, count, width), [np.array([0, count - 1])]
    for curve in curves:
        stretches = np.pad(curve, (0, -count % width), mode="edge").reshape(-1, width)
        kept += [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    return np.unique(np.concatenate(kept))
