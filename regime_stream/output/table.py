"""Tracks as the CSV that `filter` writes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import BinaryIO

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.model import Model
from regime_stream.output import writing
from regime_stream.tracking.regimes import Regimes
from regime_stream.tracking.track import Track


class PosteriorTable:
    """There is a column for each state and regime of any of the models, left empty where a symbol's lacks it."""

    def __init__(self, file: BinaryIO, models: Collection[Model], hindsight: bool = False) -> None:
        self._file = file
        self._states = list(dict.fromkeys(name for model in models for name in model.states))
        regimes = dict.fromkeys(name for model in models for name in Regimes(model).names)
        self._groups = [name for name in regimes if name not in self._states]
        names = ["time", "symbol", "log_return", *(f"p_{name}" for name in self._states)]
        names += ["drift", "volatility", "regime", "log_density"]
        names += [f"hindsight_p_{name}" for name in self._states if hindsight]
        names += ["value_at_risk", *(f"p_{name}" for name in self._groups), "known_at"]
        self._header = writing.header_line(names)

    def write(self, track: Track, time_unit: str | None, smoothed: Floats | None = None) -> None:
        for start in range(0, len(track), writing.BLOCK):
            rows, states = slice(start, start + writing.BLOCK), track.model.states
            chances = dict(zip(track.regime_names, track.chances[rows].T, strict=True))
            chances |= dict(zip(states, track.probabilities[rows].T, strict=True))
            hindsight = {} if smoothed is None else dict(zip(states, smoothed[rows].T, strict=True))
            times = writing.time_cells(track.times[rows], time_unit)
            text = writing.lines(
                times,
                writing.same_cells(track.symbol),
                writing.number_cells(
                    track.z[rows], *_by_name(chances, self._states), track.drift[rows], track.volatility[rows]
                ),
                writing.name_cells(track.regime_names, track.regime[rows]),
                writing.number_cells(
                    track.log_density[rows],
                    *(_by_name(hindsight, self._states) if hindsight else ()),
                    track.value_at_risk[rows],
                    *_by_name(chances, self._groups),
                ),
                _known_cells(track, rows, times, time_unit),
            )
            # The header waits for a row, so that a refusal leaves the output empty.
            self._file.write(self._header + text)
            self._header = b""


def _known_cells(track: Track, rows: slice, times: list[bytes], unit: str | None) -> list[bytes]:
    if track.known_at is None:
        return [b""] * len(times)
    return times if track.known_at[0] == track.times[0] else writing.time_cells(track.known_at[rows], unit)


def _by_name(columns: Mapping[str, Floats], names: Sequence[str]) -> list[Floats]:
    empty = np.full_like(next(iter(columns.values())), np.nan)
    return [columns.get(name, empty) for name in names]
