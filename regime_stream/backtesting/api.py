"""The library's `backtest`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import Any

from regime_connectors.files import ReadOptions
from regime_connectors.records import Ticks
from regime_stream.backtesting.inputs import series_of
from regime_stream.backtesting.result import Backtest, Failure
from regime_stream.backtesting.run import Run, run_symbol
from regime_stream.backtesting.settings import Variant, variants_of
from regime_stream.backtesting.strategies import Choice, named
from regime_stream.errors import DataError, ModelError
from regime_stream.executors import run_all
from regime_stream.flags import group_of
from regime_stream.model import Model
from regime_stream.screening.arrays import warn
from regime_stream.tracking.baskets.whole import BasketPlan, warnings_in
from regime_stream.tracking.model_files import ModelFiles


def backtest(
    data: Any,
    model: Model | str | PathLike[str] | None = None,
    *,
    strategy: Choice = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], object] | None = None,
    **settings: Any,
) -> Backtest:
    """Replay prices through the live tracker, and trade on what it said at the time.

    Args:
        data: a path, a Series, or a pandas, polars or Arrow table, read by the same rules as a file.
        model: a `Model`, or a model file or folder, to use as it is. Without one, models are fitted and refitted
            on the past alone.
        strategy: "step-aside", "target-volatility", "drift", "risk-off", or a function from a state to a position;
            or a list or dict of them. A state has the fields of the state message. By default, the first three.
        sweep: for some settings, the values to try. Every combination is run and reported.
        executor: spreads symbols and variants over its workers. Without one they run in this process.
        progress: called with the number of jobs done and their total.
        settings: the command's flags with underscores, such as `refit="6mo"`, `states=3` or `cost_bps=5`.

    A symbol that fails is listed in the result's `failures`. If none succeeds, the error is raised.
    """
    reading = ReadOptions(
        **{name: settings.pop(name) for name in group_of([ReadOptions]) if name in settings}
    )
    variants, strategies = variants_of(settings, sweep or {}, fitted=model is None), named(strategy)
    source = model if model is None or isinstance(model, Model) else ModelFiles(model)
    notes: list[str] = []
    if "basket" in (sweep or {}):
        raise DataError("a basket is a symbol, so it can't be swept; give each one a name of its own")
    baskets, groups = BasketPlan(reading, variants[0].tracking), sharing_a_replay(variants)
    series, read = series_of(data, baskets.reading, notes), len(notes)
    series = baskets.added_to(series, notes.append)
    warn(warnings_in(notes[read:]))
    outcomes: dict[tuple[str, int], list[Run] | Exception] = {}
    tasks: dict[tuple[str, int], tuple[Any, ...]] = {}
    for symbol, ticks in series.items():
        try:
            own = _model_for(ticks, source)
        except (DataError, ModelError) as error:
            outcomes |= {(symbol, place): error for place in range(len(groups))}
        else:
            traded = baskets.made[symbol].traded if symbol in baskets.made else None
            for place, group in enumerate(groups):
                tasks[symbol, place] = ticks, own, group, strategies, traded
    for done, (key, outcome) in enumerate(run_all(executor, run_symbol, tasks), 1):
        outcomes[key] = outcome
        if progress:
            progress(done, len(tasks))
    runs, failures = _in_order(outcomes, list(series), groups, variants)
    if not runs:
        raise _worst(failures)
    warn(dict.fromkeys(f"{run.symbol}: {line}" for run in runs for line in run.findings))
    return Backtest(runs, failures, variants, list(strategies), notes, fitted=model is None)


def sharing_a_replay(variants: list[Variant]) -> list[list[Variant]]:
    groups: dict[str, list[Variant]] = {}
    for variant in variants:
        groups.setdefault(repr(variant.replay), []).append(variant)
    return list(groups.values())


def _model_for(ticks: Ticks, source: Model | ModelFiles | None) -> Model | None:
    return source.require(ticks.symbol) if isinstance(source, ModelFiles) else source


def _in_order(
    outcomes: Mapping[tuple[str, int], list[Run] | Exception],
    symbols: list[str],
    groups: list[list[Variant]],
    variants: list[Variant],
) -> tuple[list[Run], list[Failure]]:
    """By symbol and then by variant, whichever worker finished first."""
    places = {variant.name: (g, v) for g, group in enumerate(groups) for v, variant in enumerate(group)}
    runs, failures = [], []
    for symbol in symbols:
        for variant in variants:
            group, place = places[variant.name]
            outcome = outcomes[symbol, group]
            if isinstance(outcome, Exception):
                failures.append(Failure(symbol, variant.name, outcome))
            else:
                runs.append(outcome[place])
    return runs, failures


def _worst(failures: list[Failure]) -> Exception:
    """A fault in a user's function or in ours keeps its traceback. Bad input is listed."""
    for failure in failures:
        if not isinstance(failure.error, DataError | ModelError):
            return failure.error
    shown = list(map(str, failures[:10])) + ([f"and {len(failures) - 10} more"] if len(failures) > 10 else [])
    return DataError("\n".join(shown))
