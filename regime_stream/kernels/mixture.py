"""The methods `mixture` and `discrete`: look at the chain only N times within a step.

Given the states at those times, the return is normal, and its mean and variance depend only on how often each
state was seen. So the paper's sum over d^N paths becomes a dynamic programme over those counts.
"""

import math
from functools import lru_cache
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from regime_stream.compiling import compiled
from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import ModelError
from regime_stream.kernels.methods import RULES
from regime_stream.kernels.normal_mixture import NormalMixtureKernel
from regime_stream.kernels.refusals import refuse_jumps
from regime_stream.kernels.transition import log_transition

Indices = NDArray[np.int64]

MAX_COMPONENTS = 300_000
MAX_SUBSTEPS = 512
_DEFAULT_COMPONENTS = 40_000
_DEFAULT_SUBSTEPS = (32, 16, 8, 4, 2)


class MixtureKernel(NormalMixtureKernel):
    """The rule "right" charges each part to the state at its end, and "trapezoid" half to each end."""

    tolerance = 1e-9

    def __init__(self, dynamics: Dynamics, substeps: int | None = None, rule: str = "trapezoid") -> None:
        super().__init__(dynamics)
        refuse_jumps(dynamics, "mixture")
        if rule not in RULES:
            raise ModelError(f"rule: expected one of {', '.join(RULES)}, got {rule!r:.80}")
        states = len(dynamics.drift)
        self.substeps = _default_substeps(states) if substeps is None else _checked(substeps, states)
        self._successors, counts = _counting(states, self.substeps - 1)
        first = 0.5 if rule == "trapezoid" else 0.0

        def mean_over_step(rates: Floats) -> Floats:
            ends = first * rates[:, None] + (1 - first) * rates
            return (ends[:, :, None] + counts @ rates) / self.substeps

        self._drifts, self._variance_rates = mean_over_step(dynamics.drift), mean_over_step(dynamics.sigma**2)

    def components(self, h: float) -> tuple[Floats, Floats, Floats]:
        log_part = log_transition(self.dynamics.generator, h / self.substeps)
        log_weights = _log_weights(log_part, self._successors, self.substeps - 1)
        return log_weights, self._drifts * h, self._variance_rates * h


def discrete_kernel(dynamics: Dynamics) -> MixtureKernel:
    """The ordinary hidden Markov model, in which the state at a step's end sets the whole return."""
    refuse_jumps(dynamics, "discrete")
    return MixtureKernel(dynamics, substeps=1, rule="right")


def _components(states: int, substeps: int) -> int:
    return states**2 * math.comb(substeps + states - 2, states - 1)


def _default_substeps(states: int) -> int:
    return next(count for count in _DEFAULT_SUBSTEPS if _components(states, count) <= _DEFAULT_COMPONENTS)


def _checked(substeps: int, states: int) -> int:
    if isinstance(substeps, bool) or not isinstance(substeps, Integral) or not 1 <= substeps <= MAX_SUBSTEPS:
        raise ModelError(f"substeps: expected a whole number from 1 to {MAX_SUBSTEPS}, got {substeps!r:.80}")
    if _components(states, substeps) > MAX_COMPONENTS:
        most = max(count for count in range(1, substeps) if _components(states, count) <= MAX_COMPONENTS)
        raise ModelError(
            f"substeps: {substeps} with {states} states make {_components(states, substeps):,} components, and "
            f"the limit is {MAX_COMPONENTS:,}; use at most {most}, or the method 'exact'"
        )
    return int(substeps)


@lru_cache(maxsize=8)
def _counting(states: int, looks: int) -> tuple[Indices, Floats]:
    """The tallies after `looks` looks, and for each earlier tally and state, the tally that seeing it leads to.

    The last state's count follows from the others and is left out, so that a tally keeps its number as the
    looks go on, and the tallies that are possible so far come first.
    """
    tallies = [(0,) * (states - 1)]
    numbers = {tallies[0]: 0}
    successors = []
    for number, tally in enumerate(tallies):
        if sum(tally) == looks:
            break
        following = [(*tally[:k], tally[k] + 1, *tally[k + 1 :]) for k in range(states - 1)]
        for longer in following:
            if numbers.setdefault(longer, len(tallies)) == len(tallies):
                tallies.append(longer)
        successors.append([*(numbers[longer] for longer in following), number])
    counts = np.array([(*tally, looks - sum(tally)) for tally in tallies], dtype=np.float64)
    return np.array(successors, dtype=np.int64).reshape(-1, states), counts


@compiled
def _log_weights(log_part: Floats, successors: Indices, looks: int) -> Floats:
    """The log chance of each end state and tally of the states seen inside the step, as (start, end, tally)."""
    states, live = len(log_part), 1
    logs = log_part.copy().reshape(states, states, 1)
    for _ in range(looks):
        grown = successors[:live].max() + 1
        following = np.full((states, states, grown), -np.inf)
        for start in range(states):
            for end in range(states):
                for seen in range(states):
                    for tally in range(live):
                        place = start, end, successors[tally, seen]
                        value = logs[start, seen, tally] + log_part[seen, end]
                        following[place] = np.logaddexp(following[place], value)
        logs, live = following, grown
    return logs
