"""Where the search begins."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from regime_stream.dynamics import Floats
from regime_stream.fitting.forms import Ladder, ModelForm
from regime_stream.fitting.rough import RoughSearch
from regime_stream.fitting.search import highest_peak
from regime_stream.model import Model

# Rough fits this close in log-likelihood are the same one, and those this far behind are hopeless.
_SAME, _HOPELESS = 0.3, 4.0
# Many small jumps, and rare large ones: their rate, their size, and the most sizes that a return may span.
_JUMP_STARTS = ((0.15, 1.3, 10.0), (0.01, 4.0, 4.0))
_LADDER_RATES = (0.01, 0.003, 0.03)
# A ladder of more rungs than the second starts from the fit of one with the first, which costs far less.
_COARSE_RUNGS, _MOST_RUNGS_UNAIDED = 7, 11


def starting_points(form: ModelForm, earlier: Model | None) -> list[Floats]:
    """Points to climb from. An earlier model comes first, and takes the place of most of the others."""
    options = form.options
    if (
        options.ladder
        and form.states > _MOST_RUNGS_UNAIDED
        and not (earlier or options.starts or options.fixed)
    ):
        return [form.parameters.point(_from_a_coarse_ladder(form))]
    starts = options.starts or _usual_starts(form, warm=earlier is not None)
    guesses = [] if earlier is None else [_jump_starts(form)[0] | form.values_of(earlier)]
    if fresh := starts - len(guesses):
        guesses += _ladders(form, fresh) if isinstance(form, Ladder) else _rough_fits(form, fresh)
    return [form.parameters.point(values) for values in guesses]


def _usual_starts(form: ModelForm, warm: bool) -> int:
    if isinstance(form, Ladder):
        return 1 if warm else 2
    return 3 if warm else 4 * form.states - 2


def _from_a_coarse_ladder(form: ModelForm) -> dict[str, Any]:
    """Its peak, with the ends moved out so that log sigma keeps its deviation."""
    coarse = Ladder(replace(form.options, states=_COARSE_RUNGS), _COARSE_RUNGS, form.sample)
    values = dict(coarse.parameters.values(highest_peak(coarse, starting_points(coarse, None)).point))
    ends = np.log([values["sigma_low"], values["sigma_high"]])
    low, high = np.exp(ends.mean() + (ends - ends.mean()) * np.sqrt((form.states - 1) / (_COARSE_RUNGS - 1)))
    return values | {"sigma_low": low, "sigma_high": high}


def _jump_starts(form: ModelForm) -> list[dict[str, Any]]:
    """Jumps that can reach the largest return. Otherwise the climb bends the states to it, and stalls."""
    largest, starts = np.abs(form.sample.shocks).max(), []
    for rate, size, span in _JUMP_STARTS:
        wider = max(1.0, largest / (span * size))
        starts.append(
            {"jump_rate": rate / wider**2, "jump_mean": 0.0, "jump_sigma": size * wider, "leverage": 0.0}
        )
    return starts


def _rough_fits(form: ModelForm, starts: int) -> list[dict[str, Any]]:
    runs = RoughSearch(form).best(starts)
    kept = runs[:1]
    for run in runs[1:]:
        if runs[0].score - _HOPELESS < run.score < kept[-1].score - _SAME:
            kept.append(run)
    jumps = _jump_starts(form) if form.options.jumps else [{}]
    return [runs[0].values() | guess for guess in jumps] + [run.values() | jumps[0] for run in kept[1:]]


def _ladders(form: ModelForm, starts: int) -> list[dict[str, Any]]:
    """Rungs that span the local volatility, with switches and jumps of several kinds."""
    sample = form.sample
    local = np.log(np.maximum(uniform_filter1d(np.abs(sample.shocks), 20) * 1.2, 0.1))
    rng = np.random.default_rng(form.options.seed)
    guesses = []
    for start in range(starts):
        jitter = np.exp(rng.normal(0, 0.3, 3)) if start >= 2 else np.ones(3)
        half_span = np.clip(local.std() * np.sqrt(form.states - 1) * jitter[0], 0.1, 2.5)
        guesses.append(
            _jump_starts(form)[start % 2]
            | {
                "rate": _LADDER_RATES[start % 3] * jitter[1] / sample.dt.mean(),
                "drift": 0.0,
                "sigma_low": np.exp(local.mean() - half_span) * jitter[2],
                "sigma_high": np.exp(local.mean() + half_span) * jitter[2],
            }
        )
    return guesses
