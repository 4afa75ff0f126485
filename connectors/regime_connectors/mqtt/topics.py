"""Symbols as topic levels."""

from functools import lru_cache
from urllib.parse import quote, unquote

SERVICE_LEVEL = "_service"


@lru_cache(maxsize=2**16)
def level_of(symbol: str) -> str:
    """One level of plain text, which is never the one that services report under."""
    level = quote(symbol, safe="")
    return f"%5F{level[1:]}" if level == SERVICE_LEVEL else level


def symbol_of(level: str) -> str:
    """Bytes that aren't UTF-8 become surrogates, which no valid symbol holds."""
    return unquote(level, errors="surrogateescape")
