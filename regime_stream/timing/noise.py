"""Trading noise: bounce between bid and ask, prices that seldom move, and the bar that cures both."""

import math

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import SECOND, format_duration, parse_duration
from regime_stream.dynamics import Floats
from regime_stream.timing.bars import bars_of
from regime_stream.timing.steps import Steps

USUAL_BARS = tuple(map(parse_duration, ("1s", "5s", "15s", "1min", "5min", "15min", "1h", "4h", "1d", "1w")))

_FEWEST = 50
# Where a warning starts, and the stricter marks that a bar must meet before we name it.
_MANY_ZEROS, _FEW_ZEROS = 1 / 3, 0.1
_BOUNCE, _NO_BOUNCE = -0.2, -0.1


def noise_warning(steps: Steps, advise: bool = True) -> str | None:
    z = steps.z[~np.isnan(steps.z)]
    if len(z) < _FEWEST:
        return None
    signs = []
    if (zeros := np.mean(z == 0)) > _MANY_ZEROS:
        signs.append(f"{zeros:.0%} of the returns are zero")
    # Daily returns can reverse in a crisis, but not because of the spread.
    if usual_spacing(steps) < 3600 * SECOND and (reversal := _reversal(z)) < _BOUNCE:
        signs.append(f"the returns show bid-ask bounce (lag-1 autocorrelation {reversal:.2f})")
    if not signs:
        return None
    warning = f"{' and '.join(signs)}, which the model takes for changes of volatility"
    if advise and (bar := sound_bar(steps)) > usual_spacing(steps):
        return f"{warning}; use --bar {format_duration(bar)}"
    return warning


def sound_bar(steps: Steps) -> int:
    """The shortest usual bar without bounce or many zeros or, in a short series, the first that can't be tried."""
    ticks = Ticks("", steps.times, np.nan_to_num(steps.z), "log_return")
    spacing = usual_spacing(steps)
    for bar in USUAL_BARS:
        if bar > spacing:
            z = bars_of(ticks, bar).z[1:]
            # Sums of logs that cancel leave rounding behind.
            z[np.abs(z) < 1e-13] = 0.0
            if len(z) < _FEWEST:
                return max(bar, 60 * SECOND)
            if np.mean(z == 0) < _FEW_ZEROS and _reversal(z) > _NO_BOUNCE:
                return bar
    return USUAL_BARS[-1]


def usual_spacing(steps: Steps) -> float:
    return float(np.median(np.diff(steps.times))) if len(steps.times) > 1 else 0.0


def _reversal(z: Floats) -> float:
    """The lag-1 autocorrelation, or zero where chance could have given it."""
    products, energy = z[1:] * z[:-1], z @ z
    # This standard error allows for changing volatility, and for one spike that is taken back.
    return (
        float(products.sum() / energy) if abs(products.sum()) > 2.5 * math.sqrt(products @ products) else 0.0
    )
