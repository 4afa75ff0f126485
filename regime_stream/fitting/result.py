"""What a fit returns."""

import math
import textwrap
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.fitting.summary import describe
from regime_stream.model import Model

NOT_CONVERGED = (
    "The fit did not converge, so neither the estimates nor their standard errors are reliable. "
    "Look for a bad price, or try jumps, fewer states or more starts."
)

_WIDTH = 100


class Estimate(NamedTuple):
    """A parameter's fitted value."""

    value: float
    standard_error: float


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fitted model and how far to trust it, in the units of the returns and steps that were given.

    Attributes:
        observations: the number of returns that weren't missing.
        parameter_count: how many parameters were free.
        standard_errors: arrays under "generator", "drift" and "sigma", shaped like the model's, and under
            "growth_rate" and "volatility", which include jumps. Zero if fixed, and NaN if on a bound.
        shared_parameters: those of a ladder and of jumps, by name.
        warnings: a sentence under each of these keys that applies: "not_converged", "sigma_floor", "on_bound",
            "redundant_state", "brief_state", "drifts_alike", "left_out" and "decisive_returns".
        bic_by_states: the BIC of each number of states that was tried.
        choices: plain lines on what the fit chose for itself, and why.
        decisive_returns: the indices of the one or two returns that decide the fit, if any do.
        filtered: the state's probabilities after each return that was fitted. A fit to prices doesn't keep them.
    """

    model: Model
    log_likelihood: float
    observations: int
    parameter_count: int
    standard_errors: dict[str, Floats] = field(repr=False)
    shared_parameters: dict[str, Estimate] = field(repr=False)
    warnings: dict[str, str]
    bic_by_states: dict[int, float] = field(repr=False)
    choices: tuple[str, ...] = field(default=(), repr=False)
    decisive_returns: tuple[int, ...] = field(default=(), repr=False)
    filtered: Floats = field(default_factory=lambda: np.empty((0, 0)), repr=False)

    @property
    def aic(self) -> float:
        return 2 * self.parameter_count - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return bic_of(self.log_likelihood, self.parameter_count, self.observations)

    @property
    def converged(self) -> bool:
        return "not_converged" not in self.warnings

    def with_warnings(self, warnings: dict[str, str]) -> "FitResult":
        """These go first, and into the model's record too."""
        if not warnings:
            return self
        warnings = warnings | {key: text for key, text in self.warnings.items() if key not in warnings}
        model = self.model.replace(fit={**(self.model.fit or {}), "warnings": warnings})
        return replace(self, model=model, warnings=warnings)

    def summary(self) -> str:
        """The estimates and the warnings as text to print."""
        lines = describe(self.model, self.observations, self.standard_errors, self.shared_parameters)
        lines.append(
            f"Log-likelihood {self.log_likelihood:,.2f}, AIC {self.aic:,.2f}, BIC {self.bic:,.2f}, "
            f"with {self.parameter_count} free parameters."
        )
        if len(self.bic_by_states) > 1:
            tried = "; ".join(f"{count}: {bic:,.1f}" for count, bic in self.bic_by_states.items())
            lines.append(f"BIC by number of states, lowest is best: {tried}.")
        if fixed := (self.model.fit or {}).get("options", {}).get("fixed"):
            lines += textwrap.wrap(
                f"Held fixed: {', '.join(f'{k}={v:g}' for k, v in fixed.items())}.", _WIDTH
            )
        sentences = [*self.choices, *(f"Warning: {warning}" for warning in self.warnings.values())]
        lines += [""] * bool(self.choices)
        for sentence in sentences:
            lines += textwrap.wrap(sentence, _WIDTH, subsequent_indent="  ")
        return "\n".join(lines)


def record_of(
    count: int,
    log_likelihood: float,
    options: dict[str, Any],
    warnings: dict[str, str],
    growth_errors: Floats,
) -> dict[str, Any]:
    """The model's field `fit`."""
    return {
        "returns": count,
        "log_likelihood": log_likelihood,
        "mean_log_density": log_likelihood / count,
        "options": options,
        "warnings": warnings,
        "growth_errors": growth_errors.tolist(),
    }


def error_rows(slopes: Floats, covariance: Floats) -> Floats:
    """As few rows E as make EᵀE the covariance of quantities with these slopes, by [parameter, quantity]."""
    variances, vectors = np.linalg.eigh(slopes.T @ covariance @ slopes)
    kept = variances >= 1e-8 * variances[-1]
    kept[-1] = True
    return (vectors[:, kept] * np.sqrt(np.maximum(variances[kept], 0))).T


def bic_of(log_likelihood: float, parameter_count: int, observations: int) -> float:
    return parameter_count * math.log(observations) - 2 * log_likelihood
