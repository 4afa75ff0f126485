"""Rough fits of an ordinary hidden Markov model by EM, which is quick enough to try from many starts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from regime_stream.dynamics import Floats
from regime_stream.fitting.forms import ModelForm
from regime_stream.fitting.likelihood.recursions import expected_counts

_FIRST_ROUNDS, _LATER_ROUNDS = 8, 60
_SETTLED = 0.02
# The first starts, as (window, weight of the returns' level against their size, share of the last state if it
# isn't an equal one). Later starts are drawn.
_FIRST_VIEWS = ((15, 0.0, 0.0), (5, 1, 0), (60, 0, 0), (1, -1, 0.01), (1, 1, 0.01), (1, 1, 0), (5, 0, 0.05))


class RoughFit:
    """One run of EM. It takes every step as equally likely to hold a switch."""

    def __init__(self, search: "RoughSearch", labels: Any) -> None:
        self._search, self.score = search, -np.inf
        z, dt, states = search.z, search.dt, search.form.states
        sums = np.array([np.bincount(labels, x, states) for x in (np.ones(len(z)), dt, z, z * z / dt)], float)
        moves = np.bincount(labels[:-1] * states + labels[1:], minlength=states**2).reshape(states, states)
        self._maximise(moves + np.diag(sums[0]) + 1.0, sums)

    def improve(self, rounds: int) -> "RoughFit":
        search, states = self._search, len(self._transition)
        for _ in range(rounds):
            moves, sums = np.full((states, states), 1e-3), np.zeros((4, states))
            score = expected_counts(
                search.z, search.dt, self._transition, self._laws, search.space, moves, sums
            )
            self._maximise(moves, sums)
            gain, self.score = score - self.score, score
            if gain < _SETTLED:
                break
        return self

    def values(self) -> dict[str, Any]:
        """As a start for the continuous-time model, in standard units."""
        leaving = np.clip(1 - self._transition.diagonal(), 1e-9, 0.9)[:, None]
        rates = self._transition * -np.log1p(-leaving) / leaving / self._search.dt.mean()
        sigma = 1 / self._laws[2]
        return {
            # The square root of a rate near zero has no slope to climb by.
            "generator": np.maximum(rates, 0.3 / self._search.dt.sum()),
            "drift": self._laws[1],
            "sigma": sigma[0] if self._search.form.options.shared_sigma else sigma,
        }

    def _maximise(self, moves: Floats, sums: Floats) -> None:
        search, sample = self._search, self._search.form.sample
        counts, times, totals, squares = sums + 1e-12
        drift = np.where(np.isnan(search.held["drift"]), totals / times, search.held["drift"])
        residuals = np.maximum(squares - 2 * drift * totals + drift**2 * times, 0)
        shared = search.form.options.shared_sigma
        sigma = np.sqrt(np.full(len(drift), residuals.sum() / counts.sum()) if shared else residuals / counts)
        sigma = np.minimum(np.maximum(sigma, sample.sigma_floor), sample.sigma_ceiling)
        sigma = np.where(np.isnan(search.held["sigma"]), sigma, search.held["sigma"])
        moves = moves * search.allowed
        self._transition = moves / moves.sum(axis=1, keepdims=True)
        self._laws = np.array([counts / counts.sum(), drift, 1 / sigma, np.log(sigma)])


class RoughSearch:
    """Starts that each sort the returns into states by their level or size nearby."""

    def __init__(self, form: ModelForm) -> None:
        sample = form.sample
        self.form, self.held = form, form.parameters.held
        self.dt, self._shocks = sample.dt[sample.seen], sample.shocks
        if form.options.jumps:
            # Jumps will explain the outliers, so no state should be spent on them.
            limit = max(1.5 * np.quantile(np.abs(self._shocks), 0.98), 4.0)
            self._shocks = self._shocks.clip(-limit, limit)
        self.z = self._shocks * np.sqrt(self.dt)
        self.allowed = (self.held["generator"] != 0) | np.eye(form.states, dtype=bool)
        self.space = np.empty((2, len(self.z) + 1, form.states))

    def best(self, starts: int) -> list[RoughFit]:
        """The most promising runs, carried on until they settle, best first."""
        runs = [RoughFit(self, labels).improve(_FIRST_ROUNDS) for labels in self._labellings(starts)]
        runs.sort(key=lambda run: -run.score)
        return sorted(
            (run.improve(_LATER_ROUNDS) for run in runs[: 1 + starts // 3]), key=lambda run: -run.score
        )

    def _labellings(self, starts: int) -> Iterator[Any]:
        options, states, shocks = self.form.options, self.form.states, self._shocks
        rng = np.random.default_rng(options.seed)
        level, size = shocks / shocks.std(), np.abs(shocks - np.median(shocks))
        for start in range(starts):
            shares, order = np.full(states, 1 / states), np.arange(states)
            if start < len(_FIRST_VIEWS):
                window, weight, last = _FIRST_VIEWS[start]
                shares[-1] = last or shares[-1]
            else:
                window, weight = (
                    round(2 ** rng.uniform(0, 7)),
                    rng.choice([0.0, 0.0, 1.0, rng.uniform(-1, 1)]),
                )
                shares = rng.dirichlet(np.ones(states))
            if options.fixed and start % 2:
                # Fixed values tell the states apart, so it matters which gets which returns.
                order = order[::-1] if start % 4 == 3 else rng.permutation(states)
            weight = np.copysign(1, weight) if options.shared_sigma else weight
            view = uniform_filter1d(weight * level + (1 - abs(weight)) * size / shocks.std(), window)
            ends = np.arange(1, states + 1) * 2 + np.round(
                np.cumsum(shares) / shares.sum() * (len(view) - 2 * states)
            )
            labels = np.empty(len(view), dtype=np.int64)
            # Rounding keeps ties tied whatever the units were.
            labels[np.argsort(view.round(9), kind="stable")] = np.repeat(
                order, np.diff(ends, prepend=0).astype(int)
            )
            yield labels
