"""The densities g_i and g_ij of Bäuerle, Gilitschenski and Hanebeck, exact for any model."""

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.dynamics import Floats
from regime_stream.kernels.limits import checked_step
from regime_stream.kernels.transition import log_transition
from regime_stream.model import Model


def density_given_start(model: Model, z: ArrayLike, dt: float) -> Floats:
    """g_i at [..., i]: the density of the log-return `z` over `dt`, given that the chain starts in i."""
    return np.exp(model.log_kernel(z, dt)).sum(axis=-1)


def density_given_ends(model: Model, z: ArrayLike, dt: float) -> Floats:
    """g_ij at [..., i, j]: the same, given also that it ends in j. It is zero where j can't be reached from i."""
    log_chance = log_transition(model.generator, checked_step(dt))
    return np.exp(model.log_kernel(z, dt) - np.where(np.isfinite(log_chance), log_chance, 0))
