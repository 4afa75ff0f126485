"""Turn what a user gave into read-only arrays, or refuse it with the field named."""

import json
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from regime_stream.durations import parse_duration
from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError, ModelError

MAX_STATES, MAX_STEPWISE_STATES = 32, 40
MAX_NAME_LENGTH = 64
LARGEST_NUMBER = 1e30
CLOCKS = ("calendar", "weekdays", "steps")
STEPWISE_KEYS = ("slow_rungs", "large_share", "large_ratio")
RANGE_KEYS = ("offset", "slope", "width")
YEAR_KEYS = ("time", "drift", "variance")
JUMP_KEYS = ("rate", "mean", "sigma", "at_switch")

# Sums of typed decimals are off by rounding; anything larger is a mistake.
_SUM_TOLERANCE = 1e-6


def frozen(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def numbers(field: str, value: Any) -> Floats:
    try:
        array = np.array(value)
    except ValueError:
        raise ModelError(f"{field}: its rows differ in length") from None
    if array.dtype.kind not in "iuf":
        raise ModelError(f"{field}: expected numbers, got {value!r:.80}")
    array = np.array(array, dtype=np.float64, order="C") + 0.0
    refuse_where(field, array, ~np.isfinite(array), "must be a finite number")
    refuse_where(field, array, np.abs(array) > LARGEST_NUMBER, f"must be at most {LARGEST_NUMBER:g} in size")
    return np.asarray(array)


def refuse_where(field: str, array: Floats, wrong: Any, rule: str) -> None:
    if np.any(wrong):
        index = np.unravel_index(np.argmax(wrong), np.shape(array))
        place = "".join(f"[{i}]" for i in index)
        raise ModelError(f"{field}{place}: {rule}, got {array[index]:g}")


def square_matrix(field: str, value: Any, most: int = MAX_STATES) -> Floats:
    matrix = numbers(field, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ModelError(
            f"{field}: expected a square matrix with a row for each state, got shape {matrix.shape}"
        )
    if len(matrix) > most:
        raise ModelError(f"{field}: {len(matrix)} states, and the limit is {most}")
    return matrix


def with_exact_diagonal(rates: Floats) -> Floats:
    off_diagonal = rates - np.diag(np.diag(rates))
    return off_diagonal - np.diag(off_diagonal.sum(axis=1))


def generator(value: Any, is_stepwise: bool) -> Floats:
    rates = square_matrix("generator", value, MAX_STEPWISE_STATES if is_stepwise else MAX_STATES)
    sums = rates.sum(axis=1)
    if np.allclose(sums, 1, atol=1e-3) and (rates >= 0).all():
        raise ModelError(
            "generator: its rows sum to one, so this looks like a transition matrix. A generator holds rates "
            "and its rows sum to zero; Model.from_transition_matrix(matrix, dt, drift, sigma) converts one"
        )
    refuse_where(
        "generator", rates, (rates < 0) & ~np.eye(len(rates), dtype=bool), "a rate can't be negative"
    )
    refuse_where(
        "generator", sums, np.abs(sums) > _SUM_TOLERANCE * np.abs(rates).max(axis=1), "must sum to zero"
    )
    return frozen(with_exact_diagonal(rates))


def per_state(field: str, value: Any, count: int, *, shared: bool = False) -> Floats:
    """One number for each state or, if `shared`, one for them all."""
    array = numbers(field, value)
    if array.ndim == 0 and (shared or count == 1):
        array = np.full(count, array)
    if array.shape != (count,):
        choice = "one number, or " if shared else ""
        raise ModelError(
            f"{field}: expected {choice}{count} numbers, one for each state, got shape {array.shape}"
        )
    return frozen(array)


def sigma(value: Any, count: int) -> Floats:
    given = numbers("sigma", value)
    refuse_where("sigma", given, given <= 0, "must be above zero")
    refuse_where("sigma", given, given < 1 / LARGEST_NUMBER, f"must be at least {1 / LARGEST_NUMBER:g}")
    return per_state("sigma", given, count, shared=True)


def distribution(field: str, value: Any, count: int) -> Floats:
    weights = per_state(field, value, count)
    refuse_where(field, weights, weights < 0, "a probability can't be negative")
    error = abs(weights.sum() - 1)
    if error > _SUM_TOLERANCE:
        raise ModelError(f"{field}: probabilities must sum to one, got {weights.sum():.9g}")
    # Dividing again would move the last digit at each save and load.
    return weights if error < 1e-14 else frozen(weights / weights.sum())


def names(field: str, value: Any, count: int, *, distinct: bool) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray) or len(value) != count:
        raise ModelError(f"{field}: expected a list of {count} names, one for each state, got {value!r:.80}")
    for i, name in enumerate(value):
        text(f"{field}[{i}]", name)
        if distinct and name in value[:i]:
            raise ModelError(f"{field}[{i}]: {name!r} is used twice")
    return tuple(map(str, value))


def known_keys(place: str, given: Iterable[Any], allowed: Sequence[str]) -> None:
    for key in given:
        if key not in allowed:
            close = get_close_matches(str(key).lower(), allowed, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(allowed)}"
            raise ModelError(f"{place}unknown key {key!r:.80}; {hint}")


def _require_object(field: str, value: Any, keys: Sequence[str]) -> None:
    if not isinstance(value, Mapping):
        raise ModelError(f"{field}: expected an object with the keys {', '.join(keys)}, got {value!r:.80}")
    known_keys(f"{field}: ", value, keys)


def jumps(value: Any, count: int) -> dict[str, Floats]:
    """All four jump arrays, zero where not given."""
    _require_object("jumps", value, JUMP_KEYS)
    if ("rate" in value) != ("mean" in value or "sigma" in value):
        raise ModelError("jumps: a jump within a state needs both a rate and a size (mean, sigma or both)")
    terms = {key: per_state(f"jumps.{key}", value.get(key, 0), count, shared=True) for key in JUMP_KEYS[:3]}
    for key in ("rate", "sigma"):
        refuse_where(f"jumps.{key}", terms[key], terms[key] < 0, "can't be negative")
    moves = square_matrix(
        "jumps.at_switch", value.get("at_switch", np.zeros((count, count))), MAX_STEPWISE_STATES
    )
    if len(moves) != count:
        raise ModelError(f"jumps.at_switch: expected {count} rows like the generator, got {len(moves)}")
    refuse_where(
        "jumps.at_switch", moves, np.eye(count) * moves != 0, "must be zero, since staying is no switch"
    )
    return terms | {"at_switch": frozen(moves)}


def positive(field: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ModelError(f"{field}: expected a number above zero, got {value!r:.80}")
    return float(value)


def _between(field: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ModelError(f"{field}: expected a number from {low:g} to {high:g}, got {value!r:.80}")
    return float(value)


def stepwise(value: Any, dynamics: Dynamics) -> dict[str, Any]:
    """All three keys, once the chain is known to be a slow and a fast one that move independently."""
    _require_object("stepwise", value, STEPWISE_KEYS)
    count = len(dynamics.drift)
    slow = _between("stepwise.slow_rungs", value.get("slow_rungs", 1), 1, count)
    if slow % 1 or count % slow:
        raise ModelError(f"stepwise.slow_rungs: must divide the {count} states, got {slow:g}")
    slow, fast, rates = int(slow), count // int(slow), dynamics.switch_rates
    apart = np.kron(rates[::fast, ::fast], np.eye(fast)) + np.kron(np.eye(slow), rates[:fast, :fast])
    rule = "in a stepwise model each ladder moves alone, at rates that don't depend on the other's rung"
    refuse_where("generator", rates, ~np.isclose(rates, apart, rtol=1e-9, atol=0), rule)
    across = np.kron(1 - np.eye(slow), np.ones((fast, fast))) * dynamics.switch_move != 0
    refuse_where("jumps.at_switch", dynamics.switch_move, across, "must be zero between slow rungs")
    differing = dynamics.jump_rate != dynamics.jump_rate[0]
    refuse_where("jumps.rate", dynamics.jump_rate, differing, "a stepwise model has one rate for all states")
    return {
        "slow_rungs": slow,
        "large_share": _between("stepwise.large_share", value.get("large_share", 0), 0, 1),
        "large_ratio": _between("stepwise.large_ratio", value.get("large_ratio", 1), 1, 1000),
    }


def ranges(value: Any, is_stepwise: bool) -> dict[str, float]:
    _require_object("ranges", value, RANGE_KEYS)
    if not is_stepwise:
        raise ModelError("ranges: only a stepwise model takes them")
    limits = (-100, 100), (0, 10), (0.01, 100)
    return {
        key: _between(f"ranges.{key}", value.get(key), *limit)
        for key, limit in zip(RANGE_KEYS, limits, strict=True)
    }


def year(value: Any) -> dict[str, float]:
    """All three factors, one where not given."""
    _require_object("year", value, YEAR_KEYS)
    return {key: positive(f"year.{key}", value.get(key, 1)) for key in YEAR_KEYS}


def truth(field: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"{field}: expected true or false, got {value!r:.80}")
    return value


def text(field: str, value: Any) -> str:
    if not isinstance(value, str) or not value.isprintable() or not 0 < len(value) <= MAX_NAME_LENGTH:
        raise ModelError(f"{field}: expected 1 to {MAX_NAME_LENGTH} printable characters, got {value!r:.80}")
    return str(value)


def duration(field: str, value: Any) -> str:
    try:
        parse_duration(value if isinstance(value, str) else repr(value))
    except DataError as error:
        raise ModelError(f"{field}: {error}") from None
    return str(value)


def clock(value: Any, steps_per_year: float | None) -> str:
    if value not in CLOCKS:
        raise ModelError(f"clock: expected one of {', '.join(CLOCKS)}, got {value!r:.80}")
    if value == "steps" and steps_per_year is None:
        raise ModelError(
            "steps_per_year: the clock 'steps' needs the number of rows a year, such as 252 or 12"
        )
    if value != "steps" and steps_per_year is not None:
        raise ModelError(f"steps_per_year: only the clock 'steps' uses it, and the clock is {value!r}")
    return str(value)


def json_object(field: str, value: Any) -> dict[str, Any]:
    try:
        return json.loads(json.dumps({**value}, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise ModelError(f"{field}: expected a JSON object with finite numbers ({error})") from None
