"""Where the year, month, hour and so on stand in a date or a time.

This works on a cell's template, which is its text with every digit set to 0. A file has few templates however
long it is, so each is studied once and `stamps` then reads all its rows together.
"""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from zoneinfo import ZoneInfo

from regime_connectors.files.parse.words import key_of

Span = tuple[int, int]

_MONTH_NAMES = (
    "january januar jänner janvier enero janeiro gennaio januari styczeń stycznia ocak январь января",
    "february februar février febrero fevereiro febbraio februari luty lutego şubat февраль февраля",
    "march märz maerz mrz mars marzo março maart mrt marts marzec marca mart март марта",
    "april avril abril aprile kwiecień kwietnia nisan апрель апреля",
    "may mai mayo maio maggio mei maj maja mayıs май мая",
    "june juni juin junio junho giugno czerwiec czerwca haziran июнь июня",
    "july juli juillet julio julho luglio lipiec lipca temmuz июль июля",
    "august août agosto augustus augusti sierpień sierpnia ağustos август августа",
    "september septembre septiembre setembro settembre wrzesień września eylül сентябрь сентября",
    "october oktober octobre octubre outubro ottobre październik października ekim октябрь октября",
    "november novembre noviembre novembro listopad listopada kasım ноябрь ноября",
    "december dezember décembre diciembre dezembro dicembre desember grudzień grudnia aralık декабрь декабря",
)
_WEEKDAYS = """monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag
    samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miércoles jueves viernes sábado
    domingo lunedì martedì mercoledì giovedì venerdì"""
_FILLERS = {"t", "d", "st", "nd", "rd", "th", "er", "of", "at", "de", "del", "um", "uhr", "m", "г"}
_FILLERS |= {key_of(mark) for mark in "年月日년월일火水木金土"}
_FILLERS |= {key_of(day)[:length] for day in _WEEKDAYS.split() for length in range(2, 11)}
# Hours east of UTC. Names that mean several zones, such as CST and IST, count as no zone at all.
_OFFSETS = {
    "Z": 0,
    "UTC": 0,
    "UT": 0,
    "GMT": 0,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_OFFSETS |= {"BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "HKT": 8, "SGT": 8}
_OFFSETS |= {"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}

_HALF = r"(?i:[ap]\.? ?m\b\.?)"
_AFTER_CLOCK = (
    rf"(?:\s*(?P<half>{_HALF}))?(?:\s*(?P<zone>[A-Za-z]+(?:/[A-Za-z_]+)+|[A-Z]{{1,5}}\b|z\b))?"
    r"(?:\s*(?P<sign>[+-])(?P<offset_hour>00?)(?::?(?P<offset_minute>00))?(?!0)(?:\s*(?:[A-Z]+|\[.*]|\(.*\)))?)?"
)
_CLOCKS = [
    re.compile(pattern + _AFTER_CLOCK)
    for pattern in (
        r"(?:(?P<early_half>[上下]午|午[前後]|오[전후]) ?)?(?<![0+])(?P<hour>00?)[:h时時](?P<minute>00?)"
        r"(?:[:分](?P<second>00?)(?:[.,:](?P<fraction>0+))?秒?|分)?(?![0:])",
        r"(?:(?<=0{8}[T _-])|(?<=0000-00-00[T _]))(?P<hour>00)(?P<minute>00)"
        r"(?:(?P<second>00)(?:[., ]?(?P<fraction>0+))?)?(?!0)",
        r"(?:(?<=[-./]0000[T ])|(?<=0[-./]00[T _]))(?P<hour>00?)[.-](?P<minute>00)"
        r"(?:[.-](?P<second>00)(?:[.,](?P<fraction>0+))?)?(?!0)",
        rf"(?<=0[T ])(?P<hour>00?)(?:-?(?= ?{_HALF})|(?<=0000-00-00[T ]00)$)",
    )
]
_CLOCK_FIELDS = ("hour", "minute", "second", "fraction", "offset_hour", "offset_minute")
_ORDERS = {"dmy": ("day", "month", "year"), "mdy": ("month", "day", "year"), "ymd": ("year", "month", "day")}
_QUARTERS: dict[tuple[int, ...], tuple[str, str]] = {
    (4, 1): ("year", "quarter"),
    (1, 4): ("quarter", "year"),
    (1, 2): ("quarter", "year"),
}
_TO_TEMPLATE = bytes.maketrans(b"123456789", b"0" * 9)


def _months_by_prefix() -> dict[str, int]:
    months: dict[str, set[int]] = {}
    for month, names in enumerate(_MONTH_NAMES, 1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                months.setdefault(key_of(name[:length]), set()).add(month)
    return {prefix: min(found) for prefix, found in months.items() if len(found) == 1}


_MONTHS = _months_by_prefix()


@dataclass
class TimeSpelling:
    """Where each field stands in the cells of one template, and what their words say."""

    spans: dict[str, Span] = field(default_factory=dict)  # in bytes
    month: int | None = None  # when it is a word
    afternoon: bool | None = None
    offset_sign: int = 0
    zone: int | str | None = None  # hours east of UTC, or a zone's name
    needs_order: bool = False

    @property
    def has_date(self) -> bool:
        return "year" in self.spans


def month_of(word: str) -> int | None:
    return _MONTHS.get(key_of(word))


def template_of(cell: str) -> bytes:
    return cell.encode().translate(_TO_TEMPLATE)


@lru_cache(maxsize=4096)
def spelling_of(template: bytes, order: str = "dmy") -> TimeSpelling | None:
    """None unless the whole of it is a date, a time of day, or both. `order` settles dates like 01/02/03."""
    if len(template) > 100 or b"0" not in template:
        return None
    text = rest = template.decode(errors="replace")
    spelling = TimeSpelling()
    if clock := next(filter(None, (pattern.search(text) for pattern in _CLOCKS)), None):
        if not _take_clock(clock, spelling):
            return None
        rest = text[: clock.start()] + " " * len(clock[0]) + text[clock.end() :]
    if re.search(r"[^\w\s,./'\"=()年-]|\ufffd", rest.replace(":", " ", 1)):
        return None
    if re.search(r"\w", rest.replace("T", "")) and not _take_date(rest, order, spelling):
        return None
    for name, (start, stop) in spelling.spans.items():
        spelling.spans[name] = len(text[:start].encode()), len(text[:stop].encode())
    return spelling if spelling.spans else None


def packed_spelling(start: int, length: int) -> TimeSpelling:
    """For digits with nothing between them: 2024, 202401, 20240131, and on down to fractions of a second."""
    edges = {"year": 0, "month": 4, "day": 6, "hour": 8, "minute": 10, "second": 12, "fraction": 14}
    stops = [*list(edges.values())[1:], length]
    pairs = zip(edges.items(), stops, strict=True)
    return TimeSpelling({name: (start + edge, start + stop) for (name, edge), stop in pairs if edge < length})


def _take_clock(clock: re.Match[str], spelling: TimeSpelling) -> bool:
    found = clock.groupdict()
    spelling.spans = {name: clock.span(name) for name in _CLOCK_FIELDS if found.get(name)}
    if half := found["half"] or found.get("early_half"):
        spelling.afternoon = half[0] in "pP下" or half[-1] in "後후"
    zone = found["zone"] or ""
    if found["sign"]:
        spelling.offset_sign, spelling.zone = (1 if found["sign"] == "+" else -1), 0
    elif "/" in zone or zone == "ET":
        spelling.zone = "America/New_York" if zone == "ET" else zone
        try:
            ZoneInfo(spelling.zone)
        except (KeyError, ValueError, OSError):
            return False
    else:
        spelling.zone = _OFFSETS.get(zone.upper())
    return True


def _take_date(text: str, order: str, spelling: TimeSpelling) -> bool:
    runs = [run.span() for run in re.finditer("0+", text)]
    lengths = tuple(stop - start for start, stop in runs)
    quarterly = False
    for word in map(key_of, re.findall(r"[^\W\d_]+", text)):
        if word in _MONTHS:
            spelling.month = _MONTHS[word]  # the last, since "mar" may first stand for a Tuesday
        elif word == "q":
            quarterly = True
        elif word not in _FILLERS:
            return False
    if lengths == (8,) and not spelling.month:
        spelling.spans |= packed_spelling(runs[0][0], 8).spans
        return True
    names: tuple[str, ...] | None
    if quarterly:
        names = _QUARTERS.get(lengths)
    elif spelling.month:
        names = _beside_month_name(text, lengths, order)
    else:
        names = _all_numbers(text, lengths, order, spelling)
    if names:
        spelling.spans |= dict(zip(names, runs, strict=True))
    return bool(names)


def _beside_month_name(text: str, lengths: tuple[int, ...], order: str) -> tuple[str, ...] | None:
    match lengths:
        case (4,):
            return ("year",)
        case (2,) if re.search(r"[^\W\d]\.?(-| ?')00", text):  # Jan-24, but not Jan 24
            return ("year",)
        case (4, 1 | 2):
            return "year", "day"
        case (2, 2) if order == "ymd":
            return "year", "day"
        case (1 | 2, 2 | 4):
            return "day", "year"
    return None


def _all_numbers(
    text: str, lengths: tuple[int, ...], order: str, spelling: TimeSpelling
) -> tuple[str, ...] | None:
    match lengths:
        case (4, 1 | 2, 1 | 2):
            return _ORDERS["ymd"]
        case (3, 2, 2) if "/" in text:  # Taiwan counts years from 1912
            return _ORDERS["ymd"]
        case (1 | 2, 1 | 2, 2 | 4) if re.search(r"0[-/.] ?0+[-/.] ?0|0 0+ 0000", text):
            spelling.needs_order = True
            return _ORDERS[order] if order != "ymd" or max(lengths) == lengths[0] == 2 else None
        case (4, 1 | 2) if "," not in text:
            return "year", "month"
        case (1 | 2, 4) if "," not in text:
            return "month", "year"
    return None
