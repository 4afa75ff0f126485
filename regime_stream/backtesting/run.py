"""One symbol under one variant: the job that an executor's worker does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from regime_connectors.records import Ticks
from regime_stream.backtesting import accounting, performance, quality
from regime_stream.backtesting.performance import Rows
from regime_stream.backtesting.settings import Variant
from regime_stream.backtesting.strategies import Strategy, wanted_positions
from regime_stream.backtesting.walk import Refit, TooShort, Walk, walk_forward
from regime_stream.charts.curves import realised_volatility
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.model import Model
from regime_stream.output.curves import drift_errors, squared_returns
from regime_stream.timing.bars import stamped_at_ends
from regime_stream.timing.clock import CALENDAR_YEAR, Times
from regime_stream.tracking.policy import FitPolicy

# A price that grows e^20-fold in a step is a mistake in the data, and would overflow the equity.
_LARGEST_MOVE = 20.0


@dataclass(frozen=True)
class Run:
    """`steps` has a row for each return under test. `regimes` is in order of rising volatility."""

    symbol: str
    variant: str
    timed: bool
    regimes: tuple[str, ...]
    steps: pd.DataFrame
    chances: Floats
    realised: Floats
    drift_error: Floats
    fit_warnings: list[str]
    period: dict[str, Any]
    performance: Rows
    comparisons: Rows
    by_regime: Rows
    quality: dict[str, Any]
    refits: list[Refit]
    notes: list[str]
    findings: list[str]

    @property
    def times(self) -> Times:
        """In nanoseconds or, without timestamps, row numbers."""
        return self.steps["time"].astype("int64").to_numpy()


def run_symbol(
    ticks: Ticks,
    model: Model | None,
    variants: Sequence[Variant],
    strategies: Mapping[str, Strategy],
    rebalanced: Floats | None = None,
) -> list[Run]:
    """The variants differ only in how they trade, so one replay serves them all.

    For a basket, `rebalanced` is the share of it that was traded before each of its rows.
    """
    walk = _walk(ticks, model, variants[0])
    regimes = tuple(dict.fromkeys(name for track in walk.tracks for name in track.regime_names))
    posteriors, chances = _posteriors(walk, regimes)
    times, z = walk.column("times")[walk.start :], walk.moves[walk.start + 1 :]
    if np.abs(z).max() > _LARGEST_MOVE:
        place = np.abs(z).argmax()
        raise DataError(
            f"the log-return at {walk.show(int(times[place + 1]))} is {z[place]:g}, which no account can hold; "
            "check --kind and --scale"
        )
    # Interest accrues by the calendar, whatever the filter's clock leaves out.
    counts_rows = walk.tracks[0].prepared.stepper.clock.row
    years = walk.column("dt")[walk.start + 1 :] if counts_rows else np.diff(times) / CALENDAR_YEAR
    standing = walk.standing(walk.start)
    rows = np.flatnonzero(standing.stands)
    if len(rows) < 3:
        raise DataError("too few prices under test stand: the others were spikes, or had no trades")
    posteriors["prior_value_at_risk"] = risk = quality.prior_value_at_risk(walk)
    forecasts = quality.quality(walk, risk, years.sum())
    first, last = (walk.show(int(times[end])) for end in (0, -1))
    period = {"first_time": first, "last_time": last, "steps": len(z), "years": years.sum()}
    realised = realised_volatility(squared_returns(walk.tracks))[walk.start :]
    drift_error = drift_errors(walk.tracks)[walk.start :]
    upkeep = np.zeros(len(z)) if rebalanced is None else _in_each_step(rebalanced, ticks, walk)
    moves = accounting.PriceMoves(
        standing.bridged(z), standing.bridged(years), standing.bridged(upkeep), standing
    )
    # Each row of `steps` is as it was known at its time. The measures leave out those that were withdrawn.
    years, labels = moves.years[rows[1:] - 1], posteriors["regime"].cat.codes.to_numpy()[rows]
    last_columns = {
        "withdraws": walk.column("withdraws")[walk.start :],
        "correction": walk.column("correction")[walk.start :],
        **{
            f"p_{name}": own
            for name, own in zip(regimes, chances.T, strict=True)
            if f"p_{name}" not in posteriors
        },
    }

    runs = []
    for variant in variants:
        trading, cash = variant.trading, accounting.interest(years, variant.trading)
        wanted = wanted_positions(walk, strategies, trading)
        written = {name: accounting.settle(positions, moves, trading) for name, positions in wanted.items()}
        accounts = {name: account.select(rows) for name, account in written.items()}
        ruined = [f"{name} lost everything" for name, account in accounts.items() if not account.equity[-1]]
        run = Run(
            symbol=ticks.symbol,
            variant=variant.name,
            timed=ticks.timed,
            regimes=regimes,
            steps=_steps(posteriors, written, last_columns),
            chances=chances,
            realised=realised,
            drift_error=drift_error,
            fit_warnings=walk.tracks[-1].model.fit_warnings,
            period=period,
            performance=performance.performance(accounts, years, cash),
            comparisons=performance.comparisons(accounts, years, cash),
            by_regime=performance.by_regime(accounts, years, labels, regimes),
            quality=forecasts,
            refits=walk.refits,
            notes=walk.notes + ruined,
            findings=walk.findings,
        )
        runs.append(run)
    return runs


def _in_each_step(amounts: Floats, ticks: Ticks, walk: Walk) -> Floats:
    """The sum of the rows' amounts in each step under test."""
    times = (stamped_at_ends(ticks) if walk.tracks[0].prepared.stepper.bar else ticks).times
    rows = times.searchsorted(walk.column("times")[walk.start :], "right")
    return np.diff(np.append(0.0, amounts.cumsum())[rows])


def _walk(ticks: Ticks, model: Model | None, variant: Variant) -> Walk:
    """`walk_forward`, but a series too short for the default first window gives half of its returns to one."""
    schedule, fitting, tracking = variant.replay
    try:
        return walk_forward(ticks, model, schedule, fitting, tracking)
    except TooShort as error:
        if model or schedule.train is not None:
            raise
        held, fewest = error.returns, FitPolicy(fitting, tracking).fewest_returns
    if held < fewest + 2:
        raise DataError(
            f"with {held:,} returns this series is too short: a fit needs {fewest:,}, and a test more"
        )
    window = max(held // 2, fewest)
    walk = walk_forward(ticks, model, replace(schedule, train=window), fitting, tracking)
    note = f"the series has only {held:,} returns, so the first window is cut to {window:,}; --train sets it"
    return replace(walk, notes=[note, *walk.notes])


def _posteriors(walk: Walk, regimes: tuple[str, ...]) -> tuple[pd.DataFrame, Floats]:
    """The tracker's output under test, and each regime's probability. Columns go by name across refits."""

    def column(name: str) -> Any:
        return walk.column(name)[walk.start :]

    def by_name(values: Floats, own: Sequence[str], names: Sequence[str]) -> Floats:
        spread = np.zeros((len(values), len(names)))
        spread[:, [names.index(name) for name in own]] = values
        return spread

    tested = list(walk.under_test())
    states = list(dict.fromkeys(name for track, _ in tested for name in track.model.states))
    probabilities = np.vstack([by_name(t.probabilities[rows], t.model.states, states) for t, rows in tested])
    labels = [
        np.array([regimes.index(name) for name in t.regime_names])[t.regime[rows]] for t, rows in tested
    ]
    ids = pd.Categorical([track.model.id for track, _ in tested]).repeat([len(part) for part in labels])
    columns = {
        "time": pd.to_datetime(column("times"), unit="ns", utc=True) if walk.timed else column("times"),
        "price": column("prices"),
        "log_return": column("z"),
        **{f"p_{name}": values for name, values in zip(states, probabilities.T, strict=True)},
        "drift": column("drift"),
        "volatility": column("volatility"),
        "regime": pd.Categorical.from_codes(np.concatenate(labels), regimes),
        "log_density": column("log_density"),
        "model": ids,
    }
    return pd.DataFrame(columns), np.vstack(
        [by_name(t.chances[rows], t.regime_names, regimes) for t, rows in tested]
    )


def _steps(
    posteriors: pd.DataFrame, accounts: Mapping[str, accounting.Account], last_columns: Mapping[str, Any]
) -> pd.DataFrame:
    first = next(iter(accounts.values()))
    columns = {"position": first.position, "equity": first.equity}
    for name, account in accounts.items():
        columns |= {f"position_{name}": account.position, f"equity_{name}": account.equity}
    return pd.concat([posteriors, pd.DataFrame({**columns, **last_columns}, copy=False)], axis=1)
