"""exp, cos and sin of a whole vector, to rounding error. The library's take one number at a time."""

import math
from typing import Any

from regime_stream.compiling import inlined
from regime_stream.kernels import simd

_ROUNDER = 1.5 * 2.0**52
_LEAST_POWER = -500.0
_POWER_OF_TWO = tuple(math.log(2) ** k / math.factorial(k) for k in range(12, -1, -1))
# Of πx, in powers of x².
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10, -1, -1))
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1))


@inlined
def falling_exp(x: Any) -> Any:
    """exp(x) for x ≤ 0, with a floor far below rounding. NaN gives the floor."""
    power = simd.maximum(x * (1 / math.log(2.0)), _LEAST_POWER)
    whole = power + _ROUNDER
    return simd.times_power_of_two(simd.polynomial(power - (whole - _ROUNDER), _POWER_OF_TWO), whole)


@inlined
def cosine_and_sine(angle: Any) -> tuple[Any, Any]:
    turns = angle * (0.5 / math.pi)
    x = turns - ((turns + _ROUNDER) - _ROUNDER)
    cosine, sine = simd.polynomial(x * x, _COSINE), x * simd.polynomial(x * x, _SINE)
    return (cosine - sine) * (cosine + sine), (sine + sine) * cosine
