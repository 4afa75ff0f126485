"""Sets of the chain's paths, each written as a larger chain that remembers whether a marked event has happened.

The transform of such a set is a block of that chain's matrix exponential, so no difference of two exponentials
is ever taken.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels.transform import exponential

_MOST_EVENTS = 1e17


class Event(NamedTuple):
    """A switch, or a jump if the state stays, with the mean and variance of the price's move."""

    source: int
    target: int
    rate: float
    mean: float
    variance: float


def events_of(dynamics: Dynamics) -> list[Event]:
    rates, moves = dynamics.switch_rates, dynamics.switch_move
    events = [Event(i, j, rates[i, j], moves[i, j], 0.0) for i, j in np.argwhere(rates).tolist()]
    return events + [
        Event(i, i, dynamics.jump_rate[i], dynamics.jump_mean[i], dynamics.jump_sigma[i] ** 2)
        for i in np.flatnonzero(dynamics.jump_rate).tolist()
    ]


class PathSet:
    """For each of the d·d entries of K, the paths made of these events. With `marked`, they hold one of those too.

    The return is taken less `drift`·h. That is the calmest state's, which alone is left at high frequencies.
    States that can't be reached from `starts` are left out.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        events: Sequence[Event],
        marked: Sequence[Event] = (),
        starts: Any = slice(None),
    ) -> None:
        count = len(dynamics.drift)
        after = count if marked else 0
        groups = [
            (events, 0, 0),
            *([(marked, 0, after), ([*events, *marked], after, after)] if marked else []),
        ]
        links = np.array([(e[0] + a, e[1] + b, *e[2:]) for group, a, b in groups for e in group]).reshape(
            -1, 5
        )
        source, target = links[:, :2].T.astype(np.int64)
        reach = _reachable(count + after, source, target)
        useful = np.asarray(reach[:count][starts].any(axis=0) & reach[:, after:].any(axis=1))
        reach &= useful & useful[:, None]
        entry = np.where(reach, np.cumsum(reach).reshape(reach.shape) - 1, -1)

        kept, stays = useful[source] & useful[target], np.flatnonzero(useful)
        states = stays % count
        leaving = dynamics.jump_rate - np.diag(dynamics.generator)
        self.drift = float(dynamics.drift[states[dynamics.sigma[states].argmin()]])
        diagonal = np.column_stack([-leaving, dynamics.drift - self.drift, dynamics.sigma**2])[states]
        rows, columns = np.r_[stays, source[kept]], np.r_[stays, target[kept]]
        self.matrix = exponential.sparse_matrix(
            entry, rows, columns, np.r_[diagonal, links[kept, 2:]], len(stays)
        )
        self.entries = entry[:count, after:].ravel()
        self.fastest_rate = float(leaving[states].max())
        self.diffuses = not links[kept, 3:].any()  # no event moves the price
        self._variance_rates = diagonal[:, 2].min(), diagonal[:, 2].max()
        self._least_move = min((event.variance for event in marked), default=0.0)
        self._largest_move = float(links[kept, 4].max(initial=0))

    def least_variance(self, h: float) -> float:
        return float(self._variance_rates[0] * h + self._least_move)

    def widest_variance(self, h: float) -> float:
        """That of the most volatile state, with one of the widest jumps."""
        return float(self._variance_rates[1] * h + self._largest_move)

    def log_transform(self, tilt: float, h: float) -> Floats:
        """log ∫ exp(tilt·z) K(z, h) dz over these paths, for each entry; +inf where that overflows."""
        if self.fastest_rate * h > _MOST_EVENTS:
            return np.full(len(self.entries), np.inf)
        return np.where(
            self.entries >= 0, exponential.log_exponential(self.matrix, tilt, h)[self.entries], -np.inf
        )


def every_path(dynamics: Dynamics) -> PathSet:
    return PathSet(dynamics, events_of(dynamics))


def without_shifts(dynamics: Dynamics) -> tuple[Dynamics, Floats]:
    """Take out of the moves at a switch a shift of each entry that no path can alter. For a ladder that is all.

    Over a short step the moves dwarf the noise, and would overflow when tilted.
    """
    moves, switches = dynamics.switch_move, dynamics.switch_rates > 0
    if not moves[switches].any():
        return dynamics, np.zeros(moves.size)
    source, target = np.nonzero(switches)
    identity = np.eye(len(moves))
    level = np.linalg.lstsq(identity[target] - identity[source], moves[switches], rcond=None)[0]
    shift = level - level[:, None]
    left = np.where(switches & (np.abs(moves - shift) > 1e-13 * np.abs(moves).max()), moves - shift, 0)
    return dynamics._replace(switch_move=left), shift.ravel()


def _reachable(count: int, source: NDArray[np.int64], target: NDArray[np.int64]) -> NDArray[np.bool_]:
    reach = np.eye(count, dtype=bool)
    reach[source, target] = True
    for _ in range(count.bit_length()):
        reach = reach @ reach
    return reach
