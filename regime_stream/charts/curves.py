"""What is drawn of a market, and in which panels: the same for the dashboard, the report and the plots."""

from __future__ import annotations

from typing import Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from regime_stream.charts.palette import regime_colours
from regime_stream.dynamics import Floats

REALISED_RETURNS = 20

_GREY, _PURPLE, _RED = "#8f96a1", "#8456c9", "#e0242e"
_DAY_MS, _SHORTEST_CLOSURE_MS = 86_400_000, 1_800_000


class Curves(NamedTuple):
    """A row for each return. NaN is for what isn't known.

    `times` are milliseconds since 1970 or, unless `timed`, row numbers. `regime` indexes `regimes`, and `chances`
    has a column for each. `prior_value_at_risk` was given a row earlier, for this row's return.
    """

    times: Floats
    timed: bool
    regimes: tuple[str, ...]
    regime: NDArray[np.integer]
    chances: Floats
    prices: Floats
    z: Floats
    volatility: Floats
    realised: Floats
    drift: Floats
    drift_error: Floats
    prior_value_at_risk: Floats

    @property
    def breaches(self) -> NDArray[np.bool_]:
        return self.z < -self.prior_value_at_risk

    def places(self) -> Floats:
        """Each row's place on the time axis. Between intraday rows, a closure takes the room of one usual step."""
        gaps = np.diff(self.times)
        if not self.timed or not (gaps > 0).any():
            return self.times
        usual = np.quantile(gaps[gaps > 0], 0.25, method="lower")
        closed = gaps > max(4 * usual, _SHORTEST_CLOSURE_MS)
        if usual > _DAY_MS / 2 or not closed.any():
            return self.times
        return self.times - np.append(0, np.cumsum(np.where(closed, gaps - usual, 0)))


class Trace(msgspec.Struct, omit_defaults=True):
    """One series of a panel. A `mean` is averaged where rows crowd, with a band of `spread` on each side."""

    name: str
    values: Floats
    colour: str | None = None
    form: Literal["line", "mean", "steps", "bars", "dots"] = "line"
    spread: Floats | None = None


class Panel(msgspec.Struct, omit_defaults=True):
    """`height` is in pixels. `shade` puts the regimes behind it, and `zero` keeps that value in view."""

    title: str
    height: int
    series: list[Trace]
    note: str = ""
    unit: Literal["", "%", "×"] = ""
    shade: bool = False
    log: bool = False
    zero: bool = False
    stacked: bool = False


def realised_volatility(variances: Floats) -> Floats:
    """From each return's square as a rate a year: the root of their mean over the last few, without any NaN."""
    known, window = ~np.isnan(variances), np.ones(REALISED_RETURNS)
    sums, counts = (
        np.convolve(each, window)[: len(known)] for each in (np.where(known, variances, 0), known)
    )
    counts[: REALISED_RETURNS - 1] = 0
    return np.sqrt(sums / np.where(counts, counts, np.nan))


def market_panels(curves: Curves) -> list[Panel]:
    priced = bool((curves.prices > 0).all())
    level = Trace("", curves.prices if priced else np.cumsum(curves.z))
    chances = list(map(Trace, curves.regimes, curves.chances.T, regime_colours(curves.regimes)))
    volatilities = [
        Trace(f"realised, last {REALISED_RETURNS} returns", curves.realised, _GREY, "mean"),
        Trace("forecast", curves.volatility, _PURPLE, "mean"),
    ]
    has_error = not np.isnan(curves.drift_error).all()
    drift = Trace("", curves.drift, form="mean", spread=2 * curves.drift_error if has_error else None)
    doubt = "band: two standard errors" if has_error else "mostly noise, of unknown error"
    if np.ptp(curves.drift) < 1e-5 and np.ptp(curves.regime):
        doubt = f"one for all regimes; {doubt}"
    risks = [
        Trace("", curves.z, _GREY, "bars"),
        Trace("its 99% value at risk", -curves.prior_value_at_risk, _PURPLE, "mean"),
        Trace("breach", np.where(curves.breaches, curves.z, np.nan), _RED, "dots"),
    ]
    return [
        Panel(
            "Price" if priced else "Sum of log-returns",
            170,
            [level],
            note="" if curves.places() is curves.times else "closures are left out",
            unit="" if priced else "%",
            shade=True,
            log=priced,
        ),
        Panel("Volatility a year", 110, volatilities, unit="%", zero=True),
        Panel("Probability", 56, chances, unit="%", stacked=True),
        Panel("Drift a year", 70, [drift], doubt, unit="%", zero=True),
        Panel("Return", 84, risks, unit="%", zero=True),
    ]
