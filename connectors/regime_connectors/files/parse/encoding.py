"""Which encoding some bytes are in, and whether they are text at all."""

import codecs
import re

from regime_connectors.files.parse.words import SPELT_NAMES, meaning_of

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1254", "gb18030", "cp950", "cp932", "cp949", "euc_jp"),
    *("cp1253", "cp1255", "cp1256", "cp874", "koi8_r", "cp866", "cp850", "mac_roman"),
)
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r\f\x1a\x1c\x1d\x1e\x1f"))
_OTHER_FORMATS = (
    (rb"FEA1", "Feather of before 2020; save it again with a newer Arrow"),
    (rb"%PDF", "a PDF; export the table as CSV"),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!", "packed in a way that can't be read here; unpack it first"),
    (
        rb"(?i)\s*<(!doctype|html|\?xml|table|head>)",
        "a web page or XML, perhaps from a failed download; if a spreadsheet opens it, save it as .xlsx",
    ),
)


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by where the zero bytes fall."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:4096:2], head[1:4096:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.5 * len(zeros) and letters.count(0) < 0.05 * len(letters):
            return name
    return None


def not_a_table(head: bytes) -> str | None:
    """What these first bytes are, if they can't be a table of text."""
    head = head[:4096].removeprefix(codecs.BOM_UTF8)
    for pattern, what in _OTHER_FORMATS:
        if re.match(pattern, head):
            return what
    controls = len(head) - len(head.translate(None, _CONTROLS))
    return "a binary file, of no kind that can be read here" if controls > 0.02 * len(head) else None


def legacy_encoding(data: bytes) -> str:
    """The likeliest code page for lines that aren't UTF-8. Column names that make sense count most."""
    lines = [line[:2000] for line in data.split(b"\n") if not line.isascii()][:200]
    sample = b"\n".join(lines)
    known = {page: _known_names(lines[:20], page) for page in _CODE_PAGES}
    best = max(known, key=known.__getitem__)
    if known[best]:
        return best
    # Accents and currency signs stand alone, while other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return guess.encoding if guess else "cp1252"


def _known_names(lines: list[bytes], page: str) -> int:
    """The number of letters beyond ASCII that fall in known names, counted twice if the accents are right too."""
    names = set(re.split(r'[,;\t|"\n]', b"\n".join(lines).decode(page, "replace")))
    meanings = {name: meaning_of(name) for name in names if not name.isascii()}
    return sum(
        sum(c.isalpha() and not c.isascii() for c in name) * (1 + (name.strip().lower() in SPELT_NAMES))
        for name, meaning in meanings.items()
        if meaning.role and meaning.rest.isascii() and meaning.role != "other_time"
    )
