"""The columns of `filter`, and its CSV."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import groupby
from typing import BinaryIO

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.model import Model
from regime_stream.output import writing
from regime_stream.tracking.regimes import Regimes
from regime_stream.tracking.track import Track

_NOT_NUMBERS = ("time", "symbol", "regime", "known_at")


class PosteriorColumns:
    """There is a column for each of these states and regimes, left empty where a track's model lacks it."""

    def __init__(self, states: Iterable[str], regimes: Iterable[str], hindsight: bool = False) -> None:
        states = dict.fromkeys(states)
        names = ["time", "symbol", "log_return", *(f"p_{name}" for name in states)]
        names += ["drift", "volatility", "regime", "log_density"]
        names += [f"hindsight_p_{name}" for name in states if hindsight]
        names += ["value_at_risk", *(f"p_{name}" for name in dict.fromkeys(regimes) if name not in states)]
        self.names = [*names, "correction", "known_at"]
        self.number_names = [name for name in self.names if name not in _NOT_NUMBERS]

    @classmethod
    def of(cls, models: Collection[Model], hindsight: bool = False) -> PosteriorColumns:
        states = (name for model in models for name in model.states)
        return cls(states, (name for model in models for name in Regimes(model).names), hindsight)

    def numbers(self, track: Track, smoothed: Floats | None = None) -> dict[str, Floats]:
        """A column for each of `number_names`."""
        found = {
            name: getattr(track, name) for name in ("drift", "volatility", "log_density", "value_at_risk")
        }
        found |= {"log_return": track.z, "correction": track.correction}
        for prefix, names, values in (
            ("p_", track.regime_names, track.chances),
            ("p_", track.model.states, track.probabilities),
            ("hindsight_p_", track.model.states, smoothed),
        ):
            if values is not None:
                found |= {prefix + name: column for name, column in zip(names, values.T, strict=True)}
        empty = np.broadcast_to(np.nan, len(track))
        return {name: found.get(name, empty) for name in self.number_names}


class PosteriorTable:
    """Writes tracks under these models as CSV."""

    def __init__(self, file: BinaryIO, models: Collection[Model], hindsight: bool = False) -> None:
        self._file, self._columns = file, PosteriorColumns.of(models, hindsight)
        self._header = writing.header_line(self._columns.names)

    def write(self, track: Track, time_unit: str | None, smoothed: Floats | None = None) -> None:
        numbers = self._columns.numbers(track, smoothed) if len(track) else {}
        for start in range(0, len(track), writing.BLOCK):
            rows = slice(start, start + writing.BLOCK)
            times = writing.time_cells(track.times[rows], time_unit)
            texts: dict[str, Iterable[bytes]] = {
                "time": times,
                "symbol": writing.same_cells(track.symbol),
                "regime": writing.name_cells(track.regime_names, track.regime[rows]),
                "known_at": _known_cells(track, rows, times, time_unit),
            }
            cells: list[Iterable[bytes]] = []
            # Adjacent numbers go together, which is several times quicker.
            for are_numbers, names in groupby(self._columns.names, numbers.__contains__):
                if are_numbers:
                    cells.append(writing.number_cells(*(numbers[name][rows] for name in names)))
                else:
                    cells += [texts[name] for name in names]
            # The header waits for a row, so that a refusal leaves the output empty.
            self._file.write(self._header + writing.lines(*cells))
            self._header = b""


def _known_cells(track: Track, rows: slice, times: list[bytes], unit: str | None) -> list[bytes]:
    if track.known_at is None:
        return [b""] * len(times)
    return times if track.known_at[0] == track.times[0] else writing.time_cells(track.known_at[rows], unit)
