"""What the filter knows after each return, given that return and all earlier ones."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.model import Model

if TYPE_CHECKING:
    import pandas as pd


class StateRates(NamedTuple):
    """Each state's growth and variance of the log price, as quoted.

    `growth_errors` has a row for each independent error of the fit: how far it moves each state's growth.
    """

    growth: tuple[float, ...]
    variance: tuple[float, ...]
    growth_errors: tuple[tuple[float, ...], ...] | None

    @classmethod
    def of(cls, model: Model) -> StateRates:
        errors = model.growth_errors
        rows = None if errors is None else tuple(map(tuple, errors.tolist()))
        return _shared(cls(tuple(model.growth_rates.tolist()), tuple(model.variance_rates.tolist()), rows))


@lru_cache(maxsize=64)
def _shared(rates: StateRates) -> StateRates:
    """One copy for the thousands of filters that may run on a model."""
    return rates


def _mean(probabilities: Iterable[Any], rates: Iterable[float]) -> Any:
    # One order of summation for numbers and for columns, so that they agree to the last bit.
    total = 0.0
    for probability, rate in zip(probabilities, rates, strict=False):
        total += probability * rate
    return total


def _variance_of_mean(probabilities: Iterable[Any], errors: Iterable[Iterable[float]]) -> Any:
    total = 0.0
    for row in errors:
        error = _mean(probabilities, row)
        total += error * error
    return total


class Step:
    """The filter's answer after one return."""

    __slots__ = ("_outcome", "_rates")
    # `RegimeFilter.update` fills these in itself, since a constructor would cost as much as the filtering.
    _outcome: tuple[Any, tuple[float, ...], float]
    _rates: StateRates

    @property
    def probabilities(self) -> Floats:
        """The chance of each state at the end of the step, with shape (d,)."""
        return np.array(self._outcome[1])

    @property
    def drift(self) -> float:
        """The posterior mean of the log price's growth rate."""
        return _mean(self._outcome[1], self._rates.growth)

    @property
    def drift_error(self) -> float | None:
        """The standard error that the fit leaves in `drift`, or None if the model has no record of it."""
        errors = self._rates.growth_errors
        return None if errors is None else math.sqrt(_variance_of_mean(self._outcome[1], errors))

    @property
    def volatility(self) -> float:
        """The root of the posterior mean variance rate."""
        return math.sqrt(_mean(self._outcome[1], self._rates.variance))

    @property
    def log_density(self) -> float:
        """The log density of this return given the earlier ones; zero for a missing return."""
        return self._outcome[2]

    def __repr__(self) -> str:
        fields = (
            f"drift={self.drift:.6g}, volatility={self.volatility:.6g}, log_density={self.log_density:.6g}"
        )
        return f"Step(probabilities={self.probabilities}, {fields})"


class Path:
    """The fields of `Step` as arrays with one row for each return. `index` is the input's pandas index, if any."""

    def __init__(
        self,
        states: tuple[str, ...],
        rates: StateRates,
        probabilities: Floats,
        log_density: Floats,
        index: Any,
    ) -> None:
        self.probabilities = probabilities
        self.log_density = log_density
        self.index = index
        self._states = states
        self._rates = rates

    @cached_property
    def drift(self) -> Floats:
        return _mean(self.probabilities.T, self._rates.growth)

    @cached_property
    def drift_error(self) -> Floats | None:
        errors = self._rates.growth_errors
        return None if errors is None else np.sqrt(_variance_of_mean(self.probabilities.T, errors))

    @cached_property
    def volatility(self) -> Floats:
        return np.sqrt(_mean(self.probabilities.T, self._rates.variance))

    def __len__(self) -> int:
        return len(self.log_density)

    def __repr__(self) -> str:
        return f"Path({len(self)} returns, states {', '.join(self._states)})"

    def to_frame(self) -> pd.DataFrame:
        """The columns p_<state>, drift, volatility and log_density."""
        import pandas as pd

        columns = {
            f"p_{name}": column for name, column in zip(self._states, self.probabilities.T, strict=True)
        }
        columns |= {"drift": self.drift, "volatility": self.volatility, "log_density": self.log_density}
        return pd.DataFrame(columns, index=self.index)
