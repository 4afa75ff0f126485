"""Finding a symbol's model: one file for all, or a folder with `<symbol>.json` for each."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
from os import PathLike
from pathlib import Path
from urllib.parse import quote

from regime_stream.errors import ModelError
from regime_stream.model import Model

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


class ModelSource:
    """The models at a path. A lone file is read at once, and a folder's files when first asked for."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.is_folder = self.path.is_dir()
        self._models: dict[Path, Model] = {}
        self._stamps: dict[Path, tuple[int, ...] | None] = {}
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

    def any_one(self) -> list[Model]:
        """The folder's first good model, or none."""
        for path in sorted(self.path.glob("*.json")):
            with contextlib.suppress(ModelError, OSError):
                return [Model.load(path)]
        return []

    def refresh(self) -> dict[Path, Model | ModelError]:
        """Read again the files that have been replaced. One that is broken or gone leaves its model in use."""
        changes: dict[Path, Model | ModelError] = {}
        for path, before in list(self._models.items()):
            if _stamp(path) not in (None, self._stamps[path]):
                try:
                    if self._load(path) is not before:
                        changes[path] = self._models[path]
                except ModelError as error:
                    changes[path] = error
        return changes

    def _load(self, path: Path) -> Model:
        self._stamps[path] = _stamp(path)
        model = Model.load(path)
        if self._models.get(path) != model:
            self._models[path] = model
        return self._models[path]


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
