"""How every hot loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Machine code that releases the GIL, cached on disk wherever numba finds a folder it can write."""
    # numba lets a function inherit what is left unsaid from whichever caller compiles it first.
    options = {"nogil": True, "error_model": "numpy", "forceinline": False, "fastmath": False, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # A read-only install with no writable home: compile at each start instead.
        return numba.njit(**options)(function)


def vectorised(function: Callable[..., Any]) -> Any:
    """As `compiled`, but sums may be reordered and fused, which vector instructions need."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of an inner loop that only other compiled code calls, and that is always inlined there."""
    return numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(
        function
    )
