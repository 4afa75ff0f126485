"""What all trackers on one model and one choice of settings share."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import msgspec

from regime_stream.filtering.regime_filter import RegimeFilter
from regime_stream.model import Model
from regime_stream.timing.steps import Stepper
from regime_stream.tracking.carrying import StateMeanings
from regime_stream.tracking.regimes import Regimes
from regime_stream.tracking.settings import TrackerSettings

if TYPE_CHECKING:
    from regime_stream.filtering.value_at_risk import ValueAtRisk


class PreparedModel:
    """A model, with all that is worked out from it just once."""

    def __init__(self, model: Model, settings: TrackerSettings) -> None:
        self.model = model
        self.settings = settings
        self.stepper = Stepper.of(model, settings)
        self.regimes = Regimes(model)
        self.meanings = StateMeanings.of(model)
        self.packed_meanings = msgspec.msgpack.encode(self.meanings)

    @cached_property
    def risk(self) -> ValueAtRisk:
        from regime_stream.filtering.value_at_risk import ValueAtRisk

        return ValueAtRisk(self.model)

    @cached_property
    def usual_sigma(self) -> float:
        return float(self.model.stationary @ self.model.dynamics.variance_rates) ** 0.5

    def new_filter(self) -> RegimeFilter:
        settings = self.settings
        return RegimeFilter(
            self.model, settings.method, substeps=settings.substeps, rule=settings.rule, screen=False
        )


# The id stays taken for as long as the entry does, since the entry holds its model.
_IN_USE: WeakValueDictionary[tuple[int, TrackerSettings], PreparedModel] = WeakValueDictionary()


def prepare(model: Model, settings: TrackerSettings) -> PreparedModel:
    key = id(model), settings
    return _IN_USE.get(key) or _IN_USE.setdefault(key, PreparedModel(model, settings))
