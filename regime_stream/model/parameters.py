"""The `Model` class."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import ModelError
from regime_stream.model import chain, checks, file, simulation
from regime_stream.model.profile import Profile

if TYPE_CHECKING:
    from regime_stream.stepwise.law import Ladders

_FIELDS = (
    *("generator", "drift", "sigma", "initial", "states", "regimes", "jumps", "stepwise", "ranges"),
    *(
        "clock",
        "whole_days",
        "steps_per_year",
        "max_gap",
        "bar",
        "step",
        "exchange",
        "profile",
        "year",
        "fit",
    ),
)


class Model:
    """A continuous-time hidden Markov chain that sets the drift and volatility of a log price.

    Any unit of time will do if the rates and `dt` share it; files and commands use years. A model can't be
    changed: `replace` makes another.

    Args:
        generator: `generator[i][j]` is the rate from state i to state j, and rows sum to zero.
        drift: the log price's growth rate in each state, apart from jumps.
        sigma: the volatility, as one number or one for each state.
        initial: the state's law before the first return; by default the stationary one.
        states: a name for each state.
        regimes: for each state, the name of the regime that it belongs to; by default its own name.
        jumps: `rate`, `mean` and `sigma` of normal jumps within each state, and `at_switch[i][j]`, the move
            of the log price when the chain switches from i to j.
        stepwise: if given, a return takes its law from the states at its step's two ends. `slow_rungs` is the
            number of equal blocks of states, and `large_share` of the jumps are `large_ratio` times the others.
        ranges: for a stepwise model, the `offset`, `slope` and `width` of the law of a step's true range.
        clock: how timestamps become `dt`: "calendar", "weekdays" or "steps".
        whole_days: whether the clock "weekdays" counts daily rows alike at whatever hour they are stamped.
        steps_per_year: rows a year, for the clock "steps".
        max_gap: the longest step, as text such as "30min" or as a number of years.
        bar: the time bar that ticks go through, such as "5min".
        step: the usual `dt`, which a first log-return takes.
        exchange: the exchange whose hours and holidays apply, such as "XNYS".
        profile: the market's hours, and the usual size of a move by time of day and weekday.
        year: `time` is how much of the model's time passes in a real year. `drift` and `variance` turn its
            rates into figures for a whole year, as people quote them. Each is 1 by default.
        fit: a JSON object that records how the model was fitted.
    """

    def __init__(
        self,
        generator: ArrayLike,
        drift: ArrayLike,
        sigma: ArrayLike,
        initial: ArrayLike | None = None,
        *,
        states: Sequence[str] | None = None,
        regimes: Sequence[str] | None = None,
        jumps: Mapping[str, ArrayLike] | None = None,
        stepwise: Mapping[str, float] | None = None,
        ranges: Mapping[str, float] | None = None,
        clock: str = "calendar",
        whole_days: bool = False,
        steps_per_year: float | None = None,
        max_gap: str | float | None = None,
        bar: str | None = None,
        step: float | None = None,
        exchange: str | None = None,
        profile: Profile | Mapping[str, Any] | None = None,
        year: Mapping[str, float] | None = None,
        fit: Mapping[str, Any] | None = None,
    ) -> None:
        self.generator = checks.generator(generator, stepwise is not None)
        count = len(self.generator)
        self.drift = checks.per_state("drift", drift, count)
        self.sigma = checks.sigma(sigma, count)
        self.initial = self.stationary if initial is None else checks.distribution("initial", initial, count)
        numbered = [f"state_{i}" for i in range(count)]
        self.states = checks.names("states", numbered if states is None else states, count, distinct=True)
        self.regimes = (
            self.states if regimes is None else checks.names("regimes", regimes, count, distinct=False)
        )
        terms = checks.jumps({} if jumps is None else jumps, count)
        self.jumps = terms if jumps else None
        dynamics = Dynamics(self.generator, self.drift, self.sigma, *terms.values())
        self.stepwise = None if stepwise is None else checks.stepwise(stepwise, dynamics)
        self.ranges = None if ranges is None else checks.ranges(ranges, stepwise is not None)
        self.steps_per_year = (
            None if steps_per_year is None else checks.positive("steps_per_year", steps_per_year)
        )
        self.clock = checks.clock(clock, self.steps_per_year)
        self.whole_days = checks.truth("whole_days", whole_days)
        gap_check = checks.duration if isinstance(max_gap, str) else checks.positive
        self.max_gap: str | float | None = None if max_gap is None else gap_check("max_gap", max_gap)
        self.bar = None if bar in (None, "none") else checks.duration("bar", bar)
        self.step = None if step is None else checks.positive("step", step)
        self.exchange = None if exchange is None else checks.text("exchange", exchange)
        content = profile.to_dict() if isinstance(profile, Profile) else profile
        self.profile = None if content is None else Profile.from_dict(content)
        self.year = checks.year({} if year is None else year)
        self.fit = None if fit is None else checks.json_object("fit", fit)
        self.dynamics = dynamics

    def __setattr__(self, name: str, value: Any) -> None:
        if "dynamics" in self.__dict__:
            raise AttributeError(f"a Model can't be changed; use model.replace({name}=...)")
        super().__setattr__(name, value)

    @classmethod
    def from_transition_matrix(
        cls, matrix: ArrayLike, dt: float, drift: ArrayLike, sigma: ArrayLike, **options: Any
    ) -> Model:
        """The model whose chain moves by `matrix` over each `dt`. Drift and sigma are per unit of time."""
        return cls(chain.generator_of(matrix, dt), drift, sigma, **options)

    @cached_property
    def stationary(self) -> Floats:
        """The long-run share of time in each state."""
        return checks.frozen(chain.stationary_distribution(self.generator))

    @cached_property
    def growth_rates(self) -> Floats:
        """Each state's growth rate of the log price as it is quoted: with jumps, and for a whole `year`."""
        return checks.frozen(self.dynamics.growth_rates * self.year["drift"])

    @cached_property
    def variance_rates(self) -> Floats:
        """Each state's variance rate, quoted likewise."""
        return checks.frozen(self.dynamics.variance_rates * self.year["variance"])

    @cached_property
    def growth_errors(self) -> Floats | None:
        """From the fit's record: E with EᵀE the covariance of `growth_rates`. None if it holds none that fits."""
        try:
            errors = checks.numbers("fit.growth_errors", (self.fit or {}).get("growth_errors"))
        except ModelError:
            return None
        return checks.frozen(errors * self.year["drift"]) if errors.shape[1:] == self.drift.shape else None

    @property
    def fit_warnings(self) -> list[str]:
        """The sentences in the fit's record."""
        warnings = (self.fit or {}).get("warnings")
        return list(map(str, warnings.values())) if isinstance(warnings, dict) else []

    @cached_property
    def ladders(self) -> Ladders:
        """A stepwise model's parameters by slow and fast rung."""
        from regime_stream.stepwise.law import Ladders

        return Ladders.of(self.dynamics, **self.stepwise or {})

    @cached_property
    def id(self) -> str:
        """Eight hex digits that change whenever anything that affects the output does."""
        content = {key: value for key, value in self._content().items() if key != "fit"}
        text = json.dumps(content, sort_keys=True, default=np.ndarray.tolist)
        return hashlib.sha256(text.encode()).hexdigest()[:8]

    def log_kernel(self, z: ArrayLike, dt: float) -> Floats:
        """Log density of "the return over `dt` is z and the chain ends in j", started in i, at [..., i, j]."""
        from regime_stream.kernels import exact

        if self.stepwise:
            return exact.evaluated(lambda returns, h: self.ladders.law(h).log_kernel(returns), z, dt)
        return exact.log_kernel(self.dynamics, z, dt)

    def simulate(self, dt: ArrayLike, seed: int | None = None) -> simulation.Simulation:
        """An exact path with one return for each length in `dt`."""
        if self.stepwise:
            return simulation.simulate_stepwise(
                self.dynamics, self.initial, self.ladders, self.ranges, dt, seed
            )
        return simulation.simulate(self.dynamics, self.initial, dt, seed)

    def replace(self, **changes: Any) -> Model:
        """A copy with some of the constructor's arguments changed."""
        checks.known_keys("", changes, _FIELDS)
        return Model(**file.arguments(self.to_dict(), _FIELDS) | changes)

    def to_dict(self) -> dict[str, Any]:
        """The content of the model file."""
        return json.loads(json.dumps(file.with_format(self._content()), default=np.ndarray.tolist))

    def _content(self) -> dict[str, Any]:
        content = {key: getattr(self, key) for key in _FIELDS}
        content["profile"] = self.profile and self.profile.to_dict()
        content["whole_days"] = self.whole_days or None
        if self.regimes == self.states:
            del content["regimes"]
        if set(self.year.values()) == {1.0}:
            del content["year"]
        return {key: value for key, value in content.items() if value is not None}

    @classmethod
    def from_dict(cls, content: Any) -> Model:
        """The model that the content of a model file describes."""
        return cls(**file.arguments(content, _FIELDS))

    def save(self, path: str | PathLike[str]) -> None:
        file.write_json(Path(path), self.to_dict())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Model:
        try:
            return cls.from_dict(file.read_json(Path(path)))
        except ModelError as error:
            raise ModelError(f"{path}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.from_dict, (self.to_dict(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        shown = {key: value for key, value in self.to_dict().items() if key not in ("format", "fit")}
        return f"Model({', '.join(f'{key}={value!r}' for key, value in shown.items())})"
