"""The model: its parameters, their checks, its file and its exact simulation."""

from regime_stream.model.parameters import Model

__all__ = ["Model"]
