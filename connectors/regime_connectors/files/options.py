"""Every choice that the reader makes, for when it can't or shouldn't choose by itself."""

import codecs
import datetime
import math
from dataclasses import dataclass
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from regime_connectors.errors import InputError
from regime_connectors.records import Stamps

FileKind = Literal["price", "log_return", "simple_return"]
DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["s", "ms", "us", "ns", "excel"]
OutOfOrder = Literal["sort", "skip", "stop"]
BadRows = Literal["skip", "stop"]

NONE = "none"  # in place of a column: the file has no such column
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_CHOICES = {
    "kind": get_args(FileKind),
    "date_order": get_args(DateOrder),
    "time_unit": get_args(TimeUnit),
    "out_of_order": get_args(OutOfOrder),
    "bad_rows": get_args(BadRows),
    "stamps": get_args(Stamps),
    "decimal": (".", ","),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each is the flag of the same name, and is found from the file when left out.

    A column is given by its name, or by its number counted from 1.
    """

    symbol: str | None = None
    column: tuple[str, ...] = ()
    time_column: tuple[str, ...] = ()
    symbol_column: str | None = None
    kind: FileKind | None = None
    scale: float | None = None
    date_order: DateOrder | None = None
    time_format: str | None = None
    time_unit: TimeUnit | None = None
    date: str | None = None
    timezone: str | None = None
    stamps: Stamps | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header_rows: int | None = None
    sheet: str | None = None
    out_of_order: OutOfOrder = "sort"
    bad_rows: BadRows = "skip"

    def __post_init__(self) -> None:
        for name in ("column", "time_column"):
            given = getattr(self, name) or ()
            object.__setattr__(
                self, name, tuple(map(str, [given] if isinstance(given, str | int) else given))
            )
        for name in ("symbol", "symbol_column", "sheet", "date"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        if self.separator is not None:
            object.__setattr__(self, "separator", _SEPARATOR_NAMES.get(self.separator, self.separator))
        if problem := self._problem():
            raise InputError(problem)

    def _problem(self) -> str | None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                return f"--{name.replace('_', '-')} is one of {', '.join(map(repr, choices))}, not {given!r}"
        mark = self.separator
        if mark is not None and not (len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'):
            return f"--separator is one ASCII character, or tab or space, not {mark!r}"
        if self.scale is not None and not 0 < self.scale < math.inf:
            return f"--scale must be a number above zero, not {self.scale}"
        if min(self.skip_rows or 0, self.header_rows or 0) < 0:
            return "--skip-rows and --header-rows can't be negative"
        if self.symbol is not None and not self.symbol.strip():
            return "--symbol is empty"
        try:
            if self.encoding is not None:
                codecs.getincrementaldecoder(self.encoding)
                "".encode(self.encoding)
        except (LookupError, ValueError):
            return f"--encoding {self.encoding!r} is unknown; write it like utf-8, utf-16, cp1252 or gbk"
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            return f"--timezone {self.timezone!r} is unknown; write it like America/New_York or UTC"
        try:
            if self.date is not None and not 1678 <= datetime.date.fromisoformat(self.date).year <= 2261:
                return f"--date {self.date} is outside the years 1678 to 2261"
        except ValueError:
            return f"--date {self.date!r} is not a day; write it like 2013-10-07"
        return None
