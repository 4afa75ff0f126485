"""`--auto --strategy risk-off` beside buy-and-hold and the statistical jump model of `jumpmodels`.

    python -m benchmarks.strategies [FILE...]

The data are the S&P 500 and the Nasdaq of `arch`, or daily files of your own. The first table has every default.
In the second, both models are first fitted on 2,000 returns, and refitted yearly on the last 3,000. All go through
the same accounts, at 10 bp and a day's delay, with no dividends and no interest.

The jump model has two states, and is in cash in the one with the lower return. Its features are those of Shu, Yu
and Mulvey (2024): the downside deviation with a half-life of 10 days, and Sortino ratios with 20 and 60. Its jump
penalty is held at 50, where they choose it by cross-validation.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500
from jumpmodels.jump import JumpModel
from jumpmodels.preprocess import DataClipperStd, StandardScalerPD

from benchmarks.measure import print_table, verdict
from regime_stream import backtest, read_prices
from regime_stream.backtesting import bootstrap

TRAIN, WINDOW, PENALTY = 2000, 3000, 50.0
MOST_TURNOVER, MOST_DRAWDOWN = 2.0, 0.8


def jump_positions(closes: pd.Series, fits: list[pd.Timestamp]) -> pd.Series:
    """From the first fit on. A fit sees the returns up to its time, and a position those up to its own."""
    returns = closes.pct_change().dropna()
    downside = {days: returns.clip(upper=0).pow(2).ewm(halflife=days).mean() ** 0.5 for days in (10, 20, 60)}
    sortinos = {f"sortino_{days}": returns.ewm(halflife=days).mean() / downside[days] for days in (20, 60)}
    features, parts = pd.DataFrame({"downside": downside[10], **sortinos}).iloc[60:], []
    for time, following in zip(fits, [*fits[1:], returns.index[-1]], strict=True):
        past, clipper, scaler = features[:time].tail(WINDOW), DataClipperStd(), StandardScalerPD()
        model = JumpModel(2, PENALTY).fit(
            scaler.fit_transform(clipper.fit_transform(past)), returns[past.index]
        )
        states = model.predict_online(
            scaler.transform(clipper.transform(features[past.index[0] : following]))
        )
        parts.append(states[time:] == 0)
    held = pd.concat(parts)
    return held[~held.index.duplicated()].astype(float)


def lead(steps: pd.DataFrame, own: str, other: str) -> str:
    """One Sharpe ratio less another, with its 95% interval."""
    returns = steps[[f"equity_{own}", f"equity_{other}"]].pct_change().to_numpy()[1:]
    moments = np.hstack([returns, returns**2])
    steps_a_year = len(returns) / ((steps.time.iloc[-1] - steps.time.iloc[0]).days / 365.25)

    def difference(means: Any) -> Any:
        sharpes = means[..., :2] / np.sqrt(means[..., 2:] - means[..., :2] ** 2) * steps_a_year**0.5
        return sharpes[..., 0] - sharpes[..., 1]

    found = bootstrap.judge(difference(moments.mean(axis=0)), difference(bootstrap.resampled_means(moments)))
    return "{difference:+.2f} ({low:+.2f} to {high:+.2f})".format(**found)


def years_of(steps: pd.DataFrame) -> str:
    return f"{steps.time.iloc[0].year}–{steps.time.iloc[-1].year}"


def against_holding(name: str, bars: pd.DataFrame) -> list[str]:
    result = backtest(bars, auto=True, strategy="risk-off")
    own, held = result.performance.iloc[0], result.performance.iloc[1]
    share = own.max_drawdown / held.max_drawdown
    return [
        f"{name}, {years_of(result.steps)}",
        f"{own.sharpe:.2f}",
        lead(result.steps, "risk-off", "buy-and-hold"),
        f"{share:.2f}",
        f"{own.turnover:.1f}",
        verdict(own.turnover <= MOST_TURNOVER and share <= MOST_DRAWDOWN),
    ]


def against_jumps(name: str, bars: pd.DataFrame) -> list[str]:
    settings: dict[str, Any] = {"auto": True, "train": TRAIN, "window": WINDOW}
    fits = backtest(bars, strategy="risk-off", **settings).refits.time.tolist()
    held = jump_positions(bars.set_index("time").price, fits)
    strategies = {"risk-off": "risk-off", "jumps": lambda state: held[pd.Timestamp(state.time)]}
    result = backtest(bars, strategy=strategies, **settings)
    rows = result.performance.iloc[:3].itertuples()
    return [
        f"{name}, {years_of(result.steps)}",
        *(f"{row.sharpe:.2f}; {-row.max_drawdown:.0%}; {row.turnover:.1f}" for row in rows),
        lead(result.steps, "risk-off", "jumps"),
    ]


def main() -> None:
    given = {file: file for file in sys.argv[1:]} or {"S&P 500": sp500.load(), "Nasdaq": nasdaq.load()}
    markets = {name: read_prices(source) for name, source in given.items()}
    with warnings.catch_warnings(action="ignore"):
        print_table(
            "risk-off against buy-and-hold",
            [
                "market",
                "Sharpe",
                "less buy-and-hold's",
                "share of its drawdown",
                "turnover",
                "0.8 and 2 at most",
            ],
            [against_holding(name, bars) for name, bars in markets.items()],
        )
        print_table(
            "Sharpe ratio; drawdown; turnover",
            ["market", "risk-off", "jumpmodels", "buy-and-hold", "risk-off's Sharpe less jumpmodels'"],
            [against_jumps(name, bars) for name, bars in markets.items()],
        )


if __name__ == "__main__":
    main()
