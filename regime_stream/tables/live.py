"""The library's `Tracker`."""

from __future__ import annotations

import math
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from regime_connectors.decoding import parse_time
from regime_connectors.files import ReadOptions
from regime_connectors.records import Observation
from regime_connectors.streams import Reject
from regime_stream.durations import SECOND
from regime_stream.errors import DataError
from regime_stream.filtering.forecast import Forecast
from regime_stream.flags import settings_from
from regime_stream.model import Model
from regime_stream.screening.arrays import warn
from regime_stream.tables.models import Models, model_finder
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.states import State, Update
from regime_stream.tracking.tracker import SymbolTracker

_DATE_LENGTH = len("2024-01-31")


class Tracker:
    """One symbol's regime, a price at a time, with the numbers of `filter` and `run`.

    Args:
        model: as for `filter_prices`.
        timezone: the zone of times that state none. By default, UTC.
        flags: those of `filter` that choose the timing and the labels, such as `bar` and `switch_odds`.

    Attributes:
        state: the latest state, or None before the first return.
    """

    def __init__(
        self, model: Models, *, symbol: str = "series", timezone: str | None = None, **flags: Any
    ) -> None:
        (settings,) = settings_from(flags, TrackerSettings)
        if settings.basket:
            raise DataError("basket: a Tracker follows one symbol; use filter_prices, or the command run")
        self._zone = ZoneInfo(timezone) if ReadOptions(timezone=timezone).timezone and timezone else None
        self._symbol, self._tracker = symbol, SymbolTracker(symbol, model_finder(model)(symbol), settings)
        self.state: State | None = None

    @property
    def model(self) -> Model:
        return self._tracker.model

    def update(
        self,
        time: Any,
        price: float | None,
        high: float | None = None,
        low: float | None = None,
        volume: float | None = None,
    ) -> State | None:
        """The state message's fields, if this price completes a return; else None.

        `time` is a datetime, a date, ISO 8601 or an epoch number. `high`, `low` and `volume` cover the time since
        the last price; a volume shows a halt at once. A missing price is None or NaN. One that is late or impossible
        is skipped, with a warning.
        """
        value, high, low = _number("price", price), _number("high", high), _number("low", low)
        traded = None if math.isnan(volume := _number("volume", volume)) else volume
        outcome = self._tracker.add(
            Observation(self._symbol, self._nanoseconds(time), value, high=high, low=low, volume=traded)
        )
        if isinstance(outcome, Reject):
            warn([f"{self._symbol}: skipped a price: {outcome.detail}"])
            return None
        return self._noted(outcome)

    def close_bar(self) -> State | None:
        """For a model with bars: end the open one now, rather than at the first price after it."""
        return self._noted(self._tracker.close_bar())

    def forecast(self, until: Any = None) -> Forecast:
        """The law of the log-return from the latest state to the time `until`, or else over the next step.

        It counts the closures and the times of day that lie between.
        """
        if not (state := self.state):
            raise DataError("there is no return yet to forecast from")
        horizon, scale = state.horizon, state.horizon_scale
        if until is not None:
            now, then = parse_time(state.time), self._nanoseconds(until, "until")
            if then <= now:
                raise DataError(f"until: expected a time after {state.time}, got {until!r:.60}")
            horizon, scale = self._tracker.prepared.stepper.ahead(now, then)
        return Forecast(self.model, state.probabilities, horizon, scale)

    def __repr__(self) -> str:
        if not (state := self.state):
            return f"<Tracker {self._symbol}: no return yet>"
        return (
            f"<Tracker {self._symbol} at {state.time}: {state.regime} ({state.regimes[state.regime]:.0%}) since "
            f"{state.since}, volatility {state.volatility:.1%}>"
        )

    def _noted(self, update: Update | None) -> State | None:
        if (screen := self._tracker.intake.screen).findings:
            warn(f"{self._symbol}: {finding.detail}" for finding in screen.take_findings())
        if update is None:
            return None
        self.state = update.state
        return self.state

    def _nanoseconds(self, time: Any, name: str = "time") -> int:
        stamp = time.isoformat() if hasattr(time, "isoformat") else time
        if isinstance(stamp, np.generic):
            stamp = str(stamp) if stamp.dtype.kind == "M" else stamp.item()
        try:
            nanoseconds = parse_time(stamp)
            # A bare date is a day, not an instant, so no zone moves it.
            if not (
                self._zone and isinstance(stamp, str) and stamp[4:5] == "-" and len(stamp) > _DATE_LENGTH
            ):
                return nanoseconds
            if (moment := datetime.fromisoformat(stamp)).tzinfo:
                return nanoseconds
        except (TypeError, ValueError, OverflowError):
            raise DataError(
                f"{name}: expected a datetime, ISO 8601 or an epoch number, got {time!r:.60}"
            ) from None
        # In the hour that comes twice, the order tells which is meant.
        first, second = (
            nanoseconds - round(self._zone.utcoffset(moment.replace(fold=fold)).total_seconds()) * SECOND  # type: ignore[union-attr]
            for fold in (0, 1)
        )
        last = self._tracker.intake.bars.last_time
        return max(first, second) if last is not None and first < last else first


def _number(name: str, value: Any) -> float:
    try:
        return math.nan if value is None or repr(value) == "<NA>" else float(value)
    except (TypeError, ValueError):
        raise DataError(f"{name}: expected a number, got {value!r:.60}") from None
