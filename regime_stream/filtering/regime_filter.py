"""The online filter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError, ModelError
from regime_stream.filtering import recursion
from regime_stream.filtering.recursion import Belief
from regime_stream.filtering.results import Path, StateRates, Step
from regime_stream.filtering.stepwise import StepwiseRecursion, checked_ranges
from regime_stream.filtering.weighing import weigh
from regime_stream.kernels.limits import LARGEST_RETURN, LONGEST_STEP, SHORTEST_STEP, checked_returns
from regime_stream.kernels.shared import checked_series, shared_table
from regime_stream.kernels.table.lookup import WORTH_A_SLICE
from regime_stream.model import Model
from regime_stream.screening.arrays import for_a_filter, warn

if TYPE_CHECKING:
    from regime_stream.filtering.forecast import Forecast

_UNTABULATED_NUMBERS = 2**18
_FIRST_SCREENED = 10
_PLAIN_NUMBERS = frozenset({float, np.float64})


@cache
def _single_step(states: int) -> Any:
    """The compiled step's entry point, which skips numba's search for a matching signature."""
    if numba.config.DISABLE_JIT:
        raise ModelError("the filter needs numba's compiler; unset NUMBA_DISABLE_JIT")
    number = numba.float64
    return recursion.advance_one.compile(
        (numba.int64[::1], numba.types.UniTuple(number, states), number, number)
    )


class RegimeFilter:
    """The probabilities of a model's states, given the log-returns so far.

    `update` and `run` both carry on from the present state, and give the same numbers however the returns are
    split between calls. A NaN return is a missing one: its `dt` passes and nothing is learnt.

    A step's true range is log(max(high, last price) / min(low, last price)). A model with `ranges` weighs it after
    the return has been scored. It is ignored if it is NaN or no wider than the return, and by other models.

    Args:
        model: the parameters, in the same unit of time as `dt`.
        method: "exact", "mixture", "pde", "quasi-exact", "milstein" or "discrete".
        substeps: for "mixture", the parts that a step is cut into.
        rule: for "mixture", "trapezoid" or the paper's "right".
        screen: give a `DataWarning` for returns that look wrong. The numbers are the same either way.

    Attributes:
        clipped: for "milstein", how many returns gave a negative factor that was clipped.
    """

    __slots__ = (
        *(
            "_belief",
            "_first",
            "_model",
            "_options",
            "_rates",
            "_screen",
            "_single_step",
            "_stepwise",
            "_table",
        ),
        "clipped",
    )

    def __init__(
        self,
        model: Model,
        method: str = "exact",
        *,
        substeps: int | None = None,
        rule: str | None = None,
        screen: bool = True,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(
                f"model: expected a Model, got {type(model).__name__}; Model.load reads a model file"
            )
        self._model = model
        self._options = (method, substeps, rule)
        self._stepwise = StepwiseRecursion(model, method, substeps, rule) if model.stepwise else None
        if not self._stepwise:
            self._table = shared_table(model.dynamics, method, substeps, rule, model.step)
        self._rates = StateRates.of(model)
        self._belief = recursion.belief_from(model.initial)
        self._single_step: Any = None
        self._screen = screen
        self._first: list[tuple[float, float]] | None = [] if screen else None
        self.clipped = 0

    @property
    def model(self) -> Model:
        return self._model

    @property
    def probabilities(self) -> Floats:
        """The chance of each state now, with shape (d,)."""
        return recursion.probabilities_from(self._belief)

    @property
    def belief(self) -> Belief:
        """The filter's whole state, as d numbers that JSON can hold. Setting it restores the filter exactly."""
        return self._belief

    @belief.setter
    def belief(self, values: Sequence[float]) -> None:
        belief = tuple(map(float, values))
        if (
            len(belief) != len(self._belief)
            or not all(abs(value) < np.inf for value in belief)
            or max(belief) <= 0
        ):
            raise DataError(
                f"belief: expected the {len(self._belief)} numbers of a saved filter, got {belief!r:.200}"
            )
        # A plain zero is a probability, as in a posterior carried over from another model.
        self._belief = tuple(value or recursion.IMPOSSIBLE for value in belief)

    def update(self, z: float, dt: float, true_range: float | None = None) -> Step:
        """Take in the log-return `z` over a step of length `dt`."""
        outcome = None
        if self._single_step and type(z) in _PLAIN_NUMBERS and type(dt) in _PLAIN_NUMBERS:
            outcome = self._single_step(self._table.words, self._belief, z, dt)
        if outcome is None:
            if self._first is not None:
                self._screen_first(self._first, z, dt)
            if self._stepwise:
                outcome = self._stepwise.update(self._belief, *_checked_numbers(z, dt, true_range))
            else:
                outcome = self._checked_update(z, dt)
        self._belief = outcome[0]
        step = Step()
        step._outcome = outcome
        step._rates = self._rates
        return step

    def run(self, z: ArrayLike, dt: ArrayLike, true_range: ArrayLike | None = None) -> Path:
        """Take in a series of log-returns. `dt` is one number, or one for each return."""
        returns, steps = checked_series(z, dt)
        if self._screen:
            warn(for_a_filter(z, returns, steps, self._model))
        if self._stepwise:
            ranges = checked_ranges(true_range, returns)
            self._belief, probabilities, log_density = self._stepwise.run(
                self._belief, returns, steps, ranges
            )
        else:
            count, states = len(returns), len(self._belief)
            space = np.empty(count * states + recursion.ROW_OVERRUN)
            probabilities, log_density = space[: count * states].reshape(count, states), np.empty(count)
            self._belief = self._run(self._belief, returns, steps, probabilities, log_density)
        index = getattr(z, "index", None)
        return Path(
            self._model.states, self._rates, probabilities, log_density, None if callable(index) else index
        )

    def forecast(self, horizon: float) -> Forecast:
        """The law of the state and of the log-return, `horizon` from now."""
        from regime_stream.filtering.forecast import Forecast

        return Forecast(self._model, self.probabilities, horizon)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._model, *self._options, self._belief, self.clipped, self._screen)

    def _screen_first(self, first: list[tuple[float, float]], z: Any, dt: Any) -> None:
        """Prices and wrong scales show in the first few, so later updates pay nothing."""
        first.append(_checked_numbers(z, dt, None)[:2])
        if len(first) == _FIRST_SCREENED:
            self._first = None
            returns, steps = checked_series(*np.array(first).T)
            warn(for_a_filter(returns, returns, steps, self._model))

    def _checked_update(self, z: Any, dt: Any) -> tuple[Belief, tuple[float, ...], float]:
        returns, steps = _checked_one(z, dt)
        z, dt = float(returns[0]), float(steps[0])
        step = _single_step(len(self._belief))
        self._single_step = step if self._first is None else None
        if self._table.repeats == WORTH_A_SLICE:
            self._table.expect(steps, WORTH_A_SLICE)
        while self._table.prepare(z, dt):
            if outcome := recursion.advance_one(self._table.words, self._belief, z, dt):
                return outcome
        probabilities, log_density = np.empty((1, len(self._belief))), np.empty(1)
        belief = self._weigh(self._belief, returns, steps, probabilities, log_density)
        return belief, tuple(probabilities[0].tolist()), float(log_density[0])

    def _run(
        self, belief: Belief, z: Floats, dt: Floats, probabilities: Floats, log_density: Floats
    ) -> Belief:
        table, steps, n = self._table, np.broadcast_to(dt, z.shape), 0
        table.expect(dt, len(z))
        while n < len(z):
            if table.prepare(float(z[n]), float(steps[n])):
                n, belief = recursion.advance(table.words, belief, z, dt, n, probabilities, log_density)
                continue
            count = table.count_unserved(steps[n : n + _UNTABULATED_NUMBERS // len(belief) ** 2])
            rows = slice(n, n + max(count, 1))
            belief = self._weigh(belief, z[rows], steps[rows], probabilities[rows], log_density[rows])
            n = rows.stop
        return belief

    def _weigh(
        self, belief: Belief, z: Floats, dt: Floats, probabilities: Floats, log_density: Floats
    ) -> Belief:
        estimate = self._table.estimate(z, dt)
        belief = weigh(self._table.kernel, estimate, belief, z, dt, probabilities, log_density)
        if not np.isfinite(log_density).all():
            first = z[np.argmin(np.isfinite(log_density))]
            raise DataError(
                f"z: the method {self._options[0]!r} gives the return {first:g} no density; use 'exact'"
            )
        missing = np.isnan(z)
        log_density[missing] = 0.0
        if not self._table.kernel.smooth:
            for step in np.unique(dt[~missing]).tolist():
                self.clipped += self._table.kernel.count_clipped(z[~missing & (dt == step)], step)
        return belief


def _checked_one(z: Any, dt: Any) -> tuple[Floats, Floats]:
    if checked_returns(z).ndim:
        raise DataError("z: update takes one return; run takes a series")
    return checked_series([z], dt)


def _checked_numbers(z: Any, dt: Any, true_range: Any) -> tuple[float, float, float]:
    if true_range is None:
        true_range = np.nan
    plain = type(z) in _PLAIN_NUMBERS and type(dt) in _PLAIN_NUMBERS and type(true_range) in _PLAIN_NUMBERS
    if plain and abs(z) <= LARGEST_RETURN and SHORTEST_STEP <= dt <= LONGEST_STEP:
        return z, dt, true_range
    returns, steps = _checked_one(z, dt)
    return returns.item(), steps.item(), checked_ranges([true_range], returns).item()


def _restored(
    model: Model,
    method: str,
    substeps: int | None,
    rule: str | None,
    belief: Belief,
    clipped: int,
    screen: bool = True,
) -> RegimeFilter:
    restored = RegimeFilter(model, method, substeps=substeps, rule=rule, screen=screen)
    restored.belief, restored.clipped = belief, clipped
    return restored
