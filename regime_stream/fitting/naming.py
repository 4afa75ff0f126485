"""Names that follow from a state's rank alone, so that they stay true and stay put across refits."""

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.fitting.options import FitOptions

AUTO_REGIMES = ("calm", "moderate", "turbulent")
CALM_SHARE, TURBULENT_SHARE = 0.3, 0.2


def state_names(options: FitOptions, count: int) -> list[str]:
    """For states in order of volatility or, if they share one sigma, of drift."""
    if options.ladder:
        return [f"rung_{k}" for k in range(count)]
    if count == 1:
        return ["steady"]
    first, middle, last = (
        ("low_drift", "mid_drift", "high_drift")
        if options.shared_sigma
        else ("calm", "moderate", "turbulent")
    )
    return [first, *([middle] if count == 3 else [f"{middle}_{k}" for k in range(1, count - 1)]), last]


def regimes_by_share(shares: Floats) -> list[str]:
    """From each rung's share of the time: the nearest to 30% calm and 20% turbulent, with a rung for each regime."""
    below = np.cumsum(shares)[:-1]
    cuts = [(calm, rest) for calm in range(1, len(shares)) for rest in range(calm + 1, len(shares))]
    calm, rest = min(
        cuts,
        key=lambda cut: (
            (below[cut[0] - 1] - CALM_SHARE) ** 2 + (1 - below[cut[1] - 1] - TURBULENT_SHARE) ** 2
        ),
    )
    return ["calm"] * calm + ["moderate"] * (rest - calm) + ["turbulent"] * (len(shares) - rest)


def ladder_regimes(count: int) -> list[str]:
    """The rungs at least a standard deviation from the middle one are calm or turbulent."""
    scores = (2 * np.arange(count) - (count - 1)) / np.sqrt(count - 1)
    return ["calm" if score <= -1 else "turbulent" if score >= 1 else "moderate" for score in scores]
