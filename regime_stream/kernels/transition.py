"""The chain's transition probabilities, accurate in every entry however small."""

from functools import lru_cache

import numpy as np

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError
from regime_stream.kernels.transform.paths import PathSet, every_path


def log_transition(generator: Floats, h: float) -> Floats:
    """log expm(generator·h), with -inf where j can't be reached from i."""
    count = len(generator)
    values = _paths(generator.tobytes(), count).log_transform(0.0, h).reshape(count, count)
    if np.isposinf(values).any():
        raise DataError(
            f"dt: a step of {h:g} holds too many switches to compute; are dt and the rates in one unit?"
        )
    return values - np.logaddexp.reduce(values, axis=1, keepdims=True)


@lru_cache(maxsize=64)
def _paths(generator: bytes, count: int) -> PathSet:
    none = np.zeros(count)
    rates = np.frombuffer(generator).reshape(count, count)
    return every_path(Dynamics(rates, none, none, none, none, none, np.zeros((count, count))))
