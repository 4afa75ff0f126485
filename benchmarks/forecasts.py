"""`--auto` out of sample, beside three GARCH models, and what its regimes are worth.

Of a series' last 6,000 daily or 28,000 intraday rows, each model is fitted to the first half. With its parameters
frozen it then forecasts each return of the second half from the rows before. A lead is a difference in mean log
density, and its standard error is Newey and West's, over 20 days.

`python -m benchmarks.forecasts FOLDER_OR_FILE...` scores your own prices in place of those that come with `arch`.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500, wti
from statsmodels.api import OLS
from threadpoolctl import threadpool_limits

from benchmarks import garch_peers
from benchmarks.measure import print_table, verdict
from regime_connectors.errors import InputError
from regime_connectors.files import Reader, ReadOptions
from regime_connectors.records import Ticks
from regime_stream import DataError
from regime_stream.durations import DAY
from regime_stream.dynamics import Floats
from regime_stream.fitting.options import FitOptions
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.track import Track
from regime_stream.tracking.tracker import SymbolTracker

DAILY_ROWS, INTRADAY_ROWS = 6000, 28_000
REGIMES = ("calm", "moderate", "turbulent")


class Outcome(NamedTuple):
    """One series' second half. `rows` has a row for each return, and `leads` its lead over each rival."""

    name: str
    rows: pd.DataFrame
    leads: dict[str, Floats]

    @property
    def days(self) -> pd.DataFrame:
        """Each day's last regime, and the next day's realised volatility over the mean of those."""
        by_day = self.rows.assign(square=self.rows["z"] ** 2).groupby("day")
        # The stub of a day, such as a currency's Sunday evening, would pass for a calm one.
        days = by_day.agg(regime=("regime", "last"), square=("square", "sum"))
        days = days[by_day.size() >= by_day.size().median() / 2]
        following = np.sqrt(days["square"]).shift(-1)
        return days.assign(following=following / following.mean()).dropna()


def is_intraday(times: np.ndarray) -> bool:
    return bool(np.median(np.diff(times)) < DAY / 2)


def series_in(paths: list[Path]) -> Iterator[Ticks]:
    for path in (file for each in paths for file in (sorted(each.iterdir()) if each.is_dir() else [each])):
        try:
            found = Reader([str(path)], ReadOptions()).scan().series()
        except InputError as error:
            print(f"Left out {path.name}: {error}", file=sys.stderr)
            continue
        for ticks in found.values():
            yield ticks.select(slice(-(INTRADAY_ROWS if is_intraday(ticks.times) else DAILY_ROWS), None))


def tracked(ticks: Ticks) -> tuple[Track, int]:
    """The whole series under the model of its first half, and how many returns that half has."""
    middle = int(ticks.times[len(ticks.times) // 2])
    model = FitPolicy(FitOptions(auto=True)).fit(ticks, until=middle).model
    track = SymbolTracker(ticks.symbol, model).extend(ticks)
    return track, int(track.times.searchsorted(middle, "right"))


def local_times(track: Track) -> pd.DatetimeIndex:
    zone = track.model.profile.zone if track.model.profile else "UTC"
    return pd.to_datetime(track.times, utc=True).tz_convert(zone)


def rivals(track: Track, fitted: int) -> dict[str, Floats]:
    z, true_range = track.z, track.steps.present().true_range
    if is_intraday(track.times):
        return {"component GARCH": garch_peers.component_garch(z, true_range, local_times(track), fitted)}
    scores = {"TARCH": garch_peers.tarch(z, fitted)}
    if np.isfinite(true_range).any():
        scores["range TARCH"] = garch_peers.range_tarch(z, true_range, fitted)
    return scores


def outcome_of(track: Track, fitted: int, scores: dict[str, Floats]) -> Outcome:
    local = local_times(track)
    columns = {
        "z": track.z,
        "day": local.tz_localize(None).normalize(),
        "hour": local.hour,
        "regime": np.array(track.regime_names)[track.regime],
        "changed": track.changed,
        "breached": np.r_[False, track.z[1:] < -track.value_at_risk[:-1]],
    }
    leads = {name: (track.log_density - score)[fitted:] for name, score in scores.items()}
    return Outcome(track.symbol, pd.DataFrame(columns)[fitted:], leads)


def lead(outcome: Outcome, rival: str) -> str:
    if (leads := outcome.leads.get(rival)) is None:
        return ""
    lags = min(20 * len(leads) // outcome.rows["day"].nunique(), len(leads) // 20)
    error = OLS(leads, np.ones(len(leads))).fit(cov_type="HAC", cov_kwds={"maxlags": lags}).bse[0]
    return f"{leads.mean():+.4f} ± {error:.4f}"


def mean_leads(outcomes: list[Outcome], rival: str) -> list[float]:
    return [outcome.leads[rival].mean() for outcome in outcomes if rival in outcome.leads]


def changes_a_day(outcome: Outcome) -> float:
    return float(outcome.rows["changed"].sum() / outcome.rows["day"].nunique())


def hour_spread(outcome: Outcome) -> float:
    """Between the hours' shares of turbulence, leaving out those that are seldom open."""
    hours = (outcome.rows["regime"] == "turbulent").groupby(outcome.rows["hour"]).agg(["mean", "count"])
    return float(np.ptp(hours["mean"][hours["count"] > hours["count"].median() / 5]))


def after_turbulence(days: pd.DataFrame) -> float:
    following = days.groupby("regime")["following"].mean().reindex(REGIMES)
    return float(following["turbulent"] / following["calm"])


def shares(days: pd.DataFrame) -> pd.Series:
    return days["regime"].value_counts(normalize=True).reindex(REGIMES, fill_value=0.0)


def print_series(title: str, outcomes: list[Outcome], peers: list[str]) -> None:
    header = [
        "series",
        "scored",
        *(f"lead over {peer}" for peer in peers),
        "99% VaR breached",
        "changes a day",
    ]
    header += ["spread of hours", "next day: turbulent ÷ calm", "calm, moderate, turbulent"]
    rows = [
        [
            outcome.name,
            f"{len(outcome.rows):,}",
            *(lead(outcome, peer) for peer in peers),
            f"{outcome.rows['breached'].mean():.2%}",
            f"{changes_a_day(outcome):.2f}",
            f"{hour_spread(outcome):.2f}",
            f"{after_turbulence(outcome.days):.2f}",
            ", ".join(f"{share:.0%}" for share in shares(outcome.days)),
        ]
        for outcome in outcomes
    ]
    print_table(title, header, rows)


def targets(daily: list[Outcome], intraday: list[Outcome]) -> Iterator[tuple[str, float, float, float]]:
    """Each figure's name and value, and the least and the most that it should be."""
    if daily:
        yield "daily: mean lead over TARCH", np.mean(mean_leads(daily, "TARCH")), 0.009, np.inf
        yield "daily: worst lead over TARCH", min(mean_leads(daily, "TARCH")), -0.003, np.inf
        if leads := mean_leads(daily, "range TARCH"):
            yield "daily: mean lead over range TARCH", np.mean(leads), 0, np.inf
        yield "daily: share of breaches", pd.concat(o.rows for o in daily)["breached"].mean(), 0.007, 0.014
    if intraday:
        days = pd.concat(outcome.days for outcome in intraday)
        yield "intraday: mean lead", np.mean(mean_leads(intraday, "component GARCH")), 0.012, np.inf
        yield "intraday: most changes a day", max(map(changes_a_day, intraday)), 0, 1
        yield "intraday: widest spread of hours", max(map(hour_spread, intraday)), 0, 0.1
        yield "intraday, pooled: turbulent ÷ calm", after_turbulence(days), 1.4, np.inf
        yield "intraday, pooled: largest regime's share", shares(days).max(), 0, 0.85


def report(outcomes: list[Outcome]) -> None:
    daily, intraday = ([o for o in outcomes if ("TARCH" in o.leads) == wanted] for wanted in (True, False))
    if daily:
        print_series("Daily", daily, ["TARCH", "range TARCH"])
    if intraday:
        print_series("Intraday", intraday, ["component GARCH"])
    rows = [
        [
            name,
            f"{value:.4f}",
            f"{low:g} to {high:g}".replace("to inf", "or more"),
            verdict(low <= value <= high),
        ]
        for name, value, low, high in targets(daily, intraday)
    ]
    print_table("Over all series", ["figure", "measured", "target", ""], rows)


def compare(paths: list[Path]) -> None:
    outcomes = []
    for ticks in series_in(paths):
        try:
            track, fitted = tracked(ticks)
            outcomes.append(outcome_of(track, fitted, rivals(track, fitted)))
        except DataError as error:
            print(f"Left out {ticks.symbol}: {error}", file=sys.stderr)
    report(outcomes)


if __name__ == "__main__":
    with threadpool_limits(1), TemporaryDirectory() as folder:
        for name, data in {"sp500": sp500, "nasdaq": nasdaq, "wti": wti}.items():
            data.load().dropna().to_csv(Path(folder, f"{name}.csv"))
        compare([Path(path) for path in sys.argv[1:] or [folder]])
