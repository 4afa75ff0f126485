"""Tracks as the CSV that `filter` writes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from regime_stream import writing
from regime_stream.dynamics import Floats
from regime_stream.model import Model
from regime_stream.tracking.track import Track


class PosteriorTable:
    """There is a column for each state of any of the models, left empty where a symbol's model lacks it."""

    def __init__(self, file: BinaryIO, models: Iterable[Model], hindsight: bool = False) -> None:
        self._file = file
        self._states = list(dict.fromkeys(name for model in models for name in model.states))
        names = ["time", "symbol", "log_return", *(f"p_{name}" for name in self._states)]
        names += ["drift", "volatility", "regime", "log_density"]
        names += [f"hindsight_p_{name}" for name in self._states if hindsight]
        self._header = writing.header_line(names)

    def write(self, track: Track, time_unit: str | None, smoothed: Floats | None = None) -> None:
        for start in range(0, len(track), writing.BLOCK):
            rows = slice(start, start + writing.BLOCK)
            probabilities = self._spread(track.model, track.probabilities[rows])
            hindsight = [] if smoothed is None else [self._spread(track.model, smoothed[rows])]
            text = writing.lines(
                writing.time_cells(track.times[rows], time_unit),
                writing.same_cells(track.symbol),
                writing.number_cells(track.z[rows], probabilities, track.drift[rows], track.volatility[rows]),
                writing.name_cells(track.regime_names, track.regime[rows]),
                writing.number_cells(track.log_density[rows], *hindsight),
            )
            # The header waits for a row, so that a refusal leaves the output empty.
            self._file.write(self._header + text)
            self._header = b""

    def _spread(self, model: Model, probabilities: Floats) -> Floats:
        spread = np.full((len(probabilities), len(self._states)), np.nan)
        spread[:, [self._states.index(name) for name in model.states]] = probabilities
        return spread
