"""What a user should know before trusting a fit."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from regime_stream.fitting.forms import FreeStates, ModelForm
from regime_stream.fitting.result import NOT_CONVERGED, bic_of
from regime_stream.fitting.rough import RoughSearch
from regime_stream.fitting.search import Objective
from regime_stream.fitting.solution import Solution
from regime_stream.model import Model

_SIGNIFICANCE = 0.05
_FEWEST_IN_A_STATE = 3
_FEWEST_STEPS_OF_A_REGIME = 2
_STARTS_FOR_FEWER_STATES = 1


def diagnose(solution: Solution, model: Model) -> dict[str, str]:
    found = {
        "not_converged": None if solution.peak.converged else NOT_CONVERGED,
        "sigma_floor": _sigma_floor(solution.form, model),
        "on_bound": _other_bounds(solution),
        "redundant_state": _redundant_state(solution, model),
        "brief_state": _brief_state(solution.form, model),
        "drifts_alike": _drifts_alike(solution),
    }
    return {key: text for key, text in found.items() if text}


def _sigma_floor(form: ModelForm, model: Model) -> str | None:
    sample = form.sample
    floor = sample.sigma_floor * sample.scale / np.sqrt(sample.step)
    names = [
        name for name, sigma in zip(model.states, model.sigma, strict=True) if abs(sigma / floor - 1) < 1e-6
    ]
    if not names:
        return None
    return (
        f"Sigma sits on its floor of {floor:.3g} in {', '.join(names)}: that describes returns that repeat, such "
        "as a stale price, and not a regime. Remove those, or use longer bars or fewer states."
    )


def _other_bounds(solution: Solution) -> str | None:
    bounds, point = solution.form.parameters, solution.peak.point
    families = [label.partition("[")[0] for label in bounds.free_labels]
    # A rate of zero is an ordinary estimate, and the floor has its own warning.
    names = {
        name
        for name, high, pinned in zip(families, point >= bounds.high, solution.peak.pinned, strict=True)
        if high or (pinned and name in ("drift", "jump_mean", "leverage"))
    }
    if solution.form.holds_durations:
        names.discard("generator")
    if not names:
        return None
    return (
        f"The search stopped at its bound on {', '.join(sorted(names))}. The model still serves, but don't read "
        "much into that value."
    )


def _redundant_state(solution: Solution, model: Model) -> str | None:
    form = solution.form
    if form.states == 1:
        return None
    if not form.options.ladder and form.initial is None:
        visits = model.stationary * form.sample.count
        if visits.min() < _FEWEST_IN_A_STATE:
            return (
                f"The state {model.states[visits.argmin()]} is redundant: it holds under {_FEWEST_IN_A_STATE} "
                "returns. Look for a bad price, or fit jumps."
            )
    if form.options.fixed:
        return None
    fewer = 1 if form.options.ladder else form.states - 1
    simpler = FreeStates(replace(form.options, states=fewer, ladder=False, jumps=False), fewer, form.sample)
    rough = RoughSearch(simpler).best(_STARTS_FOR_FEWER_STATES)[0]
    score = -Objective(simpler)(simpler.parameters.point(rough.values()))[0]
    count = form.sample.count
    if bic_of(score, simpler.size, count) > bic_of(solution.peak.log_likelihood, form.size, count):
        return None
    states = "one state" if fewer == 1 else f"{fewer} states"
    return f"A state is redundant: by BIC, a plain model with {states} fits these returns better."


def _brief_state(form: ModelForm, model: Model) -> str | None:
    leaving = -model.generator.diagonal() * form.sample.step
    if form.options.ladder or leaving.max() <= 1 / _FEWEST_STEPS_OF_A_REGIME:
        return None
    advice = "a ladder" if form.options.jumps else "jumps or a ladder"
    return (
        f"The state {model.states[leaving.argmax()]} typically lasts {1 / leaving.max():.2g} steps, so it describes "
        f"single returns more than a regime to act on. Try {advice}."
    )


def _drifts_alike(solution: Solution) -> str | None:
    form = solution.form
    if form.states == 1 or form.options.ladder or not np.isnan(form.parameters.held["drift"]).any():
        return None
    differences, covariance = solution.growth_differences()
    wald = differences @ np.linalg.pinv(covariance, hermitian=True) @ differences
    chance = chdtrc(len(differences), max(wald, 0.0))
    if chance < _SIGNIFICANCE:
        return None
    return (
        f"The drifts can't be told apart (p = {chance:.2f} if they were equal), so the state says nothing "
        "reliable about direction."
    )
