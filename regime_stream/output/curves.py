"""Tracks as the curves that pictures draw, and their end in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from regime_connectors.encoding import format_time
from regime_stream.charts.curves import Curves, realised_volatility
from regime_stream.charts.wording import moment_in_words, shortened, span_in_words
from regime_stream.dynamics import Floats
from regime_stream.tracking.spells import mean_spells
from regime_stream.tracking.standing import Standing
from regime_stream.tracking.track import Track


def squared_returns(tracks: Sequence[Track]) -> Floats:
    """As rates that compare with the square of `volatility`: for a whole year, without the time of day.

    A return that was later withdrawn, such as a spike's, has NaN.
    """
    squares = np.concatenate([(t.z / t.scale) ** 2 / t.dt * t.model.year["variance"] for t in tracks])
    return np.where(Standing(np.concatenate([track.withdraws for track in tracks])).stands, squares, np.nan)


def drift_errors(tracks: Sequence[Track]) -> Floats:
    return np.concatenate(
        [np.full(len(t), np.nan) if t.drift_error is None else t.drift_error for t in tracks]
    )


def seen_by_fit(tracks: Sequence[Track]) -> NDArray[np.bool_] | None:
    """Whether each row is no later than the last that its model was fitted on; None if a model doesn't say."""
    seen = []
    for track in tracks:
        last = pd.to_datetime(str((track.model.fit or {}).get("last_time")), utc=True, errors="coerce")
        if pd.isna(last):
            return None
        seen.append(track.times <= last.value)
    return np.concatenate(seen)


def curves_of(tracks: Sequence[Track], timed: bool, first: int = 0) -> Curves:
    """One symbol's consecutive tracks, from the row `first`. Regimes go by name, as the model may change."""

    def column(name: str) -> Floats:
        return np.concatenate([getattr(track, name) for track in tracks])

    regimes = tuple(dict.fromkeys(name for track in tracks for name in track.regime_names))
    labels, chances = [], []
    for track in tracks:
        places = np.array([regimes.index(name) for name in track.regime_names])
        labels.append(places[track.regime])
        chances.append(track.chances @ np.eye(len(regimes))[places])
    return Curves(
        times=column("times")[first:] / (1e6 if timed else 1),
        timed=timed,
        regimes=regimes,
        regime=np.concatenate(labels)[first:],
        chances=np.vstack(chances)[first:],
        prices=column("prices")[first:],
        z=column("z")[first:],
        volatility=column("volatility")[first:],
        realised=realised_volatility(squared_returns(tracks))[first:],
        drift=column("drift")[first:],
        drift_error=drift_errors(tracks)[first:],
        prior_value_at_risk=np.append(np.nan, column("value_at_risk"))[first:-1],
    )


def length_in_words(curves: Curves, length: float) -> str:
    return span_in_words(length / 1000) if curves.timed else f"{length:,.0f} rows"


def ending_in_words(curves: Curves) -> str:
    times, labels = curves.times, curves.regime
    name, others = curves.regimes[labels[-1]], np.flatnonzero(labels != labels[-1])
    when = format_time(round(times[-1]) * 10**6) if curves.timed else f"row {times[-1]:.0f}"
    lasted = times[-1] - times[others[-1] + 1 if len(others) else 0]
    text = (
        f"for {'' if len(others) else 'at least '}{length_in_words(curves, lasted)}"
        if lasted
        else "just begun"
    )
    if usual := mean_spells(times, labels, curves.regimes).get(name):
        text += f" (its spells here average {length_in_words(curves, usual)})"
    return f"At {moment_in_words(when)}: {shortened(name)} {text}, with volatility {curves.volatility[-1]:.1%} a year."
