"""The ways in which a caller may name a model."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from regime_stream.errors import ModelError
from regime_stream.fitting.result import FitResult
from regime_stream.model import Model
from regime_stream.tracking.model_files import ModelFiles

Models = Model | FitResult | Mapping[str, Model | FitResult] | str | PathLike[str]


def model_finder(models: Models, needed: bool = True) -> Callable[[str], Any]:
    """From a symbol to its model. Where there is none it raises if one is `needed`, and else gives None."""
    if isinstance(models, str | PathLike):
        files = ModelFiles(models)
        return files.require if needed else files.get

    def find(symbol: str) -> Model | None:
        found = models.get(symbol) if isinstance(models, Mapping) else models
        if found is None and needed:
            raise ModelError(f"no model for {symbol} among those given")
        if not isinstance(found, Model | FitResult | None):
            raise ModelError(f"model: expected a Model, a FitResult or a path, got {type(found).__name__}")
        return found.model if isinstance(found, FitResult) else found

    return find
