"""Where in the input a row stood. It is looked up only for a message, so rows don't carry it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from regime_connectors.files.formats.streams import reworded
from regime_connectors.files.scan.rows import ValueRows, groups_of, joined
from regime_connectors.files.scan.spool import RowSpool, TableCodes

Origins = Sequence[tuple[str, int | None]]
"""Each table's name, and its `header_rows`."""


class RowPlaces:
    """The lines of all the rows in a spool."""

    def __init__(self, spool: RowSpool, sources: Sequence[TableCodes], origins: Origins) -> None:
        self._placed, self._runs, self.origins = partial(spool.placed, sources), range(len(spool)), origins

    def near(self, code: int, time: int) -> ValueRows:
        rows = joined([self._placed(run, time) for run in self._runs_of[code]], coded=True)
        return rows.at(rows.codes == code)

    @cached_property
    def whole(self) -> dict[int, ValueRows]:
        rows = joined([self._placed(run) for run in self._runs], coded=True)
        return {code: rows.at(own)._replace(codes=None) for code, own in groups_of(rows.codes)}

    @cached_property
    def _runs_of(self) -> dict[int, list[int]]:
        runs = defaultdict(list)
        for run in self._runs:
            for code in np.flatnonzero(np.bincount(self._placed(run).codes)).tolist():  # type: ignore[arg-type]
                runs[code].append(run)
        return runs


@dataclass(frozen=True)
class SeriesPlaces:
    """A series' `Ticks.place`. Another process can't reach the spool, so it is sent the series' lines."""

    places: RowPlaces
    code: int

    def __call__(self, time: int) -> str:
        return _in_words(self.places.near(self.code, time), self.places.origins, time)

    def __reduce__(self) -> Any:
        return partial, (_in_words, self.places.whole[self.code], self.places.origins)


def _in_words(rows: ValueRows, origins: Origins, time: int) -> str:
    rows = rows.at(rows.times == time)
    if not len(rows.times):
        return ""
    tables = rows.extras["tables"]
    name, header_rows = origins[int(tables.min())]
    lines = rows.values[tables == tables.min()]
    place = f"line {lines.min()}" + f" to line {lines.max()}" * (len(lines) > 1)
    return f"{name}, " * (len(origins) > 1) + reworded(place, header_rows)
