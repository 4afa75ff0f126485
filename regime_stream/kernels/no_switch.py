"""The part of K from paths with no switch and no jump, which is a normal density."""

import numpy as np

from regime_stream.dynamics import Dynamics, Floats


def log_no_switch(dynamics: Dynamics, z: Floats, h: float | Floats) -> Floats:
    """Its log, with shape (len(z), d, d) and -inf off the diagonal. `h` is one step, or a column of them."""
    states = np.arange(len(dynamics.drift))
    variance = dynamics.sigma**2 * h
    log_normal = -0.5 * ((z[:, None] - dynamics.drift * h) ** 2 / variance + np.log(2 * np.pi * variance))
    values = np.full((len(z), len(states), len(states)), -np.inf)
    values[:, states, states] = log_normal + (np.diag(dynamics.generator) - dynamics.jump_rate) * h
    return values
