"""The options of every command that fits a model, and fitting many symbols behind a progress bar."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

from regime_stream.cli.console import notice
from regime_stream.cli.progress import Progress
from regime_stream.errors import DataError, ModelError
from regime_stream.executors import Workers, run_all
from regime_stream.fitting.options import MAX_STARTS, FitOptions

if TYPE_CHECKING:
    from regime_connectors.records import Ticks
    from regime_stream.model import Model
    from regime_stream.tracking.policy import FitPolicy, Fitted

Command = Callable[..., Any]

# A process takes a second or two to start, which is the time of so many observations in a plain fit.
_WORTH_PROCESSES = 200_000
_COST_OF_RICHER_MODELS = 30


def _states(context: click.Context, parameter: click.Parameter, text: str | None) -> int | str | None:
    if text is None or text == "auto":
        return text
    try:
        return int(text)
    except ValueError:
        raise click.BadParameter(f"expected a whole number or auto, got {text!r}") from None


def _fixed(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    fixed = {}
    for text in texts:
        name, _, value = text.partition("=")
        try:
            fixed[name.strip()] = number = float(value)
            if math.isnan(number):
                raise ValueError
        except ValueError:
            raise click.BadParameter(f"expected NAME=NUMBER, such as drift=0, got {text!r}") from None
    return fixed


_OPTIONS = (
    click.option("--auto", is_flag=True, help="The best model that the data can support."),
    click.option(
        "--states",
        callback=_states,
        metavar="N",
        help="How many states, or auto to choose by BIC. [default: 2, or 11 for a ladder]",
    ),
    click.option("--ladder", is_flag=True, help="Many rungs of volatility from four parameters."),
    click.option("--jumps", is_flag=True, help="Add jumps within a state, and price moves at a switch."),
    click.option("--shared-sigma", is_flag=True, help="One volatility for all states."),
    click.option(
        "--fix",
        "fixed",
        multiple=True,
        callback=_fixed,
        metavar="NAME=NUMBER",
        help="Hold a parameter, in years: drift=0, 'sigma[1]=0.3', 'generator[0][2]=0'. Repeatable.",
    ),
    click.option("--starts", type=click.IntRange(1, MAX_STARTS), metavar="N", help="Starting points to try."),
    click.option(
        "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For what is drawn at random."
    ),
)
_NAMES = ("auto", "states", "ladder", "jumps", "shared_sigma", "fixed", "starts", "seed")


def fitting_options(command: Command) -> Command:
    """Adds the choice of model and search. They reach the command as `fitting: FitOptions`."""

    @functools.wraps(command)
    def with_fitting(*arguments: Any, **others: Any) -> Any:
        chosen = {name: others.pop(name) for name in _NAMES}
        return command(*arguments, fitting=FitOptions(**chosen), **others)

    for option in reversed(_OPTIONS):
        with_fitting = option(with_fitting)
    return with_fitting


def fit_all(
    series: Mapping[str, Ticks],
    policy: FitPolicy,
    workers: Workers | None = None,
    starts_from: Mapping[str, Model | None] | None = None,
    until: str | None = None,
) -> dict[str, Fitted | DataError]:
    """Each symbol's fit, or why it has none. `starts_from` holds earlier models."""
    from regime_stream.timing.dates import last_time_of
    from regime_stream.tracking.policy import Fitted

    workers, fitting = workers or Workers(), policy.fitting
    richer = fitting.auto or fitting.ladder or fitting.jumps or fitting.states not in (None, 1, 2)
    work = sum(len(ticks.times) + 2000 for ticks in series.values()) * (
        _COST_OF_RICHER_MODELS if richer else 1
    )
    if workers == Workers() and work < _WORTH_PROCESSES:
        workers = Workers(1)
    tasks = {
        symbol: (ticks, (starts_from or {}).get(symbol), last_time_of(ticks, until) if until else None)
        for symbol, ticks in series.items()
    }
    outcomes: dict[str, Fitted | DataError] = {}
    with workers.open(len(tasks)) as executor, Progress("Fitting", len(tasks)) as shown:
        for symbol, outcome in run_all(executor, policy.fit, tasks):
            if isinstance(outcome, ModelError) and len(tasks) > 1 and starts_from:
                outcome = DataError(str(outcome))
            if isinstance(outcome, Exception) and not isinstance(outcome, DataError):
                raise outcome
            outcomes[symbol] = outcome
            shown.done += 1
    if any(isinstance(outcome, Fitted) for outcome in outcomes.values()) and not starts_from:
        point_to_auto(fitting)
    return {symbol: outcomes[symbol] for symbol in series}


def point_to_auto(fitting: FitOptions) -> None:
    """For a user who has left the choice of model to us."""
    if fitting == FitOptions():
        notice(
            "This is the simple two-state model. Add --auto for steadier regimes and better forecasts of risk."
        )
