"""Names that follow from a state's rank alone, so that they stay true and stay put across refits."""

import numpy as np

from regime_stream.fitting.options import FitOptions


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


def ladder_regimes(count: int) -> list[str]:
    """The rungs at least a standard deviation from the middle one are calm or turbulent."""
    scores = (2 * np.arange(count) - (count - 1)) / np.sqrt(count - 1)
    return ["calm" if score <= -1 else "turbulent" if score >= 1 else "moderate" for score in scores]
