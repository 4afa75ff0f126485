"""Sets of the chain's paths, each written as a larger chain that remembers what has happened so far.

The transform of such a set is a block of that chain's matrix exponential, so no difference of two exponentials
is ever taken.
"""

from collections.abc import Hashable, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.kernels.transform import exponential

# The model's state, then what the path remembers.
Node = tuple[int, Hashable]
# From, to, the rate, and the mean and variance of the price's move.
Link = tuple[Node, Node, float, float, float]


class PathSet:
    """The paths from `starts[i]` to `ends[j]`, for each of the d·d entries of K."""

    def __init__(
        self,
        dynamics: Dynamics,
        links: Sequence[Link],
        starts: Sequence[Node],
        ends: Sequence[Node],
        shift: Floats,
    ) -> None:
        nodes = list(dict.fromkeys([*starts, *ends, *(node for link in links for node in link[:2])]))
        number = {node: k for k, node in enumerate(nodes)}
        source = np.array([number[link[0]] for link in links], dtype=np.int64)
        target = np.array([number[link[1]] for link in links], dtype=np.int64)
        first, last = ([number[node] for node in group] for group in (starts, ends))
        reach = _reachable(len(nodes), source, target)
        useful = np.asarray(reach[first].any(axis=0) & reach[:, last].any(axis=1))
        reach &= useful & useful[:, None]
        entry = np.where(reach, np.cumsum(reach).reshape(reach.shape) - 1, -1)

        kept = useful[source] & useful[target]
        moves = np.array([link[2:] for link in links], dtype=np.float64).reshape(-1, 3)[kept]
        stays = np.flatnonzero(useful)
        states = np.array([state for state, _ in nodes])[stays]
        leaving = dynamics.jump_rate - np.diag(dynamics.generator)
        diagonal = np.column_stack([-leaving, dynamics.drift, dynamics.sigma**2])[states]
        self.matrix = exponential.sparse_matrix(
            entry, np.r_[stays, source[kept]], np.r_[stays, target[kept]], np.r_[diagonal, moves], len(stays)
        )
        self.entries = entry[np.ix_(first, last)].ravel()
        self.shift = shift.ravel()
        self.variances = dynamics.sigma[states] ** 2
        self.fastest_rate = leaving[states].max(initial=0)
        self.least_jump_variance = 0.0

    def log_transform(self, tilt: float, h: float) -> Floats:
        """log ∫ exp(tilt·z) K(z, h) dz over these paths, for each entry; +inf where that overflows."""
        values = exponential.log_exponential(self.matrix, tilt, h)
        return np.where(self.entries >= 0, values[self.entries] + tilt * self.shift, -np.inf)


def every_path(dynamics: Dynamics) -> PathSet:
    """All paths of a model that has no jumps."""
    rates = dynamics.switch_rates
    nodes: list[Node] = [(state, None) for state in range(len(rates))]
    links = [(nodes[i], nodes[j], rates[i, j], 0.0, 0.0) for i, j in np.argwhere(rates).tolist()]
    return PathSet(dynamics, links, nodes, nodes, np.zeros_like(rates))


def eventful_paths(dynamics: Dynamics, jumped: bool, low: int, high: int) -> PathSet | None:
    """Paths with a jump, or else with switches only, whose most volatile state ranks in [low, high)."""
    rank = np.argsort(np.argsort(dynamics.sigma, kind="stable"))
    allowed, top = rank < high, (rank >= low).tolist()
    rates = dynamics.switch_rates * np.outer(allowed, allowed)
    jumping = np.flatnonzero(dynamics.jump_rate * allowed).tolist() if jumped else []
    if not (jumping if jumped else rates.any()):
        return None
    shift, moves = _split_moves(dynamics)

    links: list[Link] = []
    for at_top, has_jumped in product((False, True), (False, True) if jumped else (False,)):
        for i, j in np.argwhere(rates).tolist():
            after = (at_top or top[i] or top[j], has_jumped)
            links.append(((i, (at_top, has_jumped)), (j, after), rates[i, j], moves[i, j], 0.0))
        for i in jumping:
            jump = (dynamics.jump_rate[i], dynamics.jump_mean[i], dynamics.jump_sigma[i] ** 2)
            links.append(((i, (at_top, has_jumped)), (i, (at_top or top[i], True)), *jump))
    # Without a jump, the top counts only once a switch touches it. That leaves out the paths with no event.
    starts = [(i, (jumped and top[i], False)) for i in range(len(rank))]
    paths = PathSet(dynamics, links, starts, [(j, (True, jumped)) for j in range(len(rank))], shift)
    if jumped:
        paths.least_jump_variance = dynamics.jump_sigma[jumping].min() ** 2
    return paths if (paths.entries >= 0).any() else None


def _split_moves(dynamics: Dynamics) -> tuple[Floats, Floats]:
    """The moves at a switch, as a shift of each entry that no path can alter, and what is left of each move.

    For a ladder nothing is left. Over a short step the moves dwarf the noise, and would overflow when tilted.
    """
    moves, switches = dynamics.switch_move, dynamics.switch_rates > 0
    level = np.zeros(len(moves))
    if moves[switches].any():
        source, target = np.nonzero(switches)
        identity = np.eye(len(moves))
        level[:] = np.linalg.lstsq(identity[target] - identity[source], moves[switches], rcond=None)[0]
    shift = level - level[:, None]
    return shift, np.where(np.abs(moves - shift) > 1e-13 * np.abs(moves).max(), moves - shift, 0)


def _reachable(count: int, source: NDArray[np.int64], target: NDArray[np.int64]) -> NDArray[np.bool_]:
    reach = np.eye(count, dtype=bool)
    reach[source, target] = True
    for _ in range(count.bit_length()):
        reach = reach @ reach
    return reach
