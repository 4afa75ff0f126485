"""Many returns' outcomes, as arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.filtering.results import Path
from regime_stream.timing.steps import Steps
from regime_stream.tracking.states import Amends, Labeller, Update

_BLOCK = 1024
_COLUMNS = "times z dt scale prices probabilities drift volatility log_density chances regime changed"


class Track:
    """One row for each return that wasn't missing, with the meanings of the state message.

    `regime` indexes `regime_names`, and `chances` has a column for each. `steps` still holds the missing
    returns. `refused` counts the observations that were skipped, by cause. `known_at` is when each
    row's price was first known, or None if that can't be told. `amends` holds those of each row that follows an undo.
    Making one moves the labeller on.
    """

    def __init__(
        self, labeller: Labeller, steps: Steps, path: Path, refused: Counter[str], delay: int | None
    ) -> None:
        self._before, self.symbol, self.prepared = copy(labeller), labeller.symbol, labeller.prepared
        self.model, self.regime_names = self.prepared.model, self.prepared.regimes.names
        self.steps, self.refused, self._path = steps, refused, path
        self.known_at = None if delay is None else steps.times[~np.isnan(steps.z)] + delay
        missing = np.isnan(steps.z)
        self._rows = rows = ~missing if missing.any() else slice(None)
        self.times, self.z, self.dt, self.scale, _, self.prices = steps.select(rows)
        self.probabilities, self.drift = path.probabilities[rows], path.drift[rows]
        self.volatility, self.log_density = path.volatility[rows], path.log_density[rows] - np.log(self.scale)
        self.chances = np.column_stack(self.prepared.regimes.chances(self.probabilities.T))
        self.amends: dict[int, Amends] = {0: labeller.amends} if labeller.amends and len(self) else {}
        self.regime, self.changed = labeller.label_all(self.times, self.chances)
        self._parts: Sequence[Track] = ()

    @classmethod
    def joined(cls, parts: Sequence[Track]) -> Track:
        """Consecutive ones of one model."""
        if len(parts) == 1:
            return parts[0]
        whole, first_rows = copy(parts[0]), np.cumsum([0, *map(len, parts)]).tolist()
        for name in (*_COLUMNS.split(), "known_at", "drift_error"):
            if getattr(parts[0], name) is not None:
                setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
        whole.steps, whole._parts = Steps.joined([part.steps for part in parts]), parts
        whole.amends = {
            row: part.amends[0] for row, part in zip(first_rows, parts, strict=False) if part.amends
        }
        return whole

    def __len__(self) -> int:
        return len(self.times)

    @property
    def withdraws(self) -> np.ndarray:
        counts = np.zeros(len(self), int)
        counts[list(self.amends)] = [amends.withdraws for amends in self.amends.values()]
        return counts

    @property
    def correction(self) -> Floats:
        amounts = np.zeros(len(self))
        amounts[list(self.amends)] = [amends.correction for amends in self.amends.values()]
        return amounts

    @cached_property
    def drift_error(self) -> Floats | None:
        return None if (errors := self._path.drift_error) is None else errors[self._rows]

    @cached_property
    def value_at_risk(self) -> Floats:
        horizon, scale = self.prepared.stepper.next_steps(self.times, self.dt)
        return self.prepared.risk.many(self.probabilities, horizon) * scale

    def updates(self) -> Iterator[Update]:
        """Exactly what `SymbolTracker.add` would have given."""
        if self._parts:
            yield from (update for part in self._parts for update in part.updates())
            return
        label_one = copy(self._before).label_one
        errors = np.full(len(self), None) if self.drift_error is None else self.drift_error
        step = self.times, self.z, self.dt, self.scale, self.prices
        outcome = self.drift, errors, self.volatility, self.log_density
        for start in range(0, len(self), _BLOCK):
            rows = slice(start, start + _BLOCK)
            before, after = ([column[rows].tolist() for column in part] for part in (step, outcome))
            yield from map(label_one, *before, self.probabilities[rows], *after)
