"""Numbers as people write them: 1,234.5 and 1.234,5 and $ (12.50) and 0.3%."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from regime_connectors.files.parse.words import CURRENCIES

_MISSING_WORDS = r""". .. ... - -- --- – — ? : \n #n/a #na #nv <na> na n/a n.a. n.a nan -nan nat null none nil nd n/d
    k.a. missing"""
MISSING = frozenset({"", "#n/a n/a", *_MISSING_WORDS.split()})

_MONEY_WORDS = "|".join(
    [*sorted(CURRENCIES), "zł", "kr", "kč", "ft", "fr", "rs", "rp", "tl", "руб", "円", "元", "원"]
)
_MONEY = rf"(?:[a-z]{{0,2}}[$¢-¥₠-₿฿]|(?:{_MONEY_WORDS})\.?)"
_DECORATED = re.compile(
    rf"([+-]?) ?(?:{_MONEY} ?)?(\(?)([+-]?) ?([\d.,][\d.,' e+-]*?) ?(?:%|p|{_MONEY})?(\)?)"
)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    # Groups of two are India's lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group} ']\d{{3}})+|(?:,\d\d)+,\d{{3}})"
    if point == ",":
        grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPED_CODE = re.compile(r"[1-9]\d{0,2}([,.\s]\d{3})+")
_BARE = re.compile(r"[0-9.,]*")  # has nothing to take off
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def unwrapped(text: str) -> str:
    """A cell without what keeps a spreadsheet from converting it: '0001 or ="0001"."""
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text.strip("'") if text.startswith("'") else text


def plain_code(text: str) -> str:
    """A numeric code as it was before pandas made it 600998.0, or a spreadsheet 600,998."""
    return re.sub(r"\D", "", text) if _GROUPED_CODE.fullmatch(text) else text.removesuffix(".0")


def is_missing(text: str) -> bool:
    return unwrapped(text).casefold() in MISSING


def parse_number(text: str, decimal: str) -> float | None:
    """The number as written, so 0.3 for 0.3%, or None if it isn't one with this decimal mark."""
    if len(text) > 100:
        return None
    if not _NUMBER[decimal].fullmatch(text):
        text = "" if _BARE.fullmatch(text) else _undecorated(text)
        if not _NUMBER[decimal].fullmatch(text):
            return None
    return float(text.translate(_TO_PLAIN[decimal]))


def is_number(text: str) -> bool:
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def _undecorated(text: str) -> str:
    if re.search("[¹²³⁰-₉]", text):  # a footnote, or a count of zeros, which must not become a digit
        return ""
    text = unicodedata.normalize("NFKC", unwrapped(text)).lower()
    text = re.sub("[\u200b-\u200f\u202a-\u202e]", "", text).replace("−", "-").replace("’", "'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1].strip()}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    match = _DECORATED.fullmatch(text)
    if not match or bool(match[2]) != bool(match[5]):
        return ""
    return match[1] + ("-" if match[2] else "") + match[3] + match[4]


def decimal_evidence(cells: Iterable[str]) -> tuple[Counter[str], str | None]:
    """How many cells only each decimal mark can read, and one that the two marks read differently."""
    proofs: Counter[str] = Counter()
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                proofs["," if point is None else "."] += 1
            elif point != comma:
                doubtful = doubtful or cell
    return proofs, doubtful
