"""The picture of `filter --plot`: the price with regimes shaded, the probabilities and the drift."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from regime_stream.charts.palette import regime_colours
from regime_stream.charts.thinning import rows_to_draw
from regime_stream.errors import DataError
from regime_stream.output.writing import replacing
from regime_stream.tracking.track import Track

FORMATS = ("png", "svg", "pdf")
MOST_SYMBOLS = 6

_MOST_POINTS = 20_000
_INK = "#1f2430"
_STYLE: Any = {
    "text.parse_math": False,  # a symbol such as $SPX is not a formula
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
    "date.converter": "concise",
}


def check_plot(path: Path, symbols: int) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise DataError(f"--plot {path}: the name must end in .{', .'.join(FORMATS)}")
    if symbols > MOST_SYMBOLS:
        raise DataError(
            f"--plot draws up to {MOST_SYMBOLS} symbols and there are {symbols}; pick one with --symbol"
        )
    if not path.parent.is_dir():
        raise DataError(f"--plot {path}: there is no folder {path.parent}")


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


def save_plot(path: Path, tracks: Mapping[str, Sequence[Track]], timed: Mapping[str, bool]) -> None:
    with warnings.catch_warnings(), replacing(path) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure_of(tracks, timed).savefig(file, format=path.suffix[1:].lower())


def figure_of(
    tracks: Mapping[str, Sequence[Track]], timed: Mapping[str, bool], since: Mapping[str, int] | None = None
) -> Figure:
    """Each symbol's consecutive tracks from its time in `since`, one symbol below another."""
    if len(tracks) > MOST_SYMBOLS:
        raise DataError(
            f"a plot has up to {MOST_SYMBOLS} symbols and there are {len(tracks)}; pick one with symbol="
        )
    with matplotlib.rc_context(_STYLE):
        figure = NotebookFigure(figsize=(11, 6 * len(tracks)), dpi=110, layout="constrained")
        for part, symbol in zip(figure.subfigures(len(tracks), squeeze=False).flat, tracks, strict=True):
            first = (
                sum(int(track.times.searchsorted(since[symbol])) for track in tracks[symbol]) if since else 0
            )
            panels = part.subplots(3, sharex=True, height_ratios=(3, 1.2, 1.2))
            _draw(panels, tracks[symbol], timed[symbol], first)
    return figure


def _draw(panels: Any, tracks: Sequence[Track], timed: bool, first: int) -> None:
    def column(name: str) -> Any:
        return np.concatenate([getattr(track, name) for track in tracks])[first:]

    top, middle, bottom = panels
    names = tracks[0].regime_names
    colours = regime_colours(names)
    prices = column("prices")
    priced = not np.isnan(prices).any()
    level = prices if priced else np.cumsum(column("z"))
    rows = rows_to_draw([level], _MOST_POINTS)
    times, labels = column("times")[rows], column("regime")[rows]
    x = dates.date2num(times.view("datetime64[ns]")) if timed else times

    # A label is shaded from when it was known, not over the return that led to it.
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    spans = np.column_stack([x[starts], np.diff(x[starts], append=x[-1])])
    for label, colour in enumerate(colours):
        own = spans[labels[starts] == label]
        top.broken_barh(
            own, (0, 1), transform=top.get_xaxis_transform(), color=colour, alpha=0.22, linewidth=0
        )
    top.plot(x, level[rows], color=_INK, linewidth=0.8)
    top.set_ylabel("price" if priced else "sum of log-returns")
    if priced and level.max() > 10 * level.min():
        top.set_yscale("log")
        top.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
        top.yaxis.set_minor_formatter(ticker.NullFormatter())
    top.set_title(f"{tracks[0].symbol}: the regime as filtered at each time", loc="left", fontweight="bold")
    patches = [Patch(color=colour, alpha=0.7) for colour in colours]
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    top.legend(patches, names, ncols=min(len(names), 5), frameon=False, **place)

    middle.stackplot(
        x, column("chances")[rows].T[::-1], colors=colours[::-1], alpha=0.7, linewidth=0, step="post"
    )
    middle.set(ylabel="probability", ylim=(0, 1))

    bottom.axhline(0, color="#999999", linewidth=0.6)
    bottom.plot(x, column("drift")[rows], color=_INK, linewidth=0.7)
    bottom.set(ylabel="drift a year", xlabel="" if timed else "row")
    bottom.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    if timed:
        bottom.xaxis_date()
    top.figure.align_ylabels(panels)
