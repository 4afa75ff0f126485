"""Columns of dates, times and epoch numbers, as fixed-width bytes, to nanoseconds since 1970."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from regime_connectors.files.parse.spellings import (
    Span,
    TimeSpelling,
    packed_spelling,
    spelling_of,
    template_of,
)

Times = NDArray[np.int64]
Cells = NDArray[np.bytes_]
Digits = NDArray[np.uint8]

NO_TIME = np.iinfo(np.int64).min
EITHER = "either"  # the order of dates like 01/01/2024, so long as day and month are equal
SECOND = 10**9
DAY = 86_400 * SECOND
UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_FIRST_YEAR, _LAST_YEAR = 1678, 2261
OUT_OF_RANGE = f"a date outside the years {_FIRST_YEAR} to {_LAST_YEAR}"
_MONTH_STARTS = (
    np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="M8[M]").astype("M8[D]").view(np.int64)
)
_MONTH_LENGTHS = np.diff(_MONTH_STARTS)
EXCEL_1970 = 25_569
# A spreadsheet may put thousands marks into an epoch.
GROUPED = re.compile(r"\s*\d{1,3}([,.'\s]\d{3}){2,}\s*")
_NUMBER = re.compile(rb"[\s'=\"]*(-?)(0{1,19})(?:[.,](0*))?([eE]\+?00?)?[\s\"]*")


@dataclass(frozen=True)
class TimeStyle:
    """What a cell's own text leaves open.

    `numbers` says what a bare number is: "packed" digits of a date or "clock" digits of a time of day, `digits`
    long; an "excel" serial or "share of a day"; or a count of one of the UNITS, which may change from row to row
    if `unit_varies`.
    """

    order: str | None = None
    numbers: str | None = None
    digits: int = 0
    unit_varies: bool = False


class ParsedTimes(NamedTuple):
    """A column of cells, read as times."""

    times: Times  # NO_TIME where a cell can't be read
    absolute: NDArray[np.bool_]  # whether the cell fixes its own zone


def as_cells(texts: list[str]) -> Cells:
    return np.array([text.encode()[:104] for text in texts], dtype="S")


def read_stamps(cells: Cells, style: TimeStyle, *, dated: bool = True) -> ParsedTimes:
    """Cells that hold a date, or else (`dated` false) only a time since midnight."""
    if style.order == EITHER:
        one, other = (read_stamps(cells, replace(style, order=order)) for order in ("dmy", "mdy"))
        return one._replace(times=np.where(one.times == other.times, one.times, NO_TIME))
    times = np.full(len(cells), NO_TIME)
    absolute = np.zeros(len(cells), bool)
    for template, rows, digits in by_template(cells):
        if style.numbers and (number := _NUMBER.fullmatch(template)):
            times[rows] = _from_number(number, digits, cells[rows], style)
            absolute[rows] = dated and style.numbers in UNITS
            continue
        if style.numbers and GROUPED.fullmatch(template.decode(errors="replace")):
            plain = digits[:, [place for place, byte in enumerate(template) if byte == ord("0")]] + np.uint8(
                48
            )
            plain_cells = np.ascontiguousarray(plain).view(f"S{plain.shape[1]}")[:, 0]
            times[rows], absolute[rows] = read_stamps(plain_cells, style, dated=dated)
            continue
        spelling = spelling_of(template, style.order or "dmy")
        if spelling and spelling.has_date == dated and (style.order or not spelling.needs_order):
            times[rows] = _from_fields(spelling, digits)
            absolute[rows] = spelling.zone is not None
    return ParsedTimes(times, absolute)


def by_template(cells: Cells) -> Iterator[tuple[bytes, Any, Digits]]:
    """Each template, the rows that have it, and those rows' bytes less the code of "0"."""
    if not len(cells):
        return
    cells = np.ascontiguousarray(cells, f"S{-(-cells.itemsize // 8) * 8}")
    text = cells.view(np.uint8).reshape(len(cells), -1)
    digits = text - np.uint8(48)
    templates = (digits < 10).view(np.uint8)
    np.subtract(text, np.multiply(templates, digits, out=templates), out=templates)
    names, words = templates.view(cells.dtype)[:, 0], templates.view(np.uint64)
    if np.array_equal(words[1:], words[:-1]):
        yield bytes(names[0]), slice(None), digits
        return
    groups = np.zeros(len(cells), np.int64)
    for word in words.T:
        if (word != word[0]).any():
            codes, distinct = pd.factorize(word)
            groups = pd.factorize(groups * len(distinct) + codes)[0]
    order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(groups))[:-1]):
        yield bytes(names[rows[0]]), rows, digits.take(rows, axis=0)


def in_zone(times: Times, zone: str, *, first: bool = True) -> Times:
    """Wall-clock times as UTC. An hour that came twice is taken the `first` time round or the second."""
    local = pd.DatetimeIndex(times.view("M8[ns]"))
    return local.tz_localize(zone, ambiguous=np.full(len(times), first), nonexistent="NaT").asi8


def is_out_of_range(cell: str) -> bool:
    """Whether it is spelt as a date, in a year that nanoseconds since 1970 don't reach."""
    spelling = None if cell.isdecimal() else spelling_of(template_of(cell))
    start, stop = spelling.spans.get("year", (0, 0)) if spelling else (0, 0)
    return stop - start == 4 and not _FIRST_YEAR <= int(cell.encode()[start:stop]) <= _LAST_YEAR


def format_time(time: int) -> str:
    return pd.Timestamp(time).isoformat().removesuffix("T00:00:00")


def _integer(digits: Digits, span: Span) -> NDArray[Any]:
    start, stop = span
    total: NDArray[Any] = np.zeros(len(digits), np.int32 if stop - start < 10 else np.int64)
    if (stop - start) % 2:
        total += digits[:, start]
        start += 1
    for place in range(start, stop, 2):
        total *= 100
        total += digits[:, place] * np.uint8(10) + digits[:, place + 1]
    return total


def _billionths(digits: Digits, span: Span) -> NDArray[Any]:
    length = min(span[1] - span[0], 9)
    return _integer(digits, (span[0], span[0] + length)) * 10 ** (9 - length)


def _from_fields(spelling: TimeSpelling, digits: Digits) -> Times:
    spans = spelling.spans
    fields = {name: _integer(digits, span) for name, span in spans.items() if name != "fraction"}
    seconds, valid = _seconds_of_day(spelling, fields) if "hour" in spans else (0, True)
    if spelling.has_date:
        days, real = _days(spelling, fields)
        seconds, valid = days * 86_400 + seconds, valid & real
    times = np.multiply(seconds, SECOND, dtype=np.int64)
    if "fraction" in spans:
        times += _billionths(digits, spans["fraction"])
    times[np.logical_not(valid)] = NO_TIME
    if isinstance(spelling.zone, str):
        return in_zone(times, spelling.zone) if spelling.has_date else np.full_like(times, NO_TIME)
    return times


def _days(spelling: TimeSpelling, fields: dict[str, Any]) -> tuple[Any, Any]:
    year, (start, stop) = fields["year"], spelling.spans["year"]
    if stop - start == 2:
        year = year + np.where(year + 2000 > date.today().year + 1, 1900, 2000)
    elif stop - start == 3:
        year = year + 1911
    month = 3 * fields["quarter"] - 2 if "quarter" in fields else fields.get("month", spelling.month or 1)
    day = fields.get("day", 1)
    index = ((year - _FIRST_YEAR) * 12 + (month - 1)).astype(np.intp)
    valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12)
    valid &= (day >= 1) & (day <= _MONTH_LENGTHS.take(index, mode="clip"))
    return _MONTH_STARTS.take(index, mode="clip") + (day - 1), valid


def _seconds_of_day(spelling: TimeSpelling, fields: dict[str, Any]) -> tuple[Any, Any]:
    hour, minute, second = fields["hour"], fields.get("minute", 0), fields.get("second", 0)
    valid = (minute < 60) & (second <= 60)
    if spelling.afternoon is not None:
        valid = valid & ((hour <= 12) | spelling.afternoon)
        hour = np.where(hour <= 12, hour % 12 + 12 * spelling.afternoon, hour)
    seconds = hour * 3600 + minute * 60 + second
    valid = valid & (seconds <= 86_400)
    if spelling.offset_sign:
        offset = fields["offset_hour"] * 3600 + fields.get("offset_minute", 0) * 60
        return seconds - spelling.offset_sign * offset, valid & (offset <= 14 * 3600)
    return (
        seconds - 3600 * spelling.zone if spelling.zone and isinstance(spelling.zone, int) else seconds
    ), valid


def _from_number(number: re.Match[bytes], digits: Digits, cells: Cells, style: TimeStyle) -> Any:
    if number[4]:
        plain = [format(Decimal(re.sub(r"[\s'=\"]", "", c.decode()).replace(",", ".")), "f") for c in cells]
        return read_stamps(as_cells(plain), style, dated=style.numbers != "clock").times
    whole = _integer(digits, number.span(2)).astype(np.int64, copy=False)
    part = _billionths(digits, number.span(3)).astype(np.int64) if number[3] else 0
    if style.numbers in UNITS:
        return _from_epoch(whole, part, bool(number[1]), style)
    if number[1]:
        return NO_TIME
    if style.numbers in ("excel", "share of a day"):
        # A serial with few decimals is a rounded time, most likely of a whole second.
        grain = SECOND if len(number[3] or b"") < 8 else 10**6
        clock = (part * 86_400 + grain // 2) // grain * grain
        if style.numbers != "excel":
            return np.where(whole == 0, clock, NO_TIME)
        return np.where((whole > 60) & (whole < 130_000), (whole - EXCEL_1970) * DAY + clock, NO_TIME)
    if style.numbers == "clock":
        return _from_clock_digits(whole, part, style.digits)
    length = len(number[2])
    if length != style.digits and not (style.digits >= 8 and length in (8, 12, 14, 17)):
        return NO_TIME
    times = _from_fields(packed_spelling(number.start(2), length), digits)
    return np.where((times == NO_TIME) | ((part != 0) & (length != 14)), NO_TIME, times + part)


def _from_epoch(whole: Times, part: Any, negative: bool, style: TimeStyle) -> Times:
    unit: Any = UNITS[style.numbers or "s"]
    low, high = int(whole.min()), int(whole.max())
    if style.unit_varies and not negative:
        # From 2001 to 2100 the units can't be mistaken for each other.
        for other in UNITS.values():
            least, most = 10**18 // other, 41 * 10**17 // other
            if least <= low and high < most:
                unit = other
            elif high >= least and low < most:
                unit = np.where((whole >= least) & (whole < most), other, unit)
    times = whole * unit + part * unit // SECOND
    return np.where((whole >= 0) & (whole < 9 * 10**18 // unit), -times if negative else times, NO_TIME)


def _from_clock_digits(whole: Times, part: Any, digits: int) -> Times:
    """93000 is half past nine when six digits are due, since leading zeros get lost."""
    clock, milliseconds = np.divmod(whole * 10 ** (9 - digits), 1000)
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    times = (hour * 3600 + minute * 60 + second) * SECOND + milliseconds * 10**6 + part
    valid = (
        (whole < 10**digits)
        & (clock <= 240_000)
        & (minute < 60)
        & (second < 60)
        & ((part == 0) | (digits == 6))
    )
    return np.where(valid, times, NO_TIME)
