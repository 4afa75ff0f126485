"""The picture of `fit --plot`: the profile that was learnt, and how well the forecasts are calibrated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy.stats import binom

from regime_connectors.records import Ticks
from regime_stream.charts.curves import Curves
from regime_stream.charts.palette import regime_colours
from regime_stream.charts.wording import shortened
from regime_stream.filtering.value_at_risk import LEVEL
from regime_stream.model import Model
from regime_stream.model.profile import DAY_MINUTES, DAY_NAMES, Profile, time_of_day
from regime_stream.output.curves import curves_of, length_in_words, seen_by_fit, squared_returns
from regime_stream.output.figures import FAINT, INK, as_percent, caption, new_figure
from regime_stream.tracking.replay import Replay
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.spells import mean_spells
from regime_stream.tracking.track import Track

_FITTED, _LATER, _LEARNT = INK, "#009e73", "#8456c9"
_FEWEST_IN_A_GROUP, _MOST_GROUPS = 30, 10


def fit_figure(fits: Sequence[tuple[Ticks, Model]], tracking: TrackerSettings) -> Figure:
    """Each symbol's whole series under its one model. Returns from after the fit's last are shown apart."""
    profiles = [model.profile or Profile() for _, model in fits]
    heights = [8.0 if profile.day or profile.weekdays else 4.8 for profile in profiles]
    with new_figure(heights) as (figure, parts):
        for part, (ticks, model), profile in zip(parts, fits, profiles, strict=True):
            replay = Replay(ticks.symbol, model, tracking)
            own = [track for track in (replay.extend(ticks), replay.finish()) if len(track)]
            curves = curves_of(own, ticks.timed)
            rows = _forecasts(own, curves)
            shapes = ["day" if profile.day else "week"] * 2 + ["week" if profile.weekdays else "day"]
            layout = [shapes] * bool(profile.day or profile.weekdays) + [["regimes", "volatility", "risk"]]
            axes = part.subplot_mosaic(layout)
            if "day" in axes or "week" in axes:
                _draw_profile(axes, rows, profile)
            _draw_regimes(axes["regimes"], rows, curves)
            _draw_volatility(axes["volatility"], rows)
            _draw_risk(axes["risk"], rows, curves.regimes)
            title = f"{shortened(ticks.symbol)}: what the fit learnt"
            caption(part, title, _remarks(rows, profile), model.fit_warnings)
    return figure


def _forecasts(tracks: Sequence[Track], curves: Curves) -> pd.DataFrame:
    """A row for each return that stands and follows one that does, with what was forecast for it."""
    times = pd.to_datetime(np.concatenate([track.times for track in tracks]), utc=True)
    seen = seen_by_fit(tracks)
    squares = squared_returns(tracks)
    columns = {
        "time": times[1:],
        "later": False if seen is None else ~seen[1:],
        "gap": np.diff(curves.times),
        "regime": curves.regime[:-1],
        "forecast": curves.volatility[:-1] ** 2,
        "realised": squares[1:],
        "scale": np.concatenate([track.scale for track in tracks])[1:],
        "breach": curves.breaches[1:],
    }
    return pd.DataFrame(columns)[~np.isnan(squares[1:] + squares[:-1])]


def _remarks(rows: pd.DataFrame, profile: Profile) -> list[str]:
    if later := rows.later.sum():
        lines = [f"Each forecast is from the row before. The last {later:,} returns came after the fit."]
    else:
        lines = [
            "The fit has seen all these returns, which flatters it; --until keeps later ones for a fair test."
        ]
    worths = [
        f"a {kind} {minutes:,.0f} min{' more' * (kind == 'holiday')}"
        for kind, minutes in profile.closures.items()
    ]
    if worths:
        lines.append(f"Closures are worth, in open time: {', '.join(worths)}.")
    return lines


def _periods(rows: pd.DataFrame) -> list[tuple[pd.DataFrame, float, dict[str, Any]]]:
    """The rows that the fit saw and the later ones, each with a sideways offset and a style."""
    seen, later = rows[~rows.later], rows[rows.later]
    seen_style = {"color": _FITTED, "label": "seen by the fit"}
    if len(later) < _FEWEST_IN_A_GROUP:
        return [(seen, 0.0, seen_style)]
    return [(seen, -0.15, seen_style), (later, 0.15, {"color": _LATER, "label": "later"})]


def _draw_profile(axes: Mapping[str, Any], rows: pd.DataFrame, profile: Profile) -> None:
    """Moves are measured against the forecast, so that a wild day counts no more than a quiet one."""
    rows = rows[rows.gap <= 1.5 * rows.gap.median()]  # a closure has a size of its own
    local = rows.time.dt.tz_convert(profile.zone).dt
    minutes = local.hour * 60 + local.minute
    slot = 5 if minutes.nunique() <= 100 else 15
    size = np.sqrt(rows.realised / rows.forecast)
    rows = rows.assign(
        seen=rows.scale * size / size.mean(), day=minutes // slot * slot, week=local.day_of_week
    )
    for key, title in (("day", f"by time of day in {profile.zone}"), ("week", "by weekday")):
        if key not in axes:
            continue
        learnt = rows.groupby(key).scale.mean()
        if key == "day":
            steps = np.diff(learnt.index)
            lulls = learnt.index[1:][steps > 2 * np.median(steps)] - 1 if len(steps) else []
            axes[key].plot(
                learnt.reindex(learnt.index.union(lulls)), color=_LEARNT, linewidth=2, label="learnt"
            )
            axes[key].xaxis.set_major_locator(
                ticker.MultipleLocator(180 if np.ptp(learnt.index) > DAY_MINUTES / 2 else 60)
            )
            axes[key].xaxis.set_major_formatter(lambda minute, _: time_of_day(round(minute)))
        else:
            axes[key].bar(learnt.index, learnt, color=_LEARNT, alpha=0.45, label="learnt")
            axes[key].set_xticks(learnt.index, [DAY_NAMES[day] for day in learnt.index])
        for some, _, style in _periods(rows):
            axes[key].plot(some.groupby(key).seen.mean(), "o", markersize=3.5, **style)
        axes[key].axhline(1, color=FAINT, linewidth=0.6)
        axes[key].set_title(f"Size of a move {title}")
        axes[key].set_ylim(bottom=0)
    first = axes.get("day", axes.get("week"))
    first.set_ylabel("against an average move")
    first.legend(ncols=3, loc="lower left", frameon=True, framealpha=0.9, edgecolor="none")


def _draw_regimes(axes: Any, rows: pd.DataFrame, curves: Curves) -> None:
    names, colours = curves.regimes, np.array(regime_colours(curves.regimes))
    for some, offset, style in _periods(rows):
        groups = some.groupby("regime")[["forecast", "realised"]]
        means = np.sqrt(groups.mean()[groups.size() >= _FEWEST_IN_A_GROUP])
        axes.bar(means.index + offset, means.forecast, 0.28, color=colours[means.index], alpha=0.7)
        axes.plot(means.index + offset, means.realised, "o", **style)
    spells = mean_spells(curves.times, curves.regime, names)
    details = [
        f"{np.mean(curves.regime == rank):.0%} of rows"
        + (f"\nlasts {length_in_words(curves, spells[name])}" if name in spells else "")
        for rank, name in enumerate(names)
    ]
    _name_regimes(axes, names, details)
    axes.set(title="Volatility by regime", ylabel="a year: bars forecast, dots realised")
    as_percent(axes.yaxis)


def _name_regimes(axes: Any, names: Sequence[str], details: Sequence[str] = ()) -> None:
    crowded = len(names) > (3 if details else 4)
    labels = [shortened(name, 12) for name in names]
    if details and not crowded:
        labels = list(map("{}\n{}".format, labels, details))
    axes.set_xticks(range(len(names)), labels, size=8, rotation=90 * crowded)


def _draw_volatility(axes: Any, rows: pd.DataFrame) -> None:
    for some, _, style in _periods(rows):
        count = min(max(len(some) // _FEWEST_IN_A_GROUP, 1), _MOST_GROUPS)
        groups = some.groupby(pd.qcut(some.forecast.rank(method="first"), count, labels=False))
        forecast, realised = np.sqrt(groups.forecast.mean()), np.sqrt(groups.realised.mean())
        # Two standard errors of the root are one of the mean square, over the root.
        axes.errorbar(forecast, realised, groups.realised.sem() / realised, fmt="o", markersize=4, **style)
    top = max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.plot([0, top], [0, top], color=FAINT, linewidth=0.8, linestyle="--", label="a true forecast")
    axes.set(title="Forecast against realised", xlim=(0, top), ylim=(0, top))
    axes.set(xlabel="forecast volatility, in equal groups", ylabel="realised, ± two standard errors")
    as_percent(axes.xaxis, axes.yaxis)
    axes.legend(loc="upper left")


def _draw_risk(axes: Any, rows: pd.DataFrame, names: Sequence[str]) -> None:
    for some, offset, style in _periods(rows):
        groups = [some, *(some[some.regime == rank] for rank in range(len(names)))]
        for place, group in enumerate(groups):
            if len(group) >= _FEWEST_IN_A_GROUP:
                x = place + offset
                low, high = np.array(binom.interval(0.95, len(group), 1 - LEVEL)) / len(group)
                axes.bar(x, high - low, 0.24, low, color=FAINT, alpha=0.2)
                axes.plot(x, group.breach.mean(), "o", clip_on=False, **style)
    axes.axhline(1 - LEVEL, color=FAINT, linewidth=0.8, linestyle="--")
    _name_regimes(axes, ["all", *names])
    axes.set(title="Breaches of 99% value at risk", xlabel="grey: what chance allows, 19 times in 20")
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    as_percent(axes.yaxis)
