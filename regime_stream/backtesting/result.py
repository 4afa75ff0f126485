"""A finished backtest: its tables, and the three files that it is saved as."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import cached_property
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec
import numpy as np
import pandas as pd

from regime_connectors.encoding import format_time
from regime_stream.backtesting.run import Run
from regime_stream.backtesting.settings import Variant
from regime_stream.errors import DataError, ModelError
from regime_stream.output import writing

FORMAT = 1
FILES = ("report.html", "steps.csv", "summary.json")


class Failure(NamedTuple):
    """A symbol and variant that gave no result."""

    symbol: str
    variant: str
    error: Exception

    @property
    def cause(self) -> str:
        expected = isinstance(self.error, DataError | ModelError)
        text = str(self.error).removeprefix(f"{self.symbol}: ")
        return text if expected else f"{type(self.error).__name__}: {text}"

    def __str__(self) -> str:
        return f"{self.symbol}{f' ({self.variant})' if self.variant else ''}: {self.cause}"


class Backtest:
    """What `backtest` found. Each table has a `symbol` column and, in a sweep, a `variant` column."""

    def __init__(
        self,
        runs: list[Run],
        failures: list[Failure],
        variants: list[Variant],
        strategies: list[str],
        notes: list[str],
        fitted: bool,
    ) -> None:
        self._runs, self._failures, self._variants = runs, failures, variants
        self._strategies, self._notes, self._fitted = strategies, notes, fitted

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each return under test. `position` is held from that time on, by the first strategy."""
        frames = [run.steps.assign(**self._keys(run.symbol, run.variant)) for run in self._runs]
        return pd.concat(frames, ignore_index=True)[self._step_columns]

    @property
    def performance(self) -> pd.DataFrame:
        """Growth, volatility, Sharpe ratio, drawdown, turnover and time invested, for strategies and baselines."""
        return self._table(lambda run: run.performance)

    @property
    def comparisons(self) -> pd.DataFrame:
        """Each strategy's Sharpe ratio less each baseline's, with a 95% interval and a verdict."""
        return self._table(lambda run: run.comparisons)

    @property
    def by_regime(self) -> pd.DataFrame:
        """Returns a year, by the regime known when each step began."""
        return self._table(lambda run: run.by_regime)

    @property
    def quality(self) -> pd.DataFrame:
        """The filter's log score against three rivals, its value-at-risk breaches, and its switches a year."""
        return self._table(lambda run: [run.quality])

    @property
    def refits(self) -> pd.DataFrame:
        """Each fitted `Model`, with the time of the last return that it saw."""

        def rows(run: Run) -> list[dict[str, Any]]:
            return [
                {"time": pd.Timestamp(fit.time, tz="UTC") if run.timed else fit.time, "model": fit.model}
                for fit in run.refits
            ]

        return self._table(rows).reindex(columns=[*self._keys("", ""), "time", "model"])

    @property
    def failures(self) -> pd.DataFrame:
        """The symbols and variants that gave no result, each with its cause."""
        rows = [
            self._keys(failed.symbol, failed.variant) | {"cause": failed.cause} for failed in self._failures
        ]
        return pd.DataFrame(rows, columns=[*self._keys("", ""), "cause"])

    @property
    def notes(self) -> list[str]:
        """What was chosen from the data, and every warning."""
        symbols_of: dict[str, dict[str, None]] = {}
        for run in self._runs:
            for note in run.notes:
                symbols_of.setdefault(note, {})[run.symbol] = None
        return [
            *self._general_notes,
            *(f"{', '.join(symbols)}: {note}" for note, symbols in symbols_of.items()),
            *(f"failed: {failed}" for failed in self._failures),
        ]

    def summary(self) -> dict[str, Any]:
        """The content of summary.json. A number that can't be had is None."""
        settings, swept = self._variants[0].to_dict(), self._variants[0].swept
        content = {
            "format": FORMAT,
            "walk_forward": self._fitted,
            "strategies": self._strategies,
            "settings": {name: value for name, value in settings.items() if name not in swept},
            "variants": [variant.swept for variant in self._variants],
            "notes": self._general_notes,
            "runs": [_summary_of(run) for run in self._runs],
            "failures": [
                {"symbol": f.symbol, "variant": f.variant, "cause": f.cause} for f in self._failures
            ],
        }
        return json.loads(msgspec.json.encode(content, enc_hook=_plain))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write report.html, steps.csv and summary.json. Earlier ones stay until all three are complete."""
        from regime_stream.backtesting.report.page import render

        Path(folder).mkdir(parents=True, exist_ok=True)
        summary = self.summary()
        with ExitStack() as stack:
            report, steps, summary_file = (
                stack.enter_context(writing.replacing(Path(folder, n))) for n in FILES
            )
            report.write(render(summary, self._runs).encode(errors="backslashreplace"))
            self._write_steps(steps)
            summary_file.write(json.dumps(summary, indent=1).encode() + b"\n")

    def __repr__(self) -> str:
        from regime_stream.backtesting.report.terminal import as_text

        return as_text(self.summary())

    @property
    def _general_notes(self) -> list[str]:
        if len(self._runs) == 1:
            return self._notes
        tried = len(self._runs) * len(self._strategies)
        luck = (
            f"{tried:,} combinations of symbol, variant and strategy were tried. With no edge at all, one in 40 "
            "would still come out ahead of a baseline, and the best of them owes part of its lead to luck."
        )
        periods = {(run.symbol, run.period["first_time"]) for run in self._runs}
        if len(periods) == len(dict(periods)):
            return [*self._notes, luck]
        unlike = (
            "The variants' tests start at different times, so compare each with its own baselines and not with "
            "the others. A date as --train gives them one start."
        )
        return [*self._notes, luck, unlike]

    def _keys(self, symbol: str, variant: str) -> dict[str, str]:
        return {"symbol": symbol} | ({"variant": variant} if self._variants[0].swept else {})

    def _table(self, rows_of: Callable[[Run], Iterable[dict[str, Any]]]) -> pd.DataFrame:
        return pd.DataFrame(
            [self._keys(run.symbol, run.variant) | row for run in self._runs for row in rows_of(run)]
        )

    @property
    def _step_columns(self) -> list[str]:
        """Those of every run. The states' probabilities stand together, and those of groups of states last."""
        names = [list(run.steps) for run in self._runs]
        states = dict.fromkeys(n for own in names for n in own[: own.index("drift")] if n.startswith("p_"))
        time, price, log_return, *rest = dict.fromkeys(n for own in names for n in own if n not in states)
        return [time, *self._keys("", ""), price, log_return, *states, *rest]

    def _write_steps(self, file: BinaryIO) -> None:
        names = self._step_columns
        file.write(writing.header_line(names))
        unit = writing.time_unit(run.times for run in self._runs if run.timed)
        for run in self._runs:
            keys, times = self._keys(run.symbol, run.variant), run.times
            for start in range(0, len(times), writing.BLOCK):
                rows = slice(start, start + writing.BLOCK)
                stamps = writing.time_cells(times[rows], unit if run.timed else None)
                block = run.steps.iloc[rows].reindex(columns=names[1 + len(keys) :])
                file.write(writing.lines(stamps, *map(writing.same_cells, keys.values()), *_cells(block)))


def _cells(block: pd.DataFrame) -> Iterable[list[bytes]]:
    """Adjacent columns of numbers go together, which is several times quicker."""
    for kind, names in groupby(block, lambda name: block[name].dtype.kind):
        if kind == "i":
            yield from (block[name].to_numpy().astype("S").tolist() for name in names)
        elif kind == "O":
            yield from (
                writing.name_cells(block[n].cat.categories, block[n].cat.codes.to_numpy()) for n in names
            )
        else:
            yield writing.number_cells(block[list(names)].to_numpy())


def _summary_of(run: Run) -> dict[str, Any]:
    refits = [
        {
            "time": format_time(fit.time) if run.timed else fit.time,
            "id": fit.model.id,
            "model": fit.model.to_dict(),
        }
        for fit in run.refits
    ]
    tables = {
        name: getattr(run, name) for name in ("performance", "comparisons", "by_regime", "quality", "notes")
    }
    return {"symbol": run.symbol, "variant": run.variant, **run.period, **tables, "refits": refits}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return dict(value) if hasattr(value, "keys") else str(value)
