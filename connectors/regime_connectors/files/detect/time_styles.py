"""What a column's numbers mean as times, and whether its dates put the day or the month first."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from regime_connectors.errors import InputError
from regime_connectors.files.parse.spellings import spelling_of
from regime_connectors.files.parse.stamps import (
    EITHER,
    EXCEL_1970,
    GROUPED,
    NO_TIME,
    UNITS,
    Cells,
    Times,
    TimeStyle,
    as_cells,
    by_template,
    read_stamps,
)

_1973, _1990, _2100 = 10**8, 631_152_000, 4_102_444_800  # in seconds
_DOTNET_TICKS = 6.2e17, 6.5e17
_SMALL = re.compile(r"\d{1,5}(\.\d*)?")
_DIGIT_FORMATS = {8: ("%d%m%Y", "%m%d%Y"), 6: ("%y%m%d", "%d%m%y", "%m%d%y")}


def mostly_readable(cells: list[str], style: TimeStyle, *, dated: bool = True) -> bool:
    return bool(cells) and np.mean(read_stamps(as_cells(cells), style, dated=dated).times != NO_TIME) > 0.6


def plain_numbers(cells: list[str]) -> np.ndarray:
    plain = (re.sub(r"\D", "", cell) if GROUPED.fullmatch(cell) else cell.strip("'=\"") for cell in cells)
    return np.array(
        [float(c.replace(",", ".")) for c in plain if re.fullmatch(r"-?\d+([.,]\d*)?([eE]\+?\d\d?)?", c)]
    )


def date_number_style(cells: list[str], role: str) -> TimeStyle | None:
    """The style of a column of bare numbers, if they can only be dates. `role` is what its name says."""
    if not role and all(map(_SMALL.fullmatch, cells)):
        return None  # quickly, for a table of thousands of prices
    numbers = plain_numbers(cells)
    if not len(numbers) or 2 * len(numbers) < len(cells):
        return None
    middle = float(np.median(np.abs(numbers)))
    length = Counter(len(f"{abs(number):.0f}") for number in np.floor(numbers)).most_common(1)[0][0]
    if length in (6, 8, 10, 12, 14, 17) or (length == 4 and role in ("date", "year")):
        packed = TimeStyle(numbers="packed", digits=length)
        earliest = 1900 if length > 8 else 1678
        if earliest <= middle // 10 ** (length - 4) <= 2100 and mostly_readable(cells, packed):
            return packed
    if length == 18 and _DOTNET_TICKS[0] < middle < _DOTNET_TICKS[1]:
        return None  # rather tenths of a microsecond since the year 1 than nanoseconds in 1990
    if length == 5 and role in ("date", "time") and _are_serials(numbers, role):
        return TimeStyle(numbers="excel")
    if length in (7, 8) and not (role and _are_days_apart(numbers)):
        return None  # rather a date like 31012024, or milliseconds since midnight
    for unit, size in UNITS.items():
        seconds = middle * size / 1e9
        if (_1973 if role else _1990) <= seconds < _2100:
            return TimeStyle(numbers=unit, unit_varies=bool(numbers.min() >= _1990 and seconds >= _1990))
    for unit, size in UNITS.items():
        # Long histories pass through 1970, where only the spacing tells the unit.
        if role and middle * size / 1e9 < _2100 and _are_days_apart(numbers * size / 1e9):
            return TimeStyle(numbers=unit)
    return None


def _are_days_apart(seconds: np.ndarray) -> bool:
    steps = np.abs(np.diff(seconds))
    return len(steps) > 1 and bool(np.all(steps % 1800 == 0)) and 86_400 <= np.median(steps) <= 400 * 86_400


def _are_serials(numbers: np.ndarray, role: str) -> bool:
    """Under a name like Time, five digits may as well be seconds since midnight."""
    weekdays = set((numbers // 1 % 7).tolist())  # Saturday is 0
    if np.median(numbers) < EXCEL_1970:
        # Statistics packages count days from 1960 or 1970, which would put trading on Sundays or none on Mondays.
        return role == "date" and 1 not in weekdays and 2 in weekdays
    if role == "date":
        return True
    seconds = numbers % 1 * 86_400
    if seconds.any():
        return bool(np.all(np.abs(seconds - seconds.round()) < 0.05) and np.ptp(numbers) < len(numbers) * 2)
    return len(numbers) > 10 and weekdays == {2, 3, 4, 5, 6}


def digit_date_format(cells: list[str]) -> str | None:
    """For dates like 31012024 or 240131: the one format under which they all are days that run one way."""
    days = list(dict.fromkeys(cells))
    if len(days) < 10 or not all(day.isdecimal() and len(day) == len(days[0]) for day in days):
        return None
    fitting = []
    for form in _DIGIT_FORMATS.get(len(days[0]), ()):
        found = pd.to_datetime(days, format=form, errors="coerce")
        if not found.hasnans and (found.is_monotonic_increasing or found.is_monotonic_decreasing):
            fitting.append((form, np.median(np.abs(np.diff(found))) <= np.timedelta64(31, "D")))
    return fitting[0][0] if len(fitting) == 1 and fitting[0][1] else None


def clock_number_style(cells: list[str]) -> TimeStyle | None:
    numbers = plain_numbers(cells)
    if not len(numbers):
        return None
    if 0 < numbers.max() < 1:
        return TimeStyle(numbers="share of a day")
    lengths = [len(re.split(r"\D", cell)[0]) for cell in cells]
    # The longest cell gives the form, unless it is a stray one, such as a total.
    for length in sorted(set(lengths), reverse=True)[: 1 + (lengths.count(max(lengths)) == 1)]:
        style = TimeStyle(numbers="clock", digits=next((n for n in (2, 4, 6) if length <= n), 9))
        readable = read_stamps(as_cells(cells), style, dated=False).times != NO_TIME
        if (
            readable.mean() > 0.95
            and readable[lengths.index(length)]
            and (style.digits < 9 or len(cells) < 3 or lengths.count(length) > 1)
        ):
            return style
    return None


def lost_digits(cells: list[str]) -> bool:
    """Whether a spreadsheet has rounded epochs to the likes of 1.63305E+12."""
    return (
        2 * sum(bool(re.fullmatch(r"\d[.,]\d{1,5}[eE]\+?(09|9|1\d)", cell)) for cell in cells)
        > len(cells)
        > 0
    )


def open_to_order(cells: Cells) -> np.ndarray:
    """Which cells are dates like 01/02/2024."""
    found = np.zeros(len(cells), bool)
    for template, rows, _ in by_template(cells):
        found[rows] = bool((spelling := spelling_of(template)) and spelling.needs_order)
    return found


def settle_date_order(name: str, batches: Iterable[tuple[Cells, np.ndarray]]) -> str | None:
    """Reads batches of cells and their lines until one tells the day from the month. None if no date needs it."""
    example = None
    dotted = True
    for number, (cells, lines) in enumerate(batches):
        loose = open_to_order(cells)
        if not loose.any():
            if number == 0:
                return None
            continue
        cells, lines = cells[loose], lines[loose]
        readings = {order: read_stamps(cells, TimeStyle(order)).times for order in ("dmy", "mdy", "ymd")}
        if number == 0 and (year_first := _is_year_first(readings)) is not False:
            if year_first:
                return "ymd"
            raise InputError(
                f"{name}, line {lines[0]}: the year in {_shown(cells[0])} could stand first or last. "
                "Pass --date-order ymd, dmy or mdy"
            )
        day_first, month_first = readings["dmy"] != NO_TIME, readings["mdy"] != NO_TIME
        only_dmy, only_mdy = (
            np.flatnonzero(day_first & ~month_first),
            np.flatnonzero(month_first & ~day_first),
        )
        if len(only_dmy) and len(only_mdy):
            raise InputError(
                f"{name}: line {lines[only_dmy[0]]} puts the day first ({_shown(cells[only_dmy[0]])}) and line "
                f"{lines[only_mdy[0]]} the month ({_shown(cells[only_mdy[0]])}). Mend the file, or pass "
                "--date-order dmy or mdy to skip the rows that don't fit"
            )
        if len(only_dmy) or len(only_mdy):
            return "dmy" if len(only_dmy) else "mdy"
        differ = np.flatnonzero(readings["dmy"] != readings["mdy"])
        dotted = dotted and bool(re.search(rb"\d\. ?\d\d?\. ?\d", cells[0]))
        if len(differ) and example is None:
            example = lines[differ[0]], _shown(cells[differ[0]])
    # No country writes the month first between dots.
    if dotted:
        return "dmy"
    if example is None:
        return EITHER
    raise InputError(
        f"{name}, line {example[0]}: {example[1]} could have the day or the month first, and no row tells them "
        "apart. Pass --date-order dmy or --date-order mdy"
    )


def _is_year_first(readings: dict[str, Times]) -> bool | None:
    """For years of two digits. Read from the wrong end, successive days become successive years."""
    valid = {order: times != NO_TIME for order, times in readings.items()}
    rival = max(("dmy", "mdy"), key=lambda order: valid[order].sum())
    if (lead := valid["ymd"].sum() - valid[rival].sum()) or not valid["ymd"].any():
        return bool(lead > 0)
    travel = {order: np.abs(np.diff(times[valid[order]] / 1e9)).sum() for order, times in readings.items()}
    if travel["ymd"] > 1.5 * travel[rival]:
        return False
    return True if 5 * travel["ymd"] < travel[rival] else None


def _shown(cell: bytes) -> str:
    return repr(cell.decode(errors="replace").strip())
