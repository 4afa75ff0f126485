"""Carrying a posterior and a regime label from one model to another."""

from __future__ import annotations

import math

import msgspec

from regime_stream.model import Model


class StateMeanings(msgspec.Struct, frozen=True, array_like=True):
    """What a model's states mean. A snapshot holds it, so that it can be restored under another model."""

    states: tuple[str, ...]
    regimes: tuple[str, ...]
    variances: tuple[float, ...]
    drifts: tuple[float, ...]

    @classmethod
    def of(cls, model: Model) -> StateMeanings:
        rates = model.dynamics.variance_rates, model.dynamics.growth_rates
        return cls(model.states, model.regimes, tuple(rates[0].tolist()), tuple(rates[1].tolist()))

    @property
    def is_named(self) -> bool:
        """Numbered states are only places in a list, which another model may fill in another order."""
        return any(name != f"state_{i}" for i, name in enumerate(self.states))

    def ranked(self) -> list[int]:
        return sorted(range(len(self.states)), key=lambda i: (self.variances[i], self.drifts[i]))


def successors(old: StateMeanings, new: StateMeanings) -> list[int]:
    """The new state that takes over from each old one: by name, else by rank, else the nearest in volatility."""
    if old.is_named and sorted(old.states) == sorted(new.states):
        return [new.states.index(name) for name in old.states]
    if len(old.states) == len(new.states):
        by_rank = dict(zip(old.ranked(), new.ranked(), strict=True))
        return [by_rank[state] for state in range(len(old.states))]
    return [_nearest(old, state, new) for state in range(len(old.states))]


def _nearest(old: StateMeanings, state: int, new: StateMeanings) -> int:
    def distance(other: int) -> tuple[bool, float, float]:
        return (
            not old.is_named or new.regimes[other] != old.regimes[state],
            abs(math.log(new.variances[other] / old.variances[state])),
            abs(new.drifts[other] - old.drifts[state]),
        )

    return min(range(len(new.states)), key=distance)


def carry(
    old: StateMeanings, new: StateMeanings, probabilities: list[float], regime: str
) -> tuple[list[float], str]:
    """The posterior over the new states, and the new regime that takes most of the old one."""
    carried = [0.0] * len(new.states)
    heirs: dict[str, float] = {}
    for state, successor in enumerate(successors(old, new)):
        carried[successor] += probabilities[state]
        if old.regimes[state] == regime:
            heir = new.regimes[successor]
            heirs[heir] = heirs.get(heir, 0.0) + probabilities[state]
    return carried, regime if old.is_named and regime in heirs else max(heirs, key=heirs.__getitem__)
