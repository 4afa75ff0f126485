"""What all trackers on one model and one choice of settings share."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import msgspec

from regime_stream.filtering.regime_filter import RegimeFilter
from regime_stream.model import Model
from regime_stream.tracking.carrying import Layout
from regime_stream.tracking.regimes import Regimes
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.timing import Timing

if TYPE_CHECKING:
    from regime_stream.filtering.value_at_risk import ValueAtRisk


class Setup:
    def __init__(self, model: Model, settings: TrackerSettings) -> None:
        self.model = model
        self.settings = settings
        self.timing = Timing.of(model, settings)
        self.horizon = self.timing.next_step
        self.regimes = Regimes(model)
        self.layout = Layout.of(model)
        self.packed_layout = msgspec.msgpack.encode(self.layout)

    @cached_property
    def risk(self) -> ValueAtRisk:
        from regime_stream.filtering.value_at_risk import ValueAtRisk

        return ValueAtRisk(self.model)

    def new_filter(self) -> RegimeFilter:
        settings = self.settings
        return RegimeFilter(self.model, settings.method, substeps=settings.substeps, rule=settings.rule)


# The id stays taken for as long as the entry does, since a setup holds its model.
_IN_USE: WeakValueDictionary[tuple[int, TrackerSettings], Setup] = WeakValueDictionary()


def shared_setup(model: Model, settings: TrackerSettings) -> Setup:
    key = id(model), settings
    return _IN_USE.get(key) or _IN_USE.setdefault(key, Setup(model, settings))
