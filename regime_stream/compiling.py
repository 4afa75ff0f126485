"""How every hot loop is compiled."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher


class _Announcer(event.Listener):
    """Says once why the first run is slow."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("regime_stream."):
            self.said = True
            logging.getLogger(__name__).info(
                "Compiling for this machine. It takes up to a minute, and is kept."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Machine code that releases the GIL, cached on disk wherever numba finds a folder it can write."""
    # numba lets a function inherit what is left unsaid from whichever caller compiles it first.
    options = {"nogil": True, "error_model": "numpy", "forceinline": False, "fastmath": False, **options}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # A read-only install with no writable home: compile at each start instead.
        return numba.njit(**options)(function)
    # numba watches only the function's own file, and would keep stale copies of what it takes from others.
    if borrowed := _borrowed_files(function):
        with contextlib.suppress(AttributeError, OSError):
            index = dispatcher._cache._cache_file
            index._source_stamp = (index._source_stamp, [os.path.getmtime(path) for path in borrowed])
    return dispatcher


def _borrowed_files(function: Callable[..., Any]) -> list[str]:
    """The modules of its package that the function's file imports whole, or takes compiled functions from."""
    names = {
        value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
        for value in function.__globals__.values()
        if isinstance(value, ModuleType | Dispatcher)
    }
    package = function.__module__.partition(".")[0] + "."
    ours = sorted(name for name in names - {function.__module__} if name.startswith(package))
    return [str(sys.modules[name].__file__) for name in ours]


def vectorised(function: Callable[..., Any]) -> Any:
    """As `compiled`, but sums may be reordered and fused, which vector instructions need.

    Call it from Python only. A compiled caller reorders its own copy again, and the process that compiles then
    differs in its last bits from those that load the cache.
    """
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of an inner loop that only other compiled code calls, and that is always inlined there."""
    return numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(
        function
    )
