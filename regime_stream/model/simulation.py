"""Exact simulation: the chain's switches are drawn in continuous time, with no grid."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError

MAX_SWITCHES = 20_000_000


@dataclass(frozen=True)
class Simulation:
    """`z[k]` is the log-return over step k, and `states[k]` the index of the state at that step's end."""

    z: Floats
    states: NDArray[np.int64]


def simulate(dynamics: Dynamics, initial: Floats, dt: ArrayLike, seed: int | None) -> Simulation:
    steps = np.atleast_1d(np.asarray(dt, dtype=np.float64))
    if steps.ndim != 1 or not (np.isfinite(steps) & (steps >= 0)).all():
        raise DataError("dt: expected one finite length, zero or more, for each step")
    if not len(steps):
        return Simulation(np.empty(0), np.empty(0, dtype=np.int64))
    rng = np.random.default_rng(seed)
    ends = np.cumsum(steps)
    switch_times, visited = _chain_path(dynamics, initial, ends[-1], rng)

    # Cut time at each step's end and each switch: every piece lies in one step and one state.
    cuts = np.concatenate([ends, switch_times])
    order = np.argsort(cuts, kind="stable")
    is_switch = order >= len(ends)
    switches_so_far = np.cumsum(is_switch)
    state, following = visited[switches_so_far - is_switch], visited[switches_so_far]
    step: NDArray[np.int64] = np.cumsum(~is_switch) - ~is_switch
    length = np.diff(cuts[order], prepend=0.0)
    # A difference of large times would lose a short step's digits.
    whole = np.bincount(step)[step] == 1
    length[whole] = steps[step[whole]]

    jumps = rng.poisson(dynamics.jump_rate[state] * length)
    mean = (
        dynamics.drift[state] * length
        + jumps * dynamics.jump_mean[state]
        + dynamics.switch_move[state, following]
    )
    variance = dynamics.sigma[state] ** 2 * length + jumps * dynamics.jump_sigma[state] ** 2
    z = np.zeros(len(steps))
    np.add.at(z, step, rng.normal(mean, np.sqrt(variance)))
    return Simulation(z, state[~is_switch])


def _chain_path(
    dynamics: Dynamics, initial: Floats, horizon: float, rng: np.random.Generator
) -> tuple[Floats, NDArray[np.int64]]:
    """The times of the switches before the horizon, and the states held before, between and after them."""
    cumulative = np.cumsum(dynamics.switch_rates, axis=1).tolist()
    too_many = DataError(
        f"this path would have over {MAX_SWITCHES:,} switches; are dt and the rates in one unit?"
    )
    if -initial @ np.diag(dynamics.generator) * horizon > MAX_SWITCHES and np.diag(dynamics.generator).all():
        raise too_many
    visited = [int(rng.choice(len(initial), p=initial))]
    times: list[float] = []
    now = 0.0
    while (leaving := cumulative[visited[-1]][-1]) > 0:
        now += rng.standard_exponential() / leaving
        if now >= horizon:
            break
        if len(times) == MAX_SWITCHES:
            raise too_many
        times.append(now)
        visited.append(bisect_right(cumulative[visited[-1]], rng.random() * leaving))
    return np.array(times), np.array(visited)
