"""Finding a symbol's model: one file for all, or a folder with `<symbol>.json` for each."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import time
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from urllib.parse import quote

from regime_connectors.streams import Reject
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 0.5, 10.0  # the least and the most
_LONGEST_STEM = 200
# Separators, what Windows forbids, the escape itself, and dots or spaces at either end.
_UNSAFE = re.compile(r'[/\\:*?"<>|%\x00-\x1f\x7f]|^[. ]|[. ]$')
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def file_stem(symbol: str) -> str:
    """The symbol as the name of one file or folder. What a name can't hold is percent-encoded: BTC%2FUSD."""
    stem = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", symbol) or "%"
    if _DEVICE.match(stem):
        stem = f"%{ord(stem[0]):02X}{stem[1:]}"
    encoded = stem.encode(errors="backslashreplace")
    if len(encoded) > _LONGEST_STEM:
        return f"{encoded[: _LONGEST_STEM - 17].decode(errors='ignore')}~{hashlib.sha256(encoded).hexdigest()[:16]}"
    return encoded.decode()


def model_path(folder: str | PathLike[str], symbol: str) -> Path:
    return Path(folder) / f"{file_stem(symbol)}.json"


class ModelFiles:
    """The models at a path. A lone file is read at once, and a folder's files when first asked for."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.is_folder = self.path.is_dir()
        self._models: dict[Path, Model] = {}
        self._stamps: dict[Path, tuple[int, ...] | None] = {}
        self._next_look = 0.0
        if not self.is_folder:
            self._load(self.path)

    def path_of(self, symbol: str) -> Path:
        if not self.is_folder:
            return self.path
        path = model_path(self.path, symbol)
        if path not in self._models and not os.path.exists(path):
            # A file may also be named as the symbol stands in a topic, or exactly as the symbol.
            for stem in (quote(symbol, safe="", errors="replace"), symbol):
                other = self.path / f"{stem}.json"
                if other.name == f"{stem}.json" and os.path.exists(other):
                    return other
        return path

    def in_use(self, symbol: str) -> Model | None:
        return self._models.get(self.path_of(symbol))

    def get(self, symbol: str) -> Model | None:
        """The symbol's model, or None if the folder has none. A bad file raises `ModelError`."""
        path = self.path_of(symbol)
        return self._models.get(path) or (self._load(path) if os.path.exists(path) else None)

    def require(self, symbol: str) -> Model:
        if model := self.get(symbol):
            return model
        raise ModelError(
            f"no model for {symbol}: expected {self.path_of(symbol)}, which `regime-stream fit` writes"
        )

    @property
    def look_is_due(self) -> bool:
        return time.monotonic() >= self._next_look

    def refresh(self, vet: Callable[[Model], object]) -> list[Model | Reject]:
        """Read replaced files again, and serve each model that passes `vet`. Slow, and safe in another thread.

        A file that is broken, refused or gone leaves the earlier model in use.
        """
        started = time.monotonic()
        paths = [path for path in list(self._models) if _stamp(path) not in (None, self._stamps[path])]
        # Looking at thousands of files must not take more than a sliver of the time.
        least, most = _SECONDS_BETWEEN_LOOKS
        self._next_look = started + min(max(least, 100 * (time.monotonic() - started)), most)
        changes: list[Model | Reject] = []
        for path in paths:
            try:
                if (model := self._read(path)) != self._models[path]:
                    vet(model)
                    self._models[path] = model
                    changes.append(model)
                    log.info("%s: now using model %s", path, model.id)
            except (ModelError, DataError) as error:
                changes.append(Reject("", "bad_model", f"{error}; the earlier model stays in use"))
        return changes

    def _read(self, path: Path) -> Model:
        self._stamps[path] = _stamp(path)
        return Model.load(path)

    def _load(self, path: Path) -> Model:
        return self._models.setdefault(path, self._read(path))


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
