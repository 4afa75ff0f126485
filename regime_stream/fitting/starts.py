"""Where the search begins."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from regime_stream.dynamics import Floats
from regime_stream.fitting.layouts import Ladder, Layout
from regime_stream.fitting.rough import RoughSearch
from regime_stream.model import Model

# Rough fits this close in log-likelihood are the same one, and those this far behind are hopeless.
_SAME, _HOPELESS = 0.3, 4.0
# Many small jumps, and rare large ones: their rate, their size, and the most sizes that a return may span.
_JUMP_STARTS = ((0.15, 1.3, 10.0), (0.01, 4.0, 4.0))
_LADDER_RATES = (0.01, 0.003, 0.03)


def starting_points(layout: Layout, earlier: Model | None) -> list[Floats]:
    """Points to climb from. An earlier model comes first, and takes the place of most of the others."""
    starts = layout.options.starts or _usual_starts(layout, warm=earlier is not None)
    guesses = [] if earlier is None else [_jump_starts(layout)[0] | layout.values_of(earlier)]
    if fresh := starts - len(guesses):
        guesses += _ladders(layout, fresh) if isinstance(layout, Ladder) else _rough_fits(layout, fresh)
    return [layout.parameters.point(values) for values in guesses]


def _usual_starts(layout: Layout, warm: bool) -> int:
    if isinstance(layout, Ladder):
        return 1 if warm else 2
    return 3 if warm else 4 * layout.states - 2


def _jump_starts(layout: Layout) -> list[dict[str, Any]]:
    """Jumps that can reach the largest return. Otherwise the climb bends the states to it, and stalls."""
    largest, starts = np.abs(layout.sample.shocks).max(), []
    for rate, size, span in _JUMP_STARTS:
        wider = max(1.0, largest / (span * size))
        starts.append(
            {"jump_rate": rate / wider**2, "jump_mean": 0.0, "jump_sigma": size * wider, "leverage": 0.0}
        )
    return starts


def _rough_fits(layout: Layout, starts: int) -> list[dict[str, Any]]:
    runs = RoughSearch(layout).best(starts)
    kept = runs[:1]
    for run in runs[1:]:
        if runs[0].score - _HOPELESS < run.score < kept[-1].score - _SAME:
            kept.append(run)
    jumps = _jump_starts(layout) if layout.options.jumps else [{}]
    return [runs[0].values() | guess for guess in jumps] + [run.values() | jumps[0] for run in kept[1:]]


def _ladders(layout: Layout, starts: int) -> list[dict[str, Any]]:
    """Rungs that span the local volatility, with switches and jumps of several kinds."""
    sample = layout.sample
    local = np.log(np.maximum(uniform_filter1d(np.abs(sample.shocks), 20) * 1.2, 0.1))
    rng = np.random.default_rng(layout.options.seed)
    guesses = []
    for start in range(starts):
        jitter = np.exp(rng.normal(0, 0.3, 3)) if start >= 2 else np.ones(3)
        half_span = np.clip(local.std() * np.sqrt(layout.states - 1) * jitter[0], 0.1, 2.5)
        guesses.append(
            _jump_starts(layout)[start % 2]
            | {
                "rate": _LADDER_RATES[start % 3] * jitter[1] / sample.dt.mean(),
                "drift": 0.0,
                "sigma_low": np.exp(local.mean() - half_span) * jitter[2],
                "sigma_high": np.exp(local.mean() + half_span) * jitter[2],
            }
        )
    return guesses
