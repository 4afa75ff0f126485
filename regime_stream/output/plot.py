"""The picture of `filter --plot`: a market's panels, drawn with matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from regime_stream.charts.curves import Curves, Panel, Trace, market_panels
from regime_stream.charts.palette import regime_colours
from regime_stream.charts.thinning import rows_to_draw
from regime_stream.charts.wording import move_in_words, shortened
from regime_stream.dynamics import Floats
from regime_stream.output.curves import curves_of, ending_in_words, seen_by_fit
from regime_stream.output.figures import FAINT, INK, as_percent, caption, new_figure
from regime_stream.tracking.track import Track

_MOST_POINTS, _SHADES, _MEANS = 20_000, 2000, 550
_MOST_NAMES = 6
_DAY_MS = 86_400_000
_DATES = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_ROUND_DATES = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]


def figure_of(
    tracks: Mapping[str, Sequence[Track]], timed: Mapping[str, bool], since: Mapping[str, int] | None = None
) -> Figure:
    """Each symbol's consecutive tracks from its time in `since`, one symbol below another."""
    with new_figure([9.5] * len(tracks)) as (figure, parts):
        for part, symbol in zip(parts, tracks, strict=True):
            own = [track for track in tracks[symbol] if len(track)]
            first = sum(int(track.times.searchsorted(since[symbol])) for track in own) if since else 0
            curves = curves_of(own, timed[symbol], first)
            draw_panels(part, curves, market_panels(curves))
            risk = (
                f"The 99% value at risk for the next return is {move_in_words(own[-1].value_at_risk[-1])}. "
                f"Of these {len(curves.z):,} returns, {curves.breaches.mean():.1%} breached theirs."
            )
            if (seen := seen_by_fit(own)) is not None:
                count = seen[first:].sum()
                risk += (
                    f" The fit had seen {count:,}, which flatters it."
                    if count
                    else " The fit had seen none of them."
                )
            title = f"{shortened(symbol)}: the regime as filtered at each time"
            caption(part, title, [ending_in_words(curves), risk], own[-1].model.fit_warnings)
    return figure


def draw_panels(part: Any, curves: Curves, panels: Sequence[Panel]) -> None:
    stack = part.subplots(len(panels), sharex=True, height_ratios=[panel.height for panel in panels])
    x = _lay_time_axis(stack[-1], curves)
    for axes, panel in zip(stack, panels, strict=True):
        if panel.shade:
            _shade(axes, x, curves)
        if panel.stacked:
            _stack(axes, x, panel.series)
        else:
            for trace in panel.series:
                _draw(axes, x, trace)
        _label(axes, panel, _rows_a_mean(len(x), _MEANS))
    if x[-1] > x[0]:
        stack[-1].set_xlim(x[0], x[-1])


class _OpenTimeLocator(dates.AutoDateLocator):
    """Of the ticks within a closure, only the date on which the market opens again is kept."""

    def __init__(self, days: Floats, places: Floats) -> None:
        super().__init__(maxticks=14)
        self._days, self._places = days, places

    def __call__(self) -> Any:
        ticks, days, places = np.asarray(super().__call__()), self._days, self._places
        ticks = ticks[(ticks >= days[0]) & (ticks <= days[-1])]
        after = days.searchsorted(ticks).clip(1)
        closed = (days[after] - days[after - 1] > 2 * (places[after] - places[after - 1])) & (
            ticks < days[after]
        )
        # A month's first day keeps its name, though the market may open on the third.
        monthly = len(ticks) > 1 and np.diff(ticks).min() > 27
        moved = ticks if monthly else np.where(closed, np.floor(days[after]), ticks)
        room = np.ptp(np.interp(self.axis.get_view_interval(), days, places)) / 20  # type: ignore[union-attr]
        kept: dict[float, float] = {}
        for tick in sorted(moved[moved >= days[after - 1]].tolist(), key=lambda tick: tick % 1 > 0):
            place = float(np.interp(tick, days, places))
            if all(abs(place - other) > room for other in kept.values()):
                kept[tick] = place
        return sorted(kept)


def _lay_time_axis(axes: Any, curves: Curves) -> Floats:
    """Gives the rows' x. Those stay dates where closures are left out, since the axis itself is bent."""
    if not curves.timed:
        axes.set_xlabel("row")
        return curves.times
    x = curves.times / _DAY_MS + dates.date2num(np.datetime64(0, "s"))
    locator = dates.AutoDateLocator(minticks=4)
    if (places := curves.places()) is not curves.times:
        far = 1e6
        days, places = (np.r_[v[0] - far, v, v[-1] + far] for v in (x, places / _DAY_MS))
        bends = (lambda day: np.interp(day, days, places), lambda place: np.interp(place, places, days))
        axes.set_xscale("function", functions=bends)
        locator = _OpenTimeLocator(days[1:-1], places[1:-1])
    axes.xaxis_date()
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(locator, formats=_DATES, zero_formats=_ROUND_DATES)
    )
    if (curves.times % _DAY_MS).any() and x[-1] - x[0] < 30:
        axes.set_xlabel("UTC", color=FAINT)
    return x


def _rows_a_mean(rows: int, stretches: int) -> int:
    return max(rows // stretches, 1)


def _means(x: Floats, values: Any, stretches: int) -> tuple[Floats, Floats]:
    """The first x of each of about so many stretches, and the mean of the values that it has."""
    starts, known = np.arange(0, len(x), _rows_a_mean(len(x), stretches)), np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return x[starts], np.add.reduceat(np.where(known, values, 0.0), starts) / np.add.reduceat(
            known, starts
        )


def _shade(axes: Any, x: Floats, curves: Curves) -> None:
    """A regime is shaded from when it was known, not over the return that led to it."""
    edges, shares = _means(x, curves.regime[:, None] == np.arange(len(curves.regimes)), _SHADES)
    labels = shares.argmax(axis=1)
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    spans = np.column_stack([edges[starts], np.diff(edges[starts], append=x[-1])])
    for label, colour in enumerate(regime_colours(curves.regimes)):
        style = {"color": colour, "alpha": 0.3 if label else 0.12, "linewidth": 0}
        name = shortened(curves.regimes[label], 24)
        axes.broken_barh(
            spans[labels[starts] == label], (0, 1), transform=axes.get_xaxis_transform(), label=name, **style
        )


def _stack(axes: Any, x: Floats, traces: Sequence[Trace]) -> None:
    """The last lies at the bottom, where the turbulent regime's share is easiest to read."""
    edges, means = _means(x, np.column_stack([trace.values for trace in traces[::-1]]), _MEANS)
    colours, layers = [trace.colour for trace in traces[::-1]], np.vstack([means, means[-1]]).T
    axes.stackplot(
        np.append(edges, x[-1]),
        layers,
        colors=colours,
        alpha=0.8,
        linewidth=0,
        antialiased=False,
        step="post",
    )
    axes.set(ylim=(0, 1), yticks=(0, 0.5, 1))


def _draw(axes: Any, x: Floats, trace: Trace) -> None:
    style = {"color": trace.colour or INK, "label": trace.name}
    if trace.form == "mean":
        # Each at its stretch's last row, so that no point is drawn before all that it holds was known.
        back, means = _means(x[::-1], trace.values[::-1], _MEANS)
        axes.plot(back, means, linewidth=1, **style)
        if trace.spread is not None:
            spread = _means(x, trace.spread[::-1], _MEANS)[1]
            axes.fill_between(back, means - spread, means + spread, color=FAINT, alpha=0.25, linewidth=0)
    elif trace.form == "dots":
        rows = np.isfinite(trace.values)
        axes.plot(x[rows], trace.values[rows], ".", markersize=3.5, **style)
    elif trace.form == "bars":
        rows = rows_to_draw([trace.values], 2 * _SHADES)
        axes.vlines(x[rows], 0, trace.values[rows], linewidth=0.7, **style)
    else:
        rows = rows_to_draw([trace.values], _MOST_POINTS)
        axes.plot(x[rows], trace.values[rows], linewidth=0.8, **style)


def _label(axes: Any, panel: Panel, rows_a_mean: int) -> None:
    notes = [panel.note] if panel.note else []
    if rows_a_mean > 1 and any(trace.form == "mean" for trace in panel.series):
        notes.append(f"lines are means of {rows_a_mean:,} rows")
    title = axes.set_title(panel.title)
    beside = {"xycoords": title, "xytext": (10, 0), "textcoords": "offset points", "va": "bottom"}
    axes.annotate("; ".join(notes), (1, 0), color=FAINT, size=8, **beside)
    if 0 < len((named := axes.get_legend_handles_labels())[0]) <= _MOST_NAMES:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0.2}
        axes.legend(*named, ncols=_MOST_NAMES, **place).set_in_layout(False)
    if panel.zero:
        axes.axhline(0, color=FAINT, linewidth=0.5).sticky_edges.y.append(0)
    if panel.unit == "%":
        as_percent(axes.yaxis)
    if panel.log and (values := panel.series[0].values).max() > 10 * values.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,))
        )
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
