"""Market files as users bring them. The options load at once, and pandas only with the reader."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from regime_connectors.files.options import ReadOptions

if TYPE_CHECKING:
    from regime_connectors.files.frames import read_prices
    from regime_connectors.files.reader import Reader
    from regime_connectors.files.stream.replay import FileSource

__all__ = ["FileSource", "ReadOptions", "Reader", "read_prices"]

_MODULES = {"FileSource": "stream.replay", "Reader": "reader", "read_prices": "frames"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
