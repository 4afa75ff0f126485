"""The returns and steps that kernels accept. Within these limits no square or ratio overflows."""

from typing import Any

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError

LARGEST_RETURN = 1e30
SHORTEST_STEP = 1e-30
LONGEST_STEP = 1e30


def checked_returns(z: Any) -> Floats:
    returns = _floats("z", z)
    # These two reductions skip NaN and need no temporary array.
    if returns.size and max(np.fmax.reduce(returns, None), -np.fmin.reduce(returns, None)) > LARGEST_RETURN:
        rule = f"a return must be finite and at most {LARGEST_RETURN:g} in size, or NaN if it is missing"
        _refuse("z", returns, np.abs(returns) > LARGEST_RETURN, rule)
    return returns


def checked_step(dt: Any) -> float:
    return float(checked_steps(dt, np.zeros(()))[0])


def checked_steps(dt: Any, returns: Floats) -> Floats:
    """One step for each return or, given one number, an array of just that."""
    steps = _floats("dt", dt)
    if steps.ndim and steps.shape != returns.shape:
        wanted = f"one number, or {returns.size} for as many returns" if returns.ndim else "one number"
        raise DataError(f"dt: expected {wanted}, got shape {steps.shape}")
    if steps.size and not (steps.min() >= SHORTEST_STEP and steps.max() <= LONGEST_STEP):
        idle = (steps == 0) & (np.isnan(returns) if steps.ndim else np.isnan(returns).all())
        wrong = ~((steps >= SHORTEST_STEP) & (steps <= LONGEST_STEP) | idle)
        if wrong.any():
            _refuse("dt", steps, wrong, f"a step must be above zero ({SHORTEST_STEP:g} to {LONGEST_STEP:g})")
    return np.atleast_1d(steps)


def _floats(name: str, values: Any) -> Floats:
    try:
        given = np.asarray(values)
        # numpy would quietly read a timedelta as a count of its own unit, and drop an imaginary part.
        if given.dtype.kind not in "iufO" or values is None:
            raise TypeError(f"got {values!r:.60}" if given.ndim == 0 else f"got an array of {given.dtype}")
        floats = np.asarray(given, dtype=np.float64)
        return np.where(values.mask, np.nan, floats) if isinstance(values, np.ma.MaskedArray) else floats
    except (TypeError, ValueError) as error:
        raise DataError(f"{name}: expected plain numbers ({error})") from None


def _refuse(name: str, values: Floats, wrong: Any, rule: str) -> None:
    first = int(np.argmax(wrong))
    place = f"[{first}]" if values.ndim else ""
    raise DataError(f"{name}{place}: {rule}, got {values.flat[first]:g}")
