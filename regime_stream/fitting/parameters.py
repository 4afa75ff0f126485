"""Named parameters: their units, their bounds, which are held fixed, and the scale that the search moves on."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.errors import ModelError
from regime_stream.fitting.sample import Sample
from regime_stream.model import checks


class Kind(NamedTuple):
    """A parameter is in units of return^`returns` · time^`time`, and is searched on `scale`.

    Rates are searched by their square root: the information in that is about constant, and a rate whose best
    value is zero is then an ordinary optimum. `stride` is the most that one step of the search may change it.
    """

    scale: Literal["plain", "log", "root"]
    returns: float
    time: float
    low: float
    high: float
    stride: float


class Family(NamedTuple):
    """The parameters that share a name, such as each state's sigma."""

    name: str
    shape: tuple[int, ...]
    kind: Kind


class Parameters:
    """All families end to end in one vector. A point of the search holds just the free entries, rescaled."""

    def __init__(self, families: Sequence[Family], sample: Sample, fixed: Mapping[str, Any]) -> None:
        sizes = [int(np.prod(family.shape)) for family in families]
        self._places = {
            family.name: np.arange(end - size, end).reshape(family.shape)
            for family, size, end in zip(families, sizes, np.cumsum(sizes), strict=True)
        }
        self.labels = [
            family.name + "".join(f"[{i}]" for i in index)
            for family in families
            for index in np.ndindex(family.shape)
        ]
        scales, returns, time, low, high, stride = (
            np.repeat(column, sizes) for column in zip(*(family.kind for family in families), strict=True)
        )
        self._units = sample.scale**returns * sample.step**time
        self._origins = np.zeros(len(scales))
        self._origins[self._places["drift"]] = sample.centre
        self._given = self._read(fixed, scales)
        self.free = np.isnan(self._given)
        self._held = (self._given - self._origins) / self._units
        self._logs, self._roots = scales[self.free] == "log", scales[self.free] == "root"
        self.free_labels = [label for label, free in zip(self.labels, self.free, strict=True) if free]
        self._low, self._high = low[self.free], high[self.free]
        self.low, self.high, self.stride = (
            self._scaled(self._low),
            self._scaled(self._high),
            stride[self.free],
        )

    @property
    def held(self) -> dict[str, Floats]:
        """The fixed values in standard units, with NaN for the free ones."""
        return self._named(self._held)

    def held_as_given(self) -> dict[str, float]:
        """What was asked to be fixed, an entry at a time."""
        asked = ~self.free
        if "generator" in self._places:
            asked[self._places["generator"].diagonal()] = False
        return {self.labels[place]: float(self._given[place]) for place in np.flatnonzero(asked)}

    def values(self, point: Any) -> dict[str, Any]:
        """Each family in standard units. `point` may be complex, and may have leading axes."""
        return self._named(self._vector(point))

    def values_as_given(self, point: Any) -> dict[str, Any]:
        return self._named(
            np.where(self.free, self._vector(point) * self._units + self._origins, self._given)
        )

    def point(self, values: Mapping[str, Any]) -> Floats:
        """The nearest point within bounds to values in standard units."""
        return self._scaled(self.pick_free(values).clip(self._low, self._high))

    def standardised(self, values: Mapping[str, Any]) -> dict[str, Floats]:
        """The given families, from the user's units to standard ones."""
        places = {name: self._places[name] for name in values if name in self._places}
        return {name: (values[name] - self._origins[at]) / self._units[at] for name, at in places.items()}

    def pick_free(self, values: Mapping[str, Any]) -> Floats:
        vector = np.empty(len(self.free))
        for name, places in self._places.items():
            vector[places] = values[name]
        return vector[self.free]

    def _named(self, vector: Any) -> dict[str, Any]:
        return {name: vector[..., places] for name, places in self._places.items()}

    def _vector(self, point: Any) -> Any:
        vector = np.empty((*point.shape[:-1], len(self.free)), dtype=point.dtype)
        vector[:] = self._held
        vector[..., self.free] = np.where(
            self._logs, np.exp(point * self._logs), np.where(self._roots, point * point, point)
        )
        return vector

    def _scaled(self, values: Floats) -> Floats:
        point = values.copy()
        point[self._logs], point[self._roots] = np.log(values[self._logs]), np.sqrt(values[self._roots])
        return point

    def _read(self, fixed: Mapping[str, Any], scales: Any) -> Floats:
        given = np.full(len(scales), np.nan)
        for key, value in fixed.items():
            name, places = self._find(key)
            try:
                given[places] = np.array(value, dtype=np.float64)
            except (TypeError, ValueError):
                wanted = f"one number, or an array of shape {places.shape}" if places.ndim else "one number"
                raise ModelError(f"fixed {key}: expected {wanted}, got {value!r:.80}") from None
            if name == "generator" and places.ndim == 0 and places in self._places[name].diagonal():
                raise ModelError(f"fixed {key}: the diagonal follows from the rates beside it; fix those")
        if "generator" in self._places:
            given[self._places["generator"].diagonal()] = 0.0
        for label, value, scale in zip(self.labels, given, scales, strict=True):
            if abs(value) > checks.LARGEST_NUMBER:
                raise ModelError(f"fixed {label}: must be a finite number, got {value:g}")
            if (scale == "log" and value <= 0) or (scale == "root" and value < 0):
                rule = "must be above zero" if scale == "log" else "can't be negative"
                raise ModelError(f"fixed {label}: {rule}, got {value:g}")
        return given

    def _find(self, key: str) -> tuple[str, Any]:
        match = re.fullmatch(r"(\w+)((?:\[\d{1,3}(?:, ?\d{1,3})?\])*)", str(key))
        name = match[1] if match else key
        checks.known_keys("fixed: ", [name], list(self._places))
        try:
            return name, np.asarray(self._places[name][tuple(map(int, re.findall(r"\d+", key[len(name) :])))])
        except IndexError:
            shape = self._places[name].shape
            extent = f"has shape {shape}, counted from 0" if shape else "is one number"
            raise ModelError(f"fixed {key}: there is no such entry; {name} {extent}") from None
