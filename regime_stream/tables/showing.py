"""How results show themselves, and their `plot()`."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import pandas as pd

from regime_connectors.records import Ticks
from regime_stream.errors import DataError
from regime_stream.fitting.result import FitResult
from regime_stream.tables.aligning import Filtered
from regime_stream.tracking.policy import Fitted
from regime_stream.tracking.settings import TrackerSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PriceFit(FitResult):
    """A `FitResult` that knows its prices. `notes` say how they were read, and what was chosen from them."""

    notes: tuple[str, ...]
    _ticks: Ticks = field(repr=False)
    _tracking: TrackerSettings = field(repr=False)

    @classmethod
    def of(
        cls, fitted: Fitted, ticks: Ticks, tracking: TrackerSettings, read_as: tuple[str, ...]
    ) -> PriceFit:
        result = {one.name: getattr(fitted.result, one.name) for one in fields(FitResult)}
        return cls(**result, notes=(*read_as, *fitted.remarks), _ticks=ticks, _tracking=tracking)

    def plot(self) -> Figure:
        """What was learnt, as `fit --plot` draws it."""
        from regime_stream.output.fit_plot import fit_figure

        return fit_figure([(self._ticks, self.model)], self._tracking)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), "", *self.notes])

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def picture(filtered: Mapping[str, Filtered]) -> Figure:
    from regime_stream.output.plot import figure_of

    drawn = {
        symbol: one
        for symbol, one in filtered.items()
        if any((track.times >= one.since).any() for track in one.tracks)
    }
    if not drawn:
        raise DataError("every row is empty, so there is nothing to draw")
    return figure_of(
        {symbol: [track for track in one.tracks if len(track)] for symbol, one in drawn.items()},
        {symbol: one.timed for symbol, one in drawn.items()},
        {symbol: one.since for symbol, one in drawn.items()},
    )


class RegimePlot:
    """A table's `plot`. Called bare it draws the regimes, and all else goes to its library's own."""

    def __init__(self, draw: Callable[[], Figure], usual: Callable[[], Any]) -> None:
        self._draw, self._usual = draw, usual

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._usual()(*arguments, **options) if arguments or options else self._draw()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._usual(), name)


def with_plot(table: Any, draw: Callable[[], Figure]) -> Any:
    """Only this table has the picture. Those made from it are as plain as any other."""
    if isinstance(table, pd.DataFrame):
        object.__setattr__(table, "plot", RegimePlot(draw, lambda: pd.DataFrame.plot(table)))
    elif type(table).__module__.startswith("polars.dataframe"):
        from regime_stream.tables.polars_table import PolarsRegimes

        table = PolarsRegimes(table)
        table.regime_plot = RegimePlot(draw, lambda: super(PolarsRegimes, table).plot)
    return table
