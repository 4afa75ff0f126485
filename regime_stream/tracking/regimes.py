"""Regimes: named groups of states, and the rule for when the label changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Floats
from regime_stream.model import Model

Labels = NDArray[np.intp]


class Regimes:
    """A model's regimes, from the mildest to the worst: by rising volatility, and then by falling drift."""

    __slots__ = ("members", "names", "volatilities")

    def __init__(self, model: Model) -> None:
        groups: dict[str, list[int]] = {}
        for state, name in enumerate(model.regimes):
            groups.setdefault(name, []).append(state)
        variances = {name: model.variance_rates[states].mean() for name, states in groups.items()}
        drifts = {name: model.growth_rates[states].mean() for name, states in groups.items()}
        # The means of equal variances can differ in their last bits.
        self.names = tuple(sorted(groups, key=lambda name: (float(f"{variances[name]:.12g}"), -drifts[name])))
        self.members = tuple(tuple(groups[name]) for name in self.names)
        self.volatilities = tuple(float(np.sqrt(variances[name])) for name in self.names)

    def chances(self, probabilities: Sequence[Any] | Floats) -> list[Any]:
        """Each regime's probability, from a number or a column for each state, added in one order for both."""
        chances = []
        for states in self.members:
            total = 0.0
            for state in states:
                total = total + probabilities[state]
            chances.append(total)
        return chances


def next_label(chances: list[float], label: int | None, odds: float) -> int:
    """The likeliest regime if there was no label, or if it is `odds` times as likely as the present one."""
    best = max(chances)
    if label is None or (best > chances[label] and best >= odds * chances[label]):
        return chances.index(best)
    return label


def labels_of(chances: Floats, label: int | None, odds: float) -> Labels:
    """`next_label` for each row in turn, leaping from one change to the next."""
    labels = np.empty(len(chances), dtype=np.intp)
    if not len(chances):
        return labels
    best = chances.max(axis=1)
    exits = [np.flatnonzero((best > column) & (best >= odds * column)) for column in chances.T]
    row, label = 0, int(chances[0].argmax()) if label is None else label
    while (ahead := exits[label].searchsorted(row)) < len(exits[label]):
        change = exits[label][ahead]
        labels[row:change] = label
        row, label = change, int(chances[change].argmax())
    labels[row:] = label
    return labels
