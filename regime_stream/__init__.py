"""Live market regimes from an exact continuous-time hidden Markov filter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from regime_connectors.errors import ConnectorError as ConnectorError
    from regime_stream.backtesting.api import backtest as backtest
    from regime_stream.errors import DataError as DataError
    from regime_stream.errors import DataWarning as DataWarning
    from regime_stream.errors import ModelError as ModelError
    from regime_stream.filtering.batch import run_many as run_many
    from regime_stream.filtering.densities import density_given_ends as density_given_ends
    from regime_stream.filtering.densities import density_given_start as density_given_start
    from regime_stream.filtering.forecast import Forecast as Forecast
    from regime_stream.filtering.hindsight import HindsightWarning as HindsightWarning
    from regime_stream.filtering.hindsight import smooth_in_hindsight as smooth_in_hindsight
    from regime_stream.filtering.regime_filter import RegimeFilter as RegimeFilter
    from regime_stream.fitting.estimation import fit as fit
    from regime_stream.fitting.result import FitResult as FitResult
    from regime_stream.model import Model as Model
    from regime_stream.service.assembly import serve as serve
    from regime_stream.tables.api import filter_prices as filter_prices
    from regime_stream.tables.api import fit_prices as fit_prices
    from regime_stream.tables.live import Tracker as Tracker
    from regime_stream.tracking.inspection import read_prices as read_prices

# Loaded on first use, so that the command line starts without numba or pandas.
_HOMES = {
    "ConnectorError": "regime_connectors.errors",
    "DataError": "regime_stream.errors",
    "DataWarning": "regime_stream.errors",
    "FitResult": "regime_stream.fitting.result",
    "Forecast": "regime_stream.filtering.forecast",
    "HindsightWarning": "regime_stream.filtering.hindsight",
    "Model": "regime_stream.model",
    "ModelError": "regime_stream.errors",
    "RegimeFilter": "regime_stream.filtering.regime_filter",
    "Tracker": "regime_stream.tables.live",
    "backtest": "regime_stream.backtesting.api",
    "density_given_ends": "regime_stream.filtering.densities",
    "density_given_start": "regime_stream.filtering.densities",
    "filter_prices": "regime_stream.tables.api",
    "fit": "regime_stream.fitting.estimation",
    "fit_prices": "regime_stream.tables.api",
    "read_prices": "regime_stream.tracking.inspection",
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
