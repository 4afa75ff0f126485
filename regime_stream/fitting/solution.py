"""A peak of the likelihood as a model in the user's units, with standard errors."""

from dataclasses import asdict
from typing import Any

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.fitting import naming
from regime_stream.fitting.forms import ModelForm
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.process import Process
from regime_stream.fitting.result import Estimate, error_rows
from regime_stream.fitting.search import Peak, slopes_in, with_slopes
from regime_stream.model import Model


class Solution:
    """With the states in order. After an `earlier` model of the same kind, they take its order and names."""

    def __init__(self, form: ModelForm, peak: Peak, earlier: Model | None) -> None:
        self.form, self.peak = form, peak
        self._values = form.parameters.values_as_given(peak.point)
        self._moved_values = with_slopes(form.parameters.values_as_given, peak.point)
        self._process, self._moved = form.process(self._values), form.process(self._moved_values)
        self._earlier = earlier if earlier and FitOptions.of(earlier).same_kind(form.options) else None

        self._ranks = self._ranks_of(
            self._process.volatilities, self._process.sigma, self._process.growth_rates
        )
        self._order = np.argsort(self._ranks)
        if self._earlier:
            before = self._earlier.dynamics
            self._order = self._order[
                self._ranks_of(before.variance_rates, before.sigma, before.growth_rates)
            ]
        if not self._keeps_fixed_values(self._order):
            self._order = np.arange(form.states)

    def model(self) -> Model:
        form, order = self.form, self._order
        process = Process(
            self._process.generator[np.ix_(order, order)], *(x[order] for x in self._process[1:])
        )
        jumps = {"rate": process.jump_rate, "mean": process.jump_mean, "sigma": process.jump_sigma}
        names = naming.state_names(form.options, form.states)
        states: Any = [names[rank] for rank in self._ranks[order]]
        regimes: Any = naming.ladder_regimes(form.states) if form.options.ladder else None
        if self._earlier:
            states, regimes = self._earlier.states, self._earlier.regimes
        return Model(
            process.generator,
            process.drift,
            process.sigma,
            form.initial,
            states=states,
            regimes=regimes,
            jumps=jumps | {"at_switch": process.switch_move * (process.generator > 0)}
            if form.options.jumps
            else None,
            step=form.sample.step,
        )

    def filtered(self) -> Floats:
        return self.peak.filtered[:, self._order]

    def recorded_options(self) -> dict[str, Any]:
        return asdict(self.form.options) | {"fixed": self.form.parameters.held_as_given()}

    def standard_errors(self) -> dict[str, Floats]:
        moved, order = self._moved, self._order
        return {
            "generator": self._errors(moved.generator)[np.ix_(order, order)],
            "drift": self._errors(moved.drift)[order],
            "sigma": self._errors(moved.sigma)[order],
            "growth_rate": self._errors(moved.growth_rates)[order],
            "volatility": self._errors(moved.volatilities)[order],
        }

    def shared_parameters(self) -> dict[str, Estimate]:
        shared = {
            name: Estimate(float(value), float(self._errors(self._moved_values[name])))
            for name, value in self._values.items()
            if value.ndim == 0 and name != "sigma"
        }
        if self.form.options.ladder and self._order[0]:
            shared["sigma_low"], shared["sigma_high"] = shared["sigma_high"], shared["sigma_low"]
        return shared

    def growth_differences(self) -> tuple[Floats, Floats]:
        """Each state's growth rate less the first's, and the covariance of those differences."""
        slopes = np.diff(slopes_in(self._moved.growth_rates), axis=1)
        return np.diff(self._process.growth_rates), slopes.T @ self.peak.covariance @ slopes

    def growth_errors(self) -> Floats:
        return error_rows(slopes_in(self._moved.growth_rates)[:, self._order], self.peak.covariance)

    def _errors(self, moved: Any) -> Floats:
        """By the delta method."""
        slopes = slopes_in(moved)
        variance = np.einsum("a...,ab,b...->...", slopes, self.peak.covariance, slopes)
        only_pinned = slopes[self.peak.pinned].any(axis=0) & ~slopes[~self.peak.pinned].any(axis=0)
        return np.where(only_pinned, np.nan, np.sqrt(np.maximum(variance, 0)))

    def _ranks_of(self, volatility: Floats, sigma: Floats, growth: Floats) -> Any:
        key = sigma if self.form.options.ladder else volatility
        return np.argsort(np.lexsort((growth, key)))

    def _keeps_fixed_values(self, order: Any) -> bool:
        return all(
            np.array_equal(held[np.ix_(*[order] * held.ndim)], held, equal_nan=True)
            for held in self.form.parameters.held.values()
            if held.ndim
        )
