"""Secrets from the environment, or from a file that it names."""

import os
from pathlib import Path

from regime_connectors.errors import InputError


def read_secret(variable: str) -> str | None:
    """The content of the file that `<variable>_FILE` names, or else the variable itself."""
    if path := os.environ.get(f"{variable}_FILE"):
        try:
            return Path(path).read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeDecodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise InputError(f"{variable}_FILE: can't read {path}: {cause}") from None
    return os.environ.get(variable, "").strip() or None
