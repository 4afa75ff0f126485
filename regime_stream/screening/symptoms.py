"""Signs that returns are not what the model takes them for, each with what to do about it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from regime_connectors.encoding import format_time
from regime_stream.durations import DAY
from regime_stream.model import Model
from regime_stream.timing.clock import CALENDAR_YEAR
from regime_stream.timing.noise import noise_warning, usual_spacing
from regime_stream.timing.steps import Steps

_FEWEST = 50
_FEWEST_FOR_SCALE = 5
# A hundredfold mistake, less the room that a calm or a wild spell needs.
_WRONG_SCALE = 20.0
_NORMAL_MEDIAN = 0.6745
_LONG_WEEKEND = 4 * DAY


def warnings_for(returns: Steps, model: Model | None = None) -> list[str]:
    spanned, returns = returns, returns.present()
    found = [noise_warning(returns)]
    if model:
        found += [scale_warning(returns, model), _gap_warning(returns) or _outage_warning(spanned, model)]
    return [warning for warning in found if warning]


def scale_warning(returns: Steps, model: Model) -> str | None:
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


def _gap_warning(returns: Steps) -> str | None:
    spacing = usual_spacing(returns) if len(returns.z) >= _FEWEST else 0
    longest = returns.dt.max(initial=0.0)
    # No clock makes a step much shorter than the calendar does, unless it has cut it.
    if 0 < spacing < 400 * DAY and longest < 0.5 * spacing / CALENDAR_YEAR:
        return (
            "the clock makes every step far shorter than the time between rows, so the model seems meant for finer "
            "data; check --max-gap and --steps-per-year, or fit a model to this series"
        )
    return None


def _outage_warning(returns: Steps, model: Model) -> str | None:
    """The longest step suits nights and weekends, but the price can move much further in a longer gap."""
    spans, later = np.diff(returns.times), returns.select(slice(1, None))
    cut = (spans > max(_LONG_WEEKEND, 3 * usual_spacing(returns))) & (spans / CALENDAR_YEAR > 2 * later.dt)
    usual = np.sqrt(model.stationary @ model.dynamics.variance_rates * later.dt)
    if not len(rows := np.flatnonzero(cut & (np.abs(later.z) > 3 * usual))):
        return None
    first = rows[0]
    return (
        f"the return of {later.z[first]:+.1%} at {format_time(int(later.times[first]))} spans "
        f"{spans[first] / DAY:.0f} days without data, which the clock cuts short, so it looks more turbulent than "
        f"it was{f' (and {len(rows) - 1:,} more like it)' * (len(rows) > 1)}; fill the gap, or raise --max-gap"
    )


class FeedChecker:
    """The same warnings for live symbols, each judged once on its first returns, in bounded memory."""

    SCALE_AFTER, NOISE_AFTER, MOST_SYMBOLS = 20, 500, 100

    def __init__(self) -> None:
        self._rows: dict[str, list[tuple[int, float, float]]] = {}
        self._judged: set[str] = set()

    def see(
        self,
        symbol: str,
        step: tuple[int, float, float, float | None],
        model_of: Callable[[str], Model | None],
    ) -> list[str]:
        """`step` is a return's time, size, length and price."""
        if symbol in self._judged:
            return []
        if (rows := self._rows.get(symbol)) is None:
            if len(self._rows) >= self.MOST_SYMBOLS:
                return []
            rows = self._rows[symbol] = []
        rows.append(step[:3])
        if len(rows) not in (self.SCALE_AFTER, self.NOISE_AFTER):
            return []
        times, moves, lengths = map(np.array, zip(*rows, strict=True))
        ones = np.ones(len(rows))
        returns = Steps(times, moves, lengths, ones, ones * np.nan, ones * (step[3] or np.nan))
        if len(rows) == self.SCALE_AFTER:
            warning = scale_warning(returns, model) if (model := model_of(symbol)) else None
        else:
            warning = noise_warning(returns)
            self._judged.add(symbol)
            del self._rows[symbol]
        return [f"{symbol}: {warning}"] if warning else []
