"""The model file: JSON with a format version."""

import codecs
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from regime_stream.errors import ModelError
from regime_stream.model import checks

FORMAT = 2
NEW_IN_FORMAT_2 = ("stepwise", "ranges", "whole_days", "exchange", "profile", "year")
MAX_BYTES = 4 * 2**20
MAX_DIGITS = 300  # of a whole number, so that it fits a float
REQUIRED = ("generator", "drift", "sigma")


def read_json(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"can't read the model file: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ModelError(f"larger than {MAX_BYTES // 2**20} MB, so not a model file")
    if not data.removeprefix(codecs.BOM_UTF8).strip():
        raise ModelError("the model file is empty")
    try:
        return json.loads(data, object_pairs_hook=_without_repeats, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        raise ModelError(f"not JSON at line {error.lineno}, column {error.colno}: {error.msg}") from None
    except UnicodeDecodeError:
        raise ModelError("not UTF-8 or UTF-16 text; save the model file as UTF-8") from None
    except RecursionError:
        raise ModelError("nested too deeply to be a model file") from None


def _whole_number(text: str) -> int:
    if len(text) > MAX_DIGITS:
        raise ModelError(f"the number {text[:12]}... is longer than the limit of {MAX_DIGITS} digits")
    return int(text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ModelError(f"the key {key!r:.80} appears twice")
        content[key] = value
    return content


def with_format(content: dict[str, Any]) -> dict[str, Any]:
    """Under the oldest format that can hold it, so that earlier releases open what they can."""
    return {"format": FORMAT if any(key in content for key in NEW_IN_FORMAT_2) else 1} | content


def arguments(content: Any, fields: Sequence[str]) -> dict[str, Any]:
    """The constructor's arguments, from the content of a file of any format so far."""
    if not isinstance(content, dict):
        raise ModelError(f"expected a JSON object with the keys {', '.join(REQUIRED)}")
    version = content.get("format", FORMAT)
    if version not in (1, FORMAT) or isinstance(version, bool):
        raise ModelError(
            f"format: this release reads formats 1 and {FORMAT}, got {version!r:.80}; upgrade regime-stream"
        )
    checks.known_keys("", content, ("format", *fields))
    for key in REQUIRED:
        if content.get(key) is None:
            raise ModelError(f"{key}: missing; a model needs {', '.join(REQUIRED)}")
    return {key: value for key, value in content.items() if key != "format" and value is not None}


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a key a line, and replace the file in one step because a running service may be watching it."""
    lines = [
        f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in content.items()
    ]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    target = path.resolve()
    draft = target.with_name(f".model-{os.urandom(8).hex()}.tmp")
    try:
        if path.exists() and not path.is_file():
            path.write_text(text, encoding="utf-8")
        else:
            draft.write_text(text, encoding="utf-8")
            draft.replace(target)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None
