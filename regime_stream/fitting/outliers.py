"""Whether one or two returns decide a fit."""

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.model import Model

_MOST = 2
_DECIDING_SHARE = 0.5
_LEAST_SHARE = 0.15
# In median sizes of a move: about ten deviations, which chance doesn't give in a short sample.
_LEAST_SIZE = 15.0


def decisive_returns(
    z: Floats, dt: Floats, model: Model | None = None
) -> tuple[tuple[int, ...], dict[str, str]]:
    """The indices of those that hold half of all variance, or of a state's in `model`; and the warning, by key."""
    rows = np.flatnonzero(~np.isnan(z))
    shocks = z[rows] / np.sqrt(dt[rows])
    squares = (shocks - np.median(shocks)) ** 2
    owned = squares[:, None]
    if model is not None:
        logs = np.log(model.stationary / model.sigma + 1e-300) - owned / (2 * model.sigma**2)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        owned = np.column_stack([owned, owned * chances / chances.sum(axis=1, keepdims=True)])
    largest = np.argsort(squares)[: -_MOST - 1 : -1]
    largest = largest[squares[largest] > _LEAST_SIZE**2 * np.median(squares[squares > 0])]
    shares = owned[largest] / (owned.sum(axis=0) + 1e-300)
    shares = np.where(shares > _LEAST_SHARE, shares, 0.0)
    worst = int(shares.sum(axis=0).argmax())
    if (share := shares[:, worst].sum()) < _DECIDING_SHARE:
        return (), {}
    found = np.sort(rows[largest[shares[:, worst] > 0]])
    sizes = " and ".join(f"{value:+.3g}" for value in z[found])
    subject = (
        f"One log-return, of {sizes}, holds" if len(found) == 1 else f"Two log-returns, of {sizes}, hold"
    )
    whole = f"the state {model.states[worst - 1]}" if model and worst else "all the returns"
    warning = (
        f"{subject} {share:.0%} of the variance of {whole}, so the fit rests on very little. "
        "Check the prices there for a bad tick or a split before you use this model."
    )
    return tuple(found.tolist()), {"decisive_returns": warning}
