"""A fitted model's estimates as text."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.model import Model

_DAYS_A_YEAR = {"calendar": 365.25, "weekdays": 261.0}


def describe(
    model: Model, observations: int, errors: Mapping[str, Floats], shared: Mapping[str, tuple[float, float]]
) -> list[str]:
    lines = [_title(model, observations), ""]
    measured = "durations" in (model.fit or {})
    # An automatic model's many states and its parameters would only bury its regimes.
    if not model.stepwise:
        lines += [*_aligned(_state_rows(model, errors)), ""]
    if measured or model.regimes != model.states:
        lines += [*_aligned(_label_rows(model) if measured else _regime_rows(model)), ""]
    unit = "a year" if _in_years(model) else "per unit of time"
    lines.append(f"Drift (of the log price) and volatility are {unit}, ± one standard error.")
    if model.jumps:
        lines[-1] += " Both include jumps."
    if measured:
        lines.append("The regimes' figures are those of the label that the filter gives these returns.")
    if shared and not model.stepwise:
        rows = [[name, _with_error(*estimate)] for name, estimate in shared.items()]
        lines += ["", *_aligned([["parameter", "estimate"], *rows]), ""]
    return lines


def _in_years(model: Model) -> bool:
    return (model.fit or {}).get("time_unit") == "year"


def _title(model: Model, observations: int) -> str:
    record, count = model.fit or {}, len(model.states)
    options = record.get("options", {})
    kind = f"A ladder of {count} rungs" if options.get("ladder") else f"{count} state{'s' * (count > 1)}"
    kind += " with jumps" * bool(options.get("jumps")) + " (discrete)" * (options.get("method") == "discrete")
    if model.stepwise:
        kind = f"An automatic model of {count} states"
    ends = [record[key].removesuffix("T00:00:00Z") for key in ("first_time", "last_time") if key in record]
    period = f" from {' to '.join(ends)}" if ends else ""
    return f"{kind}, fitted to {observations:,} returns{period}"


def _state_rows(model: Model, errors: Mapping[str, Floats]) -> list[list[str]]:
    percent = _in_years(model)
    growth_errors = errors["growth_rate"] * model.year["drift"]
    volatility_errors = errors["volatility"] * model.year["variance"] ** 0.5
    grouped = model.regimes != model.states
    rows = [["state", *["regime"] * grouped, "drift", "volatility", "typical duration", "share of time"]]
    for i, name in enumerate(model.states):
        rows.append(
            [
                name,
                *[model.regimes[i]] * grouped,
                _with_error(model.growth_rates[i], growth_errors[i], percent),
                _with_error(model.variance_rates[i] ** 0.5, volatility_errors[i], percent),
                _duration(model, -model.generator[i, i]),
                f"{model.stationary[i]:.1%}",
            ]
        )
    return rows


def _regime_rows(model: Model) -> list[list[str]]:
    """What the chain implies, for a fit whose labels weren't measured."""
    rows = [["regime", "volatility", "typical duration", "share of time"]]
    for name in dict.fromkeys(model.regimes):
        inside = np.array(model.regimes) == name
        shares = model.stationary * inside
        if share := shares.sum():
            volatility = _number(math.sqrt(shares @ model.variance_rates / share), _in_years(model))
            duration = _duration(model, shares @ model.generator @ ~inside / share)
            rows.append([name, volatility, duration, f"{share:.1%}"])
    return rows


def _label_rows(model: Model) -> list[list[str]]:
    record, errors = model.fit or {}, model.growth_errors if model.stepwise else None
    rows = [["regime", *["drift"] * (errors is not None), "volatility", "mean spell", "share of rows"]]
    for name in dict.fromkeys(model.regimes):
        volatility, years = record["volatilities"].get(name), record["durations"].get(name)
        cells = [_number(volatility, True) if volatility else "-", _spell(model, years) if years else "-"]
        if errors is not None:
            shares = model.stationary * (np.array(model.regimes) == name)
            shares /= shares.sum()
            error = float(np.linalg.norm(errors @ shares))
            cells.insert(0, _with_error(shares @ model.growth_rates, error, True))
        rows.append([name, *cells, f"{record['shares'].get(name, 0):.1%}"])
    return rows


def _number(value: float, percent: bool) -> str:
    if not percent:
        return f"{value:.4g}"
    return f"{value:,.1%}" if abs(value) >= 5e-4 else f"{100 * value:.2g}%"


def _with_error(value: float, error: float, percent: bool = False) -> str:
    shown = _number(value, percent)
    if math.isnan(error) or error == 0:
        return f"{shown} ({'fixed' if error == 0 else 'on bound'})"
    if percent:
        return f"{shown} ± {100 * error:{',.1f' if error >= 1e-3 else '.1g'}}%"
    return f"{shown} ± {error:.2g}"


def _duration(model: Model, leaving_rate: float) -> str:
    if leaving_rate <= 0:
        return "for ever"
    if not _in_years(model):
        return f"{1 / leaving_rate:.4g}"
    if model.steps_per_year:
        return _rounded(model.steps_per_year / leaving_rate, "rows")
    days = _DAYS_A_YEAR[model.clock] / (leaving_rate * model.year["time"])
    return _span(model, days, "weekdays" if model.clock == "weekdays" else "days")


def _spell(model: Model, years: float) -> str:
    """By the calendar, closures included."""
    if model.steps_per_year and "first_time" not in (model.fit or {}):
        return _rounded(model.steps_per_year * years, "rows")
    return _span(model, years * _DAYS_A_YEAR["calendar"], "days")


def _span(model: Model, days: float, day_name: str) -> str:
    units = ((1, day_name), (24, "hours"), (1440, "minutes"))
    # Hours would mislead where rows are days, of which a market may be open only a part.
    length = max(days, 2 * _DAYS_A_YEAR["calendar"] * (model.step or 0.0) + 1e-9)
    factor, name = next(
        ((factor, name) for factor, name in units if length * factor >= 2), (86_400, "seconds")
    )
    return _rounded(days * factor, name)


def _rounded(count: float, unit: str) -> str:
    return f"{count:,.0f} {unit}" if count >= 10 else f"{count:.2g} {unit}"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
