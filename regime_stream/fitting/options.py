"""What to fit. Light enough for the command line to import."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

from regime_stream.errors import ModelError

if TYPE_CHECKING:
    from regime_stream.model import Model

FIT_METHODS = ("exact", "discrete")
MAX_FREE_STATES = 12
MAX_RUNGS = 32
MAX_STARTS = 1000

_AUTO_STATES = (1, 2, 3, 4, 5, 6, 7, 8)
_AUTO_RUNGS = (3, 5, 7, 11, 15)
_FEWEST_RETURNS = 30
_RETURNS_PER_PARAMETER = 3


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit` that choose the model and the search, and two that the commands add.

    Attributes:
        auto: choose the best model that the data support.
        lasting: hold up the duration of a state that would last only a step or two, so that it is a regime.
    """

    states: int | str | None = None
    ladder: bool = False
    jumps: bool = False
    shared_sigma: bool = False
    method: str = "exact"
    fixed: Mapping[str, Any] = field(default_factory=dict)
    starts: int | None = None
    seed: int = 0
    auto: bool = False
    lasting: bool = False

    def __post_init__(self) -> None:
        if self.states not in (None, "auto"):
            fewest, most = (2, MAX_RUNGS) if self.ladder else (1, MAX_FREE_STATES)
            hint = " or 'auto'" if self.ladder else f" or 'auto' (a ladder can have up to {MAX_RUNGS})"
            self._require_whole("states", fewest, most, hint)
        if self.starts is not None:
            self._require_whole("starts", 1, MAX_STARTS)
        self._require_whole("seed", 0, 2**63 - 1)
        if self.method not in FIT_METHODS:
            raise ModelError(f"method: a fit takes {' or '.join(FIT_METHODS)}, got {self.method!r:.80}")
        if self.jumps and self.method == "discrete":
            raise ModelError("jumps: the method 'discrete' has none; fit them with 'exact'")
        if self.ladder and self.shared_sigma:
            raise ModelError("shared_sigma: a ladder's rungs differ only in sigma, so they can't share one")
        if not isinstance(self.fixed, Mapping):
            raise ModelError(f"fixed: expected names and values, like {{'drift': 0}}, got {self.fixed!r:.80}")
        if self.auto and (asked := self.asked):
            raise ModelError(f"auto: it chooses the model itself, so it can't go with {asked[0]}")

    @property
    def asked(self) -> list[str]:
        """The options given that describe a model."""
        given = {name: getattr(self, name) for name in ("states", "ladder", "jumps", "shared_sigma", "fixed")}
        return [name for name, value in (given | {"method": self.method != "exact"}).items() if value]

    def _require_whole(self, name: str, low: int, high: int, hint: str = "") -> None:
        value: Any = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
            raise ModelError(f"{name}: expected a whole number from {low} to {high}{hint}, got {value!r:.80}")
        object.__setattr__(self, name, int(value))

    @classmethod
    def of(cls, model: Model) -> FitOptions:
        """The options that refit `model` alike: those on its record, or else what its parameters show."""
        if model.stepwise:
            return cls(auto=True)
        count = len(model.drift)
        recorded = (model.fit or {}).get("options")
        if isinstance(recorded, dict):
            known = {option.name for option in fields(cls)} & set(recorded)
            return cls(count, **{name: recorded[name] for name in known - {"states", "auto"}})
        return cls(count, jumps=model.dynamics.has_jumps, shared_sigma=len(set(model.sigma)) == 1 < count)

    def following(self, start: Model) -> FitOptions:
        """For a refit: the states and the kind of model that `start` has, with whatever these options add."""
        if self.auto or start.stepwise:
            return replace(self, auto=not self.asked)
        count = len(start.drift)
        if self.states not in (None, "auto", count):
            raise ModelError(f"start: it has {count} states, and {self.states} were asked for")
        before = FitOptions.of(start)
        kind = self if self.ladder or self.shared_sigma else before
        return replace(
            self,
            states=count,
            ladder=kind.ladder,
            shared_sigma=kind.shared_sigma,
            jumps=self.jumps or before.jumps,
            lasting=self.lasting or before.lasting,
            fixed=self.fixed or (before.fixed if kind.same_kind(before) else {}),
        )

    def same_kind(self, other: FitOptions) -> bool:
        """Whether the states of both mean the same."""
        return (self.ladder, self.shared_sigma) == (other.ladder, other.shared_sigma)

    @property
    def makes_two_regimes(self) -> bool:
        """Whether the model is calm and turbulent, with rates that the user hasn't set."""
        rates_fixed = any(str(name).startswith("generator") for name in self.fixed)
        return self.state_counts == (2,) and not (self.ladder or self.shared_sigma or rates_fixed)

    @property
    def state_counts(self) -> tuple[int, ...]:
        """The numbers of states to try, in order."""
        if self.states == "auto":
            return _AUTO_RUNGS if self.ladder else _AUTO_STATES
        return (int(self.states or (11 if self.ladder else 2)),)

    @property
    def fewest_returns(self) -> int:
        count = self.state_counts[0]
        parameters = 4 if self.ladder else count * count + (1 if self.shared_sigma else count)
        return max(_FEWEST_RETURNS, _RETURNS_PER_PARAMETER * (parameters + 4 * self.jumps))
