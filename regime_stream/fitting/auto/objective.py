"""What the automatic fit climbs: the returns' log-likelihood, a share of the ranges', and the prior."""

import math
from typing import NamedTuple

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.fitting import optimiser
from regime_stream.fitting.auto import passes
from regime_stream.fitting.auto.design import Design, Values, range_law
from regime_stream.fitting.auto.rounded import Rounded
from regime_stream.fitting.optimiser import Trial
from regime_stream.stepwise import ranges
from regime_stream.stepwise.law import LANES, StepLaw, padded

# The weight of the ranges' log-likelihood. At more, the fit serves the ranges at the returns' cost.
_RANGE_SHARE = 0.1
# The prior is Student's, so that data which plainly disagree with it win.
_PRIOR_FREEDOM = 8.0
_TYPICAL_COUNT = 3000
_NUDGE = 1e-6
_NO_SLOPES = np.empty((0,) * 5)

# Gains in log-likelihood: to stop at, and the most that counts as converged.
_CLOSELY, _CONVERGED = 0.01, 0.2


class Climb(NamedTuple):
    """Where a design's search ended. `score` is the returns' log-likelihood there, up to a constant."""

    objective: "AutoObjective"
    trial: Trial
    score: float

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def values(self) -> dict[str, float]:
        return self.objective.values(self.trial.point)

    @property
    def converged(self) -> bool:
        step = optimiser.newton_step(self.trial, self.objective)
        return bool(-0.5 * step @ self.trial.gradient < _CONVERGED)


class AutoObjective:
    """Minus that sum at a point of the search, and its gradient."""

    def __init__(self, design: Design, data: Rounded) -> None:
        self.design, self.data = design, data
        parameters = design.parameters(data)
        self.names = list(parameters)
        self._usual, self._doubt, errors, self.low, self.high = np.array(list(parameters.values())).T
        self.curvature = len(data.rows) / _TYPICAL_COUNT / errors**2 + self._doubt**-2
        self.stride = 4 * errors
        self._shape = design.slow_rungs, padded(design.fast_rungs)
        self._ends = np.cumsum([0, *(len(steps.z) for steps in data.classes)])
        self._counts = np.bincount(data.rows[:, 1])
        self._history = _aligned_zeros(len(data.rows) + 1, 3, *self._shape)
        self._history[0, 0, :, : design.fast_rungs] = design.initial
        self._totals, self._score = np.empty((len(data.rows), 2)), 0.0

    def values(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def climb(self, start: Values, before: Climb | None = None) -> Climb:
        """From `start`, or from what is usual where that says nothing. `before` lends its curvature."""
        point = np.array([start.get(*pair) for pair in zip(self.names, self._usual, strict=True)])
        point, hessian = point.clip(self.low, self.high), np.diag(self.curvature)
        if before:
            shared = [name for name in self.names if name in before.objective.names]
            here, there = (
                [names.index(name) for name in shared] for names in (self.names, before.objective.names)
            )
            hessian[np.ix_(here, here)] = before.trial.hessian[np.ix_(there, there)]
        return self._descend(Trial(point, *self(point), hessian))

    def polish(self, climb: Climb) -> Climb:
        """Carry on with the curvature measured, which standard errors need too."""
        trial = climb.trial
        free = (trial.point > self.low) & (trial.point < self.high)
        hessian = optimiser.measured_hessian(self, trial, self, self.curvature / 100)
        hessian = optimiser.positive_definite(hessian, self.curvature, free)
        climb = self._descend(trial._replace(hessian=hessian))
        return climb._replace(trial=climb.trial._replace(hessian=hessian))

    def shares(self, climb: Climb) -> Floats:
        """The mean filtered probabilities, by [slow rung, fast rung]."""
        self(climb.trial.point)
        return self._history[1:, 0, :, : self.design.fast_rungs].mean(axis=0)

    def _descend(self, trial: Trial) -> Climb:
        trial = optimiser.descend(self, trial, self, _CLOSELY)
        if trial.point is not self._last_point:
            self(trial.point)
        return Climb(self, trial, self._score)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        data, share, fast = self.data, _RANGE_SHARE * self.design.ranges, self.design.fast_rungs
        laws, range_terms = self._pieces(point)
        kernels, tops = (
            _aligned_zeros(self._ends[-1], self._shape[0], fast, self._shape[1]),
            np.empty(self._ends[-1]),
        )
        spans = [slice(*ends) for ends in zip(self._ends, self._ends[1:], strict=False)]
        for law, steps, span in zip(laws, data.classes, spans, strict=True):
            passes.exchange(law.terms, steps.z, tops[span], kernels[span], _NO_SLOPES)
        evidence = _aligned_zeros(len(data.sizes) + 1, *self._shape)
        evidence += 1
        if share:
            centres, width = range_terms[:-1].reshape(-1, fast), range_terms[-1]
            scores = (data.sizes[:, None, None] - centres) / width
            evidence[:-1, :, :fast] = np.exp(ranges.log_evidence(scores)) / width
        shared = evidence, np.array([law.slow for law in laws]), data.rows, self._history, self._totals
        returns, both = passes.forward(kernels, *shared)
        self._last_point, self._score = point, returns + tops @ self._counts

        transposed = _aligned_zeros(*kernels.shape)
        transposed[..., :fast] = kernels[..., :fast].swapaxes(2, 3)
        kernels[:] = 0
        in_evidence, in_slow = _aligned_zeros(*evidence.shape), _aligned_zeros(*shared[1].shape, LANES)
        passes.backward(transposed, *shared, share, (kernels, in_evidence, in_slow))
        in_laws = [
            StepLaw(np.zeros_like(law.terms), slow.sum(axis=-1))
            for law, slow in zip(laws, in_slow, strict=True)
        ]
        for law, steps, span, in_law in zip(laws, data.classes, spans, in_laws, strict=True):
            passes.exchange(law.terms, steps.z, tops[span], kernels[span], in_law.terms)
        in_range_terms = np.zeros(0)
        if share:
            pulls = (in_evidence * evidence)[:-1, :, :fast] / width
            leaning = (
                pulls * scores * (ranges.DEGREES_OF_FREEDOM + 1) / (ranges.DEGREES_OF_FREEDOM + scores**2)
            )
            in_range_terms = np.append(leaning.sum(axis=0), (leaning * scores - pulls).sum())

        # The passes give exact slopes in the laws' terms, which are cheap to difference in each parameter.
        here, slopes = _flat(laws, range_terms), _flat(in_laws, in_range_terms)
        moved = (_flat(*self._pieces(nudged)) for nudged in point + _NUDGE * np.eye(len(point)))
        gradient = np.array([(there - here) @ slopes for there in moved]) / _NUDGE

        distances = (point - self._usual) / self._doubt
        prior = -(_PRIOR_FREEDOM + 1) / 2 * np.log1p(distances**2 / _PRIOR_FREEDOM).sum()
        gradient -= (_PRIOR_FREEDOM + 1) * distances / (_PRIOR_FREEDOM + distances**2) / self._doubt
        value = self._score + share * (both - returns) + prior
        return (
            (-value, -gradient) if math.isfinite(value + gradient.sum()) else (np.inf, np.zeros(len(point)))
        )

    def _pieces(self, point: Floats) -> tuple[list[StepLaw], Floats]:
        """Each class's law; and the ranges' centres and then their width, if they are used."""
        values = self.values(point)
        ladders = self.design.ladders(values, self.data)
        laws = [ladders.law(steps.dt) for steps in self.data.classes]
        if not self.design.ranges:
            return laws, np.zeros(0)
        law = range_law(values)
        return laws, np.append(ranges.centres(np.sqrt(ladders.variance), law), law["width"])


def _flat(laws: list[StepLaw], range_terms: Floats) -> Floats:
    return np.concatenate([*(part.ravel() for law in laws for part in law), range_terms])


def _aligned_zeros(*shape: int) -> Floats:
    """A vector that straddles two cache lines costs twice as much."""
    size = math.prod(shape)
    space = np.zeros(size + LANES)
    return space[-space.ctypes.data // 8 % LANES :][:size].reshape(shape)
