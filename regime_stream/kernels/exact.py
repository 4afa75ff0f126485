"""The method `exact`: Bessel integrals where the paper's theorems apply, and the transform elsewhere."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import DataError
from regime_stream.kernels.bessel import BesselKernel
from regime_stream.kernels.kernel import Kernel
from regime_stream.kernels.limits import checked_returns, checked_step
from regime_stream.kernels.transform import TransformKernel


def exact_kernel(dynamics: Dynamics) -> Kernel:
    return (BesselKernel if len(dynamics.drift) == 2 and not dynamics.has_jumps else TransformKernel)(
        dynamics
    )


def log_kernel(dynamics: Dynamics, z: ArrayLike, dt: float) -> Floats:
    """log K with shape (*z.shape, d, d), straight from the formulas."""
    return evaluated(exact_kernel(dynamics).log_kernel, z, dt)


def evaluated(formula: Callable[[Floats, float], Floats], z: ArrayLike, dt: float) -> Floats:
    """A formula for log K at checked returns of any shape."""
    returns = checked_returns(z)
    if np.isnan(returns).any():
        raise DataError("z: a missing return (NaN) has no density")
    values = formula(returns.ravel(), checked_step(dt))
    return values.reshape(returns.shape + values.shape[1:])
