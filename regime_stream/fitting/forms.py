"""The families of models: how a few named parameters make a process."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from regime_stream.dynamics import Floats
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.parameters import Family, Kind, Parameters
from regime_stream.fitting.process import Process
from regime_stream.fitting.sample import Sample
from regime_stream.model import Model
from regime_stream.model.chain import stationary_distribution

FASTEST_RATE = 10.0
"""Switches a usual step. Faster ones can't be told from a single state with fat tails."""

# Jumps that come more than once a step would only stand in for sigma.
_JUMP_RATE = Family("jump_rate", (), Kind("root", 0, -1, 1e-8, 1.0, 0.3))
_JUMP_MEAN = Family("jump_mean", (), Kind("plain", 0, 0.5, -20.0, 20.0, 1.0))
_LEVERAGE = Family("leverage", (), Kind("plain", 0, 0.5, -20.0, 20.0, 2.0))


class ModelForm(ABC):
    """Jumps have one rate. Their mean and size, and the move at a switch, are in proportion to sigma."""

    smallest_jump = 1.0
    """In deviations of a usual step. Smaller jumps would only stand in for sigma."""

    def __init__(
        self, options: FitOptions, states: int, sample: Sample, fastest_rate: float = FASTEST_RATE
    ) -> None:
        self.options, self.states, self.sample = options, states, sample
        self.holds_durations = fastest_rate < FASTEST_RATE
        largest_drift = 2 * float(np.nanmax(np.abs(sample.z / sample.dt)))
        families = self._families(
            rate=Kind("root", 0, -1, 1e-4 / sample.dt.sum(), fastest_rate, 0.3),
            drift=Kind("plain", 1, -1, -largest_drift, largest_drift, max(1.0, sample.shocks.std())),
            sigma=Kind("log", 1, -0.5, sample.sigma_floor, sample.sigma_ceiling, 0.7),
        )
        if options.jumps:
            size = Kind("log", 0, 0.5, self.smallest_jump, 100.0, 0.7)
            families += [_JUMP_RATE, _JUMP_MEAN, Family("jump_sigma", (), size)]
            if states > 1 and not options.shared_sigma:
                families.append(_LEVERAGE)
        self.parameters = Parameters(families, sample, options.fixed)
        self.size = int(self.parameters.free.sum())

    @abstractmethod
    def _families(self, rate: Kind, drift: Kind, sigma: Kind) -> list[Family]: ...

    @abstractmethod
    def process(self, values: Mapping[str, Any]) -> Process:
        """In whichever units the values have. They may be complex, and may have leading axes."""

    @abstractmethod
    def _information(self, process: Process, times: Floats, returns: Floats) -> dict[str, Any]:
        """Roughly, the information in each parameter, given each state's time and number of returns."""

    @abstractmethod
    def _read(self, model: Model) -> dict[str, Any]:
        """The values that come nearest to a model with as many states, apart from its jumps."""

    @property
    def initial(self) -> Floats | None:
        """None for the stationary law. That would rule out a state with no way back, so all then start alike."""
        allowed = self.process(self.parameters.values(self.parameters.high)).generator > 0
        connected = connected_components(allowed, connection="strong")[0] == 1
        return None if connected else np.full(self.states, 1 / self.states)

    def curvature(self, point: Floats) -> Floats:
        """A guess at the diagonal of the Hessian, to start the search with."""
        values = self.parameters.values(point)
        process = self.process(values)
        shares = np.maximum(stationary_distribution(process.generator), 0.1 / self.states)
        duration, count = self.sample.dt.sum(), self.sample.count
        information = self._information(process, shares * duration, shares * count)
        if self.options.jumps:
            jumps = max(float(values["jump_rate"]) * duration, 5.0)
            information |= {
                "jump_rate": 0.3 * duration,
                "jump_mean": 0.3 * jumps / (1 + values["jump_sigma"] ** 2),
                "jump_sigma": 0.3 * jumps,
                "leverage": 0.002 * count,
            }
        return self.parameters.pick_free(information)

    def values_of(self, model: Model) -> dict[str, Any]:
        """An earlier model's values in standard units. Jumps that it lacks are left out."""
        values, dynamics = self._read(model), model.dynamics
        if dynamics.jump_rate.any():
            values["jump_rate"] = dynamics.jump_rate.mean()
            values["jump_mean"] = (dynamics.jump_mean / dynamics.sigma).mean()
            values["jump_sigma"] = (dynamics.jump_sigma / dynamics.sigma).mean()
        if np.ptp(model.sigma) > 0:
            move = dynamics.switch_move[model.sigma.argmin(), model.sigma.argmax()]
            values["leverage"] = -move / np.ptp(model.sigma)
        return self.parameters.standardised(values)

    def _assemble(self, values: Mapping[str, Any], rates: Any, drift: Any, sigma: Any) -> Process:
        generator = rates - rates.sum(axis=-1)[..., None] * np.eye(self.states)
        none = np.zeros_like(sigma)
        if not self.options.jumps:
            return Process(generator, drift, sigma, none, none, none, none)
        rate, mean, size = (values[name][..., None] for name in ("jump_rate", "jump_mean", "jump_sigma"))
        level = -values["leverage"][..., None] * sigma if "leverage" in values else none
        return Process(generator, drift, sigma, rate + none, mean * sigma, size * sigma, level)


class FreeStates(ModelForm):
    """Every state has its own drift and rates, and its own sigma unless they share one."""

    def _families(self, rate: Kind, drift: Kind, sigma: Kind) -> list[Family]:
        return [
            Family("generator", (self.states, self.states), rate),
            Family("drift", (self.states,), drift),
            Family("sigma", () if self.options.shared_sigma else (self.states,), sigma),
        ]

    def process(self, values: Mapping[str, Any]) -> Process:
        sigma = (
            values["sigma"][..., None] * np.ones(self.states)
            if self.options.shared_sigma
            else values["sigma"]
        )
        return self._assemble(values, values["generator"], values["drift"], sigma)

    def _information(self, process: Process, times: Floats, returns: Floats) -> dict[str, Any]:
        return {
            "generator": 1.5 * times[:, None],
            "drift": 0.8 * times / process.sigma**2,
            "sigma": 1.3 * (returns.sum() if self.options.shared_sigma else returns),
        }

    def _read(self, model: Model) -> dict[str, Any]:
        sigma = np.sqrt(model.stationary @ model.sigma**2) if self.options.shared_sigma else model.sigma
        return {"generator": model.dynamics.switch_rates, "drift": model.drift, "sigma": sigma}


class Ladder(ModelForm):
    """Rungs equally spaced in log sigma. Rung k of d moves up at rate·(d - 1 - k) and down at rate·k."""

    # The rungs already explain returns of a few deviations, and jumps fitted to those forecast worse.
    smallest_jump = 2.0

    def _families(self, rate: Kind, drift: Kind, sigma: Kind) -> list[Family]:
        return [
            Family("rate", (), rate._replace(high=FASTEST_RATE / (self.states - 1), stride=0.05)),
            Family("drift", (), drift),
            Family("sigma_low", (), sigma),
            Family("sigma_high", (), sigma),
        ]

    def process(self, values: Mapping[str, Any]) -> Process:
        rungs = np.arange(self.states)
        low, high = values["sigma_low"][..., None], values["sigma_high"][..., None]
        sigma = low * np.exp(np.log(high / low) * rungs / rungs[-1])
        rates = values["rate"][..., None, None] * (np.diag(rungs[:0:-1], 1) + np.diag(rungs[1:], -1))
        process = self._assemble(values, rates, values["drift"][..., None], sigma)
        # Moves at a switch add no drift of their own.
        return process._replace(drift=process.drift - (rates * process.switch_move).sum(axis=-1))

    def _information(self, process: Process, times: Floats, returns: Floats) -> dict[str, Any]:
        ends = 0.02 * returns.sum()
        return {"rate": 1.5 * times.sum(), "drift": times.sum(), "sigma_low": ends, "sigma_high": ends}

    def _read(self, model: Model) -> dict[str, Any]:
        dynamics = model.dynamics
        return {
            "rate": -model.generator.diagonal().mean() / (self.states - 1),
            "drift": model.stationary @ (dynamics.growth_rates - dynamics.jump_rate * dynamics.jump_mean),
            "sigma_low": model.sigma.min(),
            "sigma_high": model.sigma.max(),
        }


def form_for(options: FitOptions, states: int, sample: Sample) -> ModelForm:
    return (Ladder if options.ladder else FreeStates)(options, states, sample)
