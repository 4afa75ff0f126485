"""Signs that returns are not what the model takes them for, each with what to do about it."""

from __future__ import annotations

import math

import numpy as np

from regime_connectors.records import Ticks
from regime_stream.durations import DAY, SECOND, format_duration, parse_duration
from regime_stream.dynamics import Floats
from regime_stream.model import Model
from regime_stream.tracking.clock import CALENDAR_YEAR, Clock
from regime_stream.tracking.messages import Update, format_time
from regime_stream.tracking.sampling import Returns, returns_of

USUAL_BARS = tuple(map(parse_duration, ("1s", "5s", "15s", "1min", "5min", "15min", "1h", "4h", "1d", "1w")))

_FEWEST = 50
_FEWEST_FOR_SCALE = 5
# Where a warning starts, and the stricter marks that a bar must meet before we name it.
_MANY_ZEROS, _FEW_ZEROS = 1 / 3, 0.1
_BOUNCE, _NO_BOUNCE = -0.2, -0.1
# A hundredfold mistake, less the room that a calm or a wild spell needs.
_WRONG_SCALE = 20.0
_NORMAL_MEDIAN = 0.6745
_LONG_WEEKEND = 4 * DAY


def warnings_for(returns: Returns, model: Model | None = None) -> list[str]:
    spanned, returns = returns, returns.select(~np.isnan(returns.z))
    found = [noise_warning(returns)]
    if model:
        found += [scale_warning(returns, model), _gap_warning(returns) or _outage_warning(spanned, model)]
    return [warning for warning in found if warning]


def is_noisy(returns: Returns) -> bool:
    """Whether the returns show bid-ask bounce or are often zero."""
    return noise_warning(returns, advise=False) is not None


def noise_warning(returns: Returns, advise: bool = True) -> str | None:
    z = returns.z[~np.isnan(returns.z)]
    if len(z) < _FEWEST:
        return None
    signs = []
    if (zeros := np.mean(z == 0)) > _MANY_ZEROS:
        signs.append(f"{zeros:.0%} of the returns are zero")
    # Daily returns can reverse in a crisis, but not because of the spread.
    if _spacing(returns) < 3600 * SECOND and (reversal := _reversal(z)) < _BOUNCE:
        signs.append(f"the returns show bid-ask bounce (lag-1 autocorrelation {reversal:.2f})")
    if not signs:
        return None
    warning = f"{' and '.join(signs)}, which the model takes for changes of volatility"
    if advise and (bar := sound_bar(returns)) > _spacing(returns):
        return f"{warning}; use --bar {format_duration(bar)}"
    return warning


def sound_bar(returns: Returns) -> int:
    """The shortest usual bar without bounce or many zeros or, in a short series, the first that can't be tried."""
    ticks = Ticks("", returns.times, np.nan_to_num(returns.z), "log_return")
    spacing = _spacing(returns)
    for bar in USUAL_BARS:
        if bar > spacing:
            z = returns_of(ticks, Clock(), bar).z
            # Sums of logs that cancel leave rounding behind.
            z[np.abs(z) < 1e-13] = 0.0
            if len(z) < _FEWEST:
                return max(bar, 60 * SECOND)
            if np.mean(z == 0) < _FEW_ZEROS and _reversal(z) > _NO_BOUNCE:
                return bar
    return USUAL_BARS[-1]


def scale_warning(returns: Returns, model: Model) -> str | None:
    moves = (np.abs(returns.z) / np.sqrt(returns.dt))[returns.z != 0]
    if len(moves) < _FEWEST_FOR_SCALE:
        return None
    seen, variances = np.median(moves) / _NORMAL_MEDIAN, model.dynamics.variance_rates
    ratio = seen / math.sqrt(model.stationary @ variances)
    if ratio > _WRONG_SCALE and seen > 3 * math.sqrt(variances.max()):
        size = f"the returns are about {float(f'{ratio:.2g}'):,.0f} times the model's scale"
        if not np.isnan(returns.prices).all():
            return (
                f"{size}. Check that the values are prices (--column, --kind), or fit a model to this series"
            )
        return (
            f"{size}. If they are in percent, divide them by 100 (--scale 0.01 for a file); if they are prices, "
            "say so (--kind price); otherwise fit a model to this series"
        )
    if ratio < 1 / _WRONG_SCALE and seen < math.sqrt(variances.min()) / _WRONG_SCALE:
        return (
            f"the returns are about 1/{float(f'{1 / ratio:.2g}'):,.0f} of the model's scale. A model takes fractions "
            "and years, not percent or days; fit one to this series"
        )
    return None


def _gap_warning(returns: Returns) -> str | None:
    spacing = _spacing(returns) if len(returns.z) >= _FEWEST else 0
    longest = returns.dt.max(initial=0.0)
    # No clock makes a step much shorter than the calendar does, unless it has cut it.
    if 0 < spacing < 400 * DAY and longest < 0.5 * spacing / CALENDAR_YEAR:
        return (
            "the clock makes every step far shorter than the time between rows, so the model seems meant for finer "
            "data; check --max-gap and --steps-per-year, or fit a model to this series"
        )
    return None


def _outage_warning(returns: Returns, model: Model) -> str | None:
    """The longest step suits nights and weekends, but the price can move much further in a longer gap."""
    spans, later = np.diff(returns.times), returns.select(slice(1, None))
    cut = (spans > max(_LONG_WEEKEND, 3 * _spacing(returns))) & (spans / CALENDAR_YEAR > 2 * later.dt)
    usual = np.sqrt(model.stationary @ model.dynamics.variance_rates * later.dt)
    if not len(rows := np.flatnonzero(cut & (np.abs(later.z) > 3 * usual))):
        return None
    first = rows[0]
    return (
        f"the return of {later.z[first]:+.1%} at {format_time(int(later.times[first]))} spans "
        f"{spans[first] / DAY:.0f} days without data, which the clock cuts short, so it looks more turbulent than "
        f"it was{f' (and {len(rows) - 1:,} more like it)' * (len(rows) > 1)}; fill the gap, or raise --max-gap"
    )


def _spacing(returns: Returns) -> float:
    return float(np.median(np.diff(returns.times))) if len(returns.times) > 1 else 0.0


def _reversal(z: Floats) -> float:
    """The lag-1 autocorrelation, or zero where chance could have given it."""
    products, energy = z[1:] * z[:-1], z @ z
    # This standard error allows for changing volatility, and for one spike that is taken back.
    return (
        float(products.sum() / energy) if abs(products.sum()) > 2.5 * math.sqrt(products @ products) else 0.0
    )


class FeedChecker:
    """The same warnings for live symbols, each judged once on its first returns, in bounded memory."""

    SCALE_AFTER, NOISE_AFTER, MOST_SYMBOLS = 20, 500, 100

    def __init__(self) -> None:
        self._rows: dict[str, list[tuple[int, float, float]]] = {}
        self._judged: set[str] = set()

    def see(self, update: Update, model: Model) -> list[str]:
        state = update.state
        symbol = state.symbol
        if symbol in self._judged:
            return []
        if (rows := self._rows.get(symbol)) is None:
            if len(self._rows) >= self.MOST_SYMBOLS:
                return []
            rows = self._rows[symbol] = []
        rows.append((update.time, state.log_return, state.dt))
        if len(rows) not in (self.SCALE_AFTER, self.NOISE_AFTER):
            return []
        times, z, dt = map(np.array, zip(*rows, strict=True))
        returns = Returns(times, z, dt, np.full(len(z), state.price or np.nan))
        if len(rows) == self.SCALE_AFTER:
            warning = scale_warning(returns, model)
        else:
            warning = noise_warning(returns)
            self._judged.add(symbol)
            del self._rows[symbol]
        return [f"{symbol}: {warning}"] if warning else []
