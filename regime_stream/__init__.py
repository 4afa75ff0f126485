"""Live market regimes from an exact continuous-time hidden Markov filter."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that the command line starts without numba or pandas.
_HOMES = {
    "DataError": "regime_stream.errors",
    "Model": "regime_stream.model",
    "ModelError": "regime_stream.errors",
    "RegimeFilter": "regime_stream.filtering.regime_filter",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
