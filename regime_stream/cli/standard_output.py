"""Standard output that takes any text in any encoding, and names itself when a write fails."""

import codecs
import io
import os
import sys
import unicodedata

from regime_connectors.disk import open_output

NAME = "standard output"
_HANDLER = "regime-stream"
_PLAIN = {
    "−": "-",
    "–": "-",
    "—": "-",
    "±": "+/-",
    "×": "x",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "…": "...",
}


def prepare() -> None:
    codecs.register_error(_HANDLER, _spell_out)
    usual = sys.stdout
    # A console on Windows has a writer of its own.
    if usual is sys.__stdout__ and isinstance(usual, io.TextIOWrapper) and not usual.isatty():
        usual.flush()
        sys.stdout = io.TextIOWrapper(
            open_output(usual.fileno(), "w", NAME), usual.encoding, line_buffering=usual.write_through
        )
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def discard() -> None:
    """After a failure, keep Python's last flush from failing too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[-1].lower(), error.start + 1
    return _PLAIN.get(character, ascii(character)[1:-1]), error.start + 1
