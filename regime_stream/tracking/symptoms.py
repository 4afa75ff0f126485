"""Signs that returns are not what the model takes them for, each with what to do about it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from regime_stream.durations import DAY
from regime_stream.model import Model
from regime_stream.screening.arrays import scale_warning
from regime_stream.timing.clock import CALENDAR_YEAR
from regime_stream.timing.noise import noise_warning, usual_spacing
from regime_stream.timing.steps import Steps

_FEWEST = 50


def warnings_for(returns: Steps, model: Model | None = None) -> list[str]:
    returns = returns.present()
    found = [noise_warning(returns)]
    if model:
        found += [_scale_warning(returns, model), _gap_warning(returns)]
    return [warning for warning in found if warning]


def _scale_warning(returns: Steps, model: Model) -> str | None:
    return scale_warning(returns.z / returns.scale, returns.dt, model, not np.isnan(returns.prices).all())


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
            warning = _scale_warning(returns, model) if (model := model_of(symbol)) else None
        else:
            warning = noise_warning(returns)
            self._judged.add(symbol)
            del self._rows[symbol]
        return [f"{symbol}: {warning}"] if warning else []
