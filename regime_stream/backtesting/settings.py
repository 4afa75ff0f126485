"""What a user may choose about a backtest, and sweeps over those choices. Light enough for the command line."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from regime_stream.backtesting.spans import Span, parse_span
from regime_stream.errors import DataError
from regime_stream.fitting.options import FitOptions
from regime_stream.flags import flag_of, group_of, refuse_unknown, settings_from
from regime_stream.tracking.settings import TrackerSettings

DEFAULT_STRATEGIES = ("step-aside", "target-volatility", "drift")
STRATEGIES = (*DEFAULT_STRATEGIES, "risk-off")
BUY_AND_HOLD, ROLLING = BASELINES = ("buy-and-hold", "rolling-volatility")
FIRST_WINDOW = 500
MOST_VARIANTS = 1000


@dataclass(frozen=True)
class Schedule:
    """When models are fitted, and on what. docs/backtesting.md gives the spellings and the defaults."""

    train: int | str | None = None
    refit: int | str | None = None
    window: int | str = "expanding"

    def __post_init__(self) -> None:
        _ = self.first_window, self.refit_every(daily=True), self.rolling_window

    @property
    def first_window(self) -> Span | None:
        return (
            None if self.train is None else parse_span("--train", self.train, ("returns", "length", "date"))
        )

    @property
    def rolling_window(self) -> Span | None:
        return parse_span("--window", self.window, ("returns", "length"), "expanding")

    def refit_every(self, daily: bool) -> Span | None:
        # Intraday history grows too fast to refit on all of it at a fixed interval.
        refit = ("1y" if daily else "50%") if self.refit is None else self.refit
        return parse_span("--refit", refit, ("returns", "length", "share"), "never")


@dataclass(frozen=True)
class Trading:
    """How a state becomes a position, and what trading costs. A position is a share of equity."""

    delay: int = 1
    cost_bps: float = 10.0
    cash_rate: float = 0.0
    target_volatility: float = 0.1
    kelly: float = 0.5
    min_position: float = 0.0
    max_position: float = 1.0
    lookback: int = 20
    band: float = 0.0

    def __post_init__(self) -> None:
        for name, (low, high) in _TRADING_RANGES.items():
            value, whole = getattr(self, name), name in ("delay", "lookback")
            if not isinstance(value, Integral if whole else Real) or not low <= float(value) <= high:
                kind, hint = "a whole number" if whole else "a number", _HINTS.get(name, "")
                raise DataError(
                    f"{flag_of(name)}: expected {kind} from {low:,} to {high:,}{hint}, got {value!r}"
                )
            object.__setattr__(self, name, int(float(value)) if whole else float(value))


_TRADING_RANGES = {
    "delay": (0, 1_000_000),
    "cost_bps": (0, 1000),
    "cash_rate": (-0.5, 0.99),
    "target_volatility": (0.0001, 4),
    "kelly": (0.0001, 10),
    "min_position": (-100, 0),
    "max_position": (0, 100),
    "lookback": (2, 1_000_000),
    "band": (0, 0.99),
}
_HINTS = {
    "cash_rate": " (0.02 is 2% a year)",
    "target_volatility": " (0.1 is 10% a year)",
    "band": " (0.2 is 20% of the position)",
}


@dataclass(frozen=True)
class Variant:
    """One choice of every setting. `swept` holds those that a sweep varies."""

    schedule: Schedule
    fitting: FitOptions
    tracking: TrackerSettings
    trading: Trading
    swept: dict[str, Any]

    @property
    def name(self) -> str:
        return " ".join(f"{name}={value}" for name, value in self.swept.items())

    @property
    def replay(self) -> tuple[Schedule, FitOptions, TrackerSettings]:
        """The settings that the posteriors depend on. Variants that share them share one replay."""
        return self.schedule, self.fitting, self.tracking

    def to_dict(self) -> dict[str, Any]:
        return flat_settings(*self.replay, self.trading)


_GROUPS = (Schedule, FitOptions, TrackerSettings, Trading)
# `method` is the filter's, so its group comes after the fit's.
_GROUP_OF = group_of(_GROUPS)


def flat_settings(*groups: Any) -> dict[str, Any]:
    return {
        name: getattr(group, name) for group in groups for name, of in _GROUP_OF.items() if type(group) is of
    }


def variants_of(
    settings: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]], fitted: bool
) -> list[Variant]:
    """Every combination of the swept values. `fitted` says whether the backtest fits its own models."""
    refuse_unknown(sweep, _GROUPS)
    axes = {name: _values(name, values) for name, values in sweep.items()}
    if (count := math.prod(map(len, axes.values()))) > MOST_VARIANTS:
        raise DataError(f"the sweep has {count:,} variants, and the limit is {MOST_VARIANTS:,}")
    combinations = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    return [_variant({**settings, **swept}, swept, fitted) for swept in combinations]


def _values(name: str, values: Iterable[Any]) -> list[Any]:
    listed = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    listed = [value.item() if hasattr(value, "item") else value for value in listed]
    if not listed or len(set(map(str, listed))) < len(listed):
        raise DataError(f"sweep: expected a list of different values for {name}, got {values!r:.80}")
    return listed


def _variant(chosen: dict[str, Any], swept: dict[str, Any], fitted: bool) -> Variant:
    schedule, fitting, tracking, trading = settings_from(chosen, *_GROUPS)
    if not fitted and (fitting != FitOptions() or schedule != Schedule(schedule.train)):
        raise DataError(
            "--model is used as it is, so --refit, --window and options such as --states can't go with it"
        )
    return Variant(schedule, fitting, tracking, trading, swept)
