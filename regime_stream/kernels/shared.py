"""One table for each model and method, however many filters use it."""

from collections import deque
from threading import Lock
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError
from regime_stream.kernels.limits import checked_returns, checked_steps
from regime_stream.kernels.methods import make_kernel
from regime_stream.kernels.table import Table

_in_use: WeakValueDictionary[tuple[object, ...], Table] = WeakValueDictionary()
# Kept alive for the caller who makes one short-lived filter after another.
_recent: deque[Table] = deque(maxlen=8)
_lock = Lock()


def shared_table(
    dynamics: Dynamics,
    method: str = "exact",
    substeps: int | None = None,
    rule: str | None = None,
    usual_step: float | None = None,
) -> Table:
    key = (dynamics.key(), method, repr(substeps), rule, usual_step)
    with _lock:
        table = _in_use.get(key)
        if table is None:
            table = _in_use[key] = Table(make_kernel(dynamics, method, substeps, rule), usual_step)
            _recent.append(table)
        return table


def checked_series(z: ArrayLike, dt: ArrayLike) -> tuple[Floats, Floats]:
    """Returns, and their steps or the one step that they share, as the arrays that compiled code takes."""
    returns = checked_returns(z)
    if returns.ndim != 1:
        raise DataError(f"z: expected one series of returns, got shape {returns.shape}")
    return _plain(returns), _plain(checked_steps(dt, returns))


def _plain(array: Floats) -> Floats:
    # numba compiles again for each layout, and for read-only arrays, which is what pandas hands out.
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
