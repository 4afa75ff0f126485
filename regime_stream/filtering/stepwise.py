"""Filtering a stepwise model, whose K has a closed form."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model
from regime_stream.stepwise import ranges
from regime_stream.stepwise.recursion import advance

Belief = tuple[float, ...]


class StepwiseRecursion:
    """What one `RegimeFilter` runs in place of a table. It keeps the law of the last length of step."""

    __slots__ = ("_belief", "_centres", "_dt", "_held", "_ladders", "_law", "_observed", "_out", "_width")

    def __init__(self, model: Model, method: str, substeps: int | None, rule: str | None) -> None:
        _require_exact(method)
        if (substeps, rule) != (None, None):
            raise ModelError("substeps and rule: only the method 'mixture' takes them")
        count = len(model.states)
        self._ladders, self._dt = model.ladders, -1.0
        self._centres = ranges.centres(model.sigma, model.ranges) if model.ranges else np.zeros(count)
        self._width = model.ranges["width"] if model.ranges else 0.0
        self._belief, self._observed, self._out = np.empty(count), np.empty((1, 2)), np.empty((1, count + 1))
        self._held: Belief | None = None

    def update(self, belief: Belief, z: float, dt: float, true_range: float) -> tuple[Belief, Belief, float]:
        """The next belief, the probabilities and the log density."""
        if dt != self._dt:
            self._prepare(dt)
        if belief is not self._held:
            self._load(belief)
        observed = self._observed
        observed[0, 0] = z
        observed[0, 1] = true_range
        advance(*self._law, self._belief, observed, self._out)
        self._held = belief = tuple(self._belief.tolist())
        return belief, belief, self._out.item(-1)

    def run(self, belief: Belief, z: Floats, dt: Floats, true_range: Floats) -> tuple[Belief, Floats, Floats]:
        """The last belief, and every row's probabilities and log density."""
        if not len(z):
            return belief, np.empty((0, len(belief))), np.empty(0)
        self._load(belief)
        observed, out = np.column_stack([z, true_range]), np.empty((len(z), len(belief) + 1))
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(dt)) + 1).tolist(), len(z)]):
            self._prepare(float(dt[start]))
            advance(*self._law, self._belief, observed[start:end], out[start:end])
        return tuple(self._belief.tolist()), out[:, :-1].copy(), out[:, -1].copy()

    def _load(self, belief: Sequence[float]) -> None:
        # A chance too small to matter may come as its log.
        self._belief[:], self._held = np.maximum(belief, 0.0), None
        if abs((total := self._belief.sum()) - 1) > 1e-13:
            self._belief /= total

    def _prepare(self, dt: float) -> None:
        # Only a missing return can take no time.
        h = dt or 1e-100
        evidence = np.append(self._centres + ranges.log_root(h), self._width)
        self._law, self._dt = (*self._ladders.law(h), evidence), dt


def checked_ranges(true_range: Any, z: Floats) -> Floats:
    """One for each return, NaN where there is none."""
    if true_range is None:
        return np.full(len(z), np.nan)
    try:
        values = np.ma.filled(np.ma.asarray(true_range, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"true_range: expected plain numbers ({error})") from None
    if values.shape != z.shape:
        raise DataError(f"true_range: expected {len(z)}, one for each return, got shape {values.shape}")
    return values


def log_kernels(model: Model, z: Floats, dt: Floats, true_range: Floats, method: str) -> Floats:
    """log K for each return, with its range's evidence added, and with shape (len(z), d, d)."""
    _require_exact(method)
    steps, out = np.broadcast_to(dt, z.shape), np.empty((len(z), *model.generator.shape))
    for step in np.unique(steps).tolist():
        rows, h = steps == step, step or 1e-100
        logs = model.ladders.law(h).log_kernel(z[rows])
        if model.ranges:
            sizes = ranges.log_sizes(z[rows], true_range[rows]) - ranges.log_root(h)
            scores = (sizes[:, None, None] - ranges.centres(model.sigma, model.ranges)) / model.ranges[
                "width"
            ]
            logs += np.nan_to_num(ranges.log_evidence(scores))
        out[rows] = logs
    return out


def _require_exact(method: str) -> None:
    if method != "exact":
        raise ModelError(
            f"method: a stepwise model, such as --auto fits, has a closed form and takes only 'exact', got {method!r}"
        )
