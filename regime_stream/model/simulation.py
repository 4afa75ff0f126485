"""Exact simulation: the chain's switches are drawn in continuous time, with no grid."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError
from regime_stream.stepwise import ranges

if TYPE_CHECKING:
    from regime_stream.stepwise.law import Ladders

MAX_SWITCHES = 20_000_000


@dataclass(frozen=True)
class Simulation:
    """`z[k]` is the log-return over step k, and `states[k]` the index of the state at that step's end.

    `true_range[k]` is the step's, if the model has ranges.
    """

    z: Floats
    states: NDArray[np.int64]
    true_range: Floats | None = None


def _checked_steps(dt: ArrayLike) -> Floats:
    steps = np.atleast_1d(np.asarray(dt, dtype=np.float64))
    if steps.ndim != 1 or not (np.isfinite(steps) & (steps >= 0)).all():
        raise DataError("dt: expected one finite length, zero or more, for each step")
    return steps


def simulate(dynamics: Dynamics, initial: Floats, dt: ArrayLike, seed: int | None) -> Simulation:
    steps = _checked_steps(dt)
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


def simulate_stepwise(
    dynamics: Dynamics,
    initial: Floats,
    ladders: Ladders,
    range_law: Mapping[str, float] | None,
    dt: ArrayLike,
    seed: int | None,
) -> Simulation:
    """The chain as above, and then each return from the law that its step's ends give it."""
    steps, rng = _checked_steps(dt), np.random.default_rng(seed)
    switch_times, visited = _chain_path(dynamics, initial, steps.sum(), rng)
    states = visited[np.searchsorted(switch_times, np.r_[0, np.cumsum(steps)])]
    slow, fast = np.divmod(states, len(ladders.fast_generator))
    z, order = np.zeros(len(steps)), np.argsort(steps, kind="stable")
    order = order[steps[order] > 0]
    for rows in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1) if len(order) else []:
        terms = ladders.law(steps[rows[0]]).terms[:, :, slow[rows + 1], fast[rows], fast[rows + 1]]
        so_far = terms[0].cumsum(axis=0)
        part = (so_far < rng.random(len(rows)) * so_far[-1]).sum(axis=0)
        _, mean, sharpness = terms[:, part, np.arange(len(rows))]
        z[rows] = rng.normal(mean, 1 / sharpness)
    if range_law is None:
        return Simulation(z, states[1:])
    noise = range_law["width"] * rng.standard_t(ranges.DEGREES_OF_FREEDOM, len(z))
    squares = steps * np.exp(2 * (ranges.centres(dynamics.sigma, range_law)[states[1:]] + noise))
    return Simulation(z, states[1:], np.sqrt(np.maximum(squares + ranges.RETURN_SHARE * z * z, z * z)))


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
