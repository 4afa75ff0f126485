"""Live market regimes from an exact continuous-time hidden Markov filter."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that the command line starts without numba or pandas.
_HOMES = {
    "DataError": "regime_stream.errors",
    "FitResult": "regime_stream.fitting.result",
    "Forecast": "regime_stream.filtering.forecast",
    "HindsightWarning": "regime_stream.filtering.hindsight",
    "Model": "regime_stream.model",
    "ModelError": "regime_stream.errors",
    "RegimeFilter": "regime_stream.filtering.regime_filter",
    "backtest": "regime_stream.backtesting.api",
    "density_given_ends": "regime_stream.filtering.densities",
    "density_given_start": "regime_stream.filtering.densities",
    "fit": "regime_stream.fitting.estimation",
    "read_prices": "regime_connectors.files",
    "run_many": "regime_stream.filtering.batch",
    "serve": "regime_stream.service.assembly",
    "smooth_in_hindsight": "regime_stream.filtering.hindsight",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
