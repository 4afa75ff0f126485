"""Which columns hold the times, and how to read them."""

import datetime
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, takewhile

import numpy as np
import pandas as pd

from regime_connectors.errors import InputError
from regime_connectors.files.detect import patterns, time_styles
from regime_connectors.files.detect.sample import TableSample
from regime_connectors.files.options import NONE, ReadOptions
from regime_connectors.files.parse.stamps import (
    DAY,
    NO_TIME,
    OUT_OF_RANGE,
    SECOND,
    Cells,
    ParsedTimes,
    Times,
    TimeStyle,
    as_cells,
    is_out_of_range,
    read_stamps,
)
from regime_connectors.files.parse.words import TIME_ROLES, key_of, meaning_of

_PARTS = {
    part: {key_of(word) for word in words.split()}
    for part, words in {
        "month": "month mon mo mm monat mois mes mês mese maand месяц 月",
        "day": "day dd tag jour día giorno dag день 日",
        "hour": "hour hr hh stunde",
        "minute": "minute minutes",
        "second": "second seconds sec",
    }.items()
}
_ROW_LABEL = re.compile(r"(index|idx|level|unnamed|id|key|row|no|nr|num|indexlevel)\d*")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_NUMBER_WORDS = {"excel": "spreadsheet serials", "s": "s", "ms": "ms", "us": "µs", "ns": "ns"}
# The claims of a column to hold the times, strongest first: Date, no name, Quote Date, Ref, Expiry.
_PLAIN, _UNNAMED, _QUALIFIED, _NAMED_NUMBERS, _OTHER = range(5)

Later = Callable[[int], Iterator[tuple[Cells, np.ndarray]]]


@dataclass(frozen=True)
class TimeColumns:
    """The date comes from `dates` or else is `day`. Any time of day in `clocks` is added to it."""

    dates: tuple[int, ...] = ()
    clocks: tuple[int, ...] = ()
    date_style: TimeStyle = field(default_factory=TimeStyle)
    clock_style: TimeStyle = field(default_factory=TimeStyle)
    day: int = 0
    format: str | None = None

    @property
    def columns(self) -> tuple[int, ...]:
        return self.dates + self.clocks

    def read(self, cells_of: Callable[[int], Cells]) -> ParsedTimes:
        if self.format:
            return self._formatted(_joined(cells_of, self.columns, b" "))
        dates = read_stamps(_joined(cells_of, self.dates, b"-"), self.date_style) if self.dates else None
        if dates and not self.clocks:
            return dates
        clocks = read_stamps(_joined(cells_of, self.clocks, b":"), self.clock_style, dated=False)
        days = dates.times if dates else np.int64(self.day)
        unread = (days == NO_TIME) | (clocks.times == NO_TIME) | (clocks.times > 2 * DAY)
        return ParsedTimes(np.where(unread, NO_TIME, days // DAY * DAY + clocks.times), clocks.absolute)

    def read_sample(self, sample: TableSample) -> Times:
        return self.read(lambda column: as_cells(sample.cells(column))).times

    def describe(self, sample: TableSample) -> str:
        details = [
            _ORDER_WORDS.get(self.date_style.order or ""),
            _NUMBER_WORDS.get(self.date_style.numbers or ""),
            self.format,
        ]
        detail = ", ".join(filter(None, details))
        return " + ".join(map(sample.label, self.columns)) + (f" ({detail})" if detail else "")

    def _formatted(self, cells: Cells) -> ParsedTimes:
        texts = np.strings.decode(np.strings.strip(cells), errors="replace")
        try:
            found = pd.to_datetime(texts, format=self.format, utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {self.format!r} can't be used: {error}") from error
        times = found.where((found.year >= 1678) & (found.year <= 2261)).as_unit("ns").asi8
        if not self.dates:
            times = np.where(times == NO_TIME, NO_TIME, times % DAY + self.day)
        return ParsedTimes(times, np.full(len(times), "%z" in (self.format or "").lower()))


def _joined(cells_of: Callable[[int], Cells], columns: tuple[int, ...], mark: bytes) -> Cells:
    if len(columns) == 1:
        return cells_of(columns[0])
    parts = [np.strings.strip(cells_of(column)) for column in columns]
    return reduce(lambda left, right: np.strings.add(np.strings.add(left, mark), right), parts)


def find_times(sample: TableSample, options: ReadOptions, later: Later) -> TimeColumns | None:
    """None for a series without times. `later` gives a column's cells from the whole file, with their lines."""
    if options.time_column == (NONE,):
        return None
    given = [sample.find(wanted, "--time-column")[0] for wanted in options.time_column]
    chosen = _on_given_day(sample, options, given) if options.date else _with_dates(sample, options, given)
    if chosen is None:
        _check_untimed(sample)
        return None
    if len(chosen.dates) == 1 and not chosen.format:
        column = chosen.dates[0]
        batches = chain([(as_cells(sample.cells(column)), np.array(sample.lines))], later(column))
        order = options.date_order or time_styles.settle_date_order(sample.name, batches)
        chosen = replace(chosen, date_style=replace(chosen.date_style, order=order))
    if len(given) < 2 and not chosen.clocks and not chosen.format:
        chosen = _with_clock(sample, options, chosen)
    unread = np.flatnonzero(chosen.read_sample(sample) == NO_TIME)
    if 2 * len(unread) > len(sample.rows):
        raise _unreadable(sample, chosen.columns, unread[0])
    return chosen


def _role(sample: TableSample, column: int) -> str:
    roles = [meaning_of(row[column]).role for row in (sample.names, *sample.headers)]
    return next((role for role in roles if role in (*TIME_ROLES, "year")), roles[0])


def _on_given_day(sample: TableSample, options: ReadOptions, given: list[int]) -> TimeColumns:
    columns = range(sample.width)
    column = next(
        chain(
            given,
            (c for c in columns if sample.types[c] == "clock"),
            (c for c in columns if _role(sample, c) == "time"),
            [0],
        )
    )
    day = (datetime.date.fromisoformat(options.date or "") - datetime.date(1970, 1, 1)).days * DAY
    if options.time_format:
        return TimeColumns(clocks=(column,), day=day, format=options.time_format)
    if sample.types[column] == "date" or time_styles.date_number_style(sample.filled(column), ""):
        if not (options.time_unit and sample.types[column] == "number"):
            raise InputError(
                f"{sample.name} has dates of its own in {sample.label(column)}, so leave out --date"
            )
    elif sample.types[column] == "number" and not options.time_unit:
        raise InputError(
            f"{sample.name}: nothing gives the unit of the times in {sample.label(column)}. Pass --time-unit s, ms, "
            "us or ns if they count from midnight, or --time-format, such as %H%M%S"
        )
    return TimeColumns(clocks=(column,), clock_style=_given_clock_style(options), day=day)


def _given_clock_style(options: ReadOptions) -> TimeStyle:
    return TimeStyle(numbers="share of a day" if options.time_unit == "excel" else options.time_unit)


def _with_dates(sample: TableSample, options: ReadOptions, given: list[int]) -> TimeColumns | None:
    if options.time_format:
        named = [c for role in TIME_ROLES for c in range(sample.width) if _role(sample, c) == role]
        dates = [c for c in range(sample.width) if sample.types[c] == "date"]
        tries = [given] if given else [(named + dates + [0])[:1], named[:2] or [0, 1][: sample.width]]
        plans = [TimeColumns(tuple(columns), format=options.time_format) for columns in tries]
        return max(plans, key=lambda plan: np.sum(plan.read_sample(sample) != NO_TIME))
    if len(given) > 2:
        return TimeColumns(
            tuple(given[:3]), tuple(given[3:]), clock_style=TimeStyle(numbers="clock", digits=2)
        )
    if len(given) == 2:
        date, clock = given[::-1] if sample.types[given[0]] == "clock" else given
        style = _date_style(sample, date, "date", None) or TimeStyle()
        return TimeColumns((date,), (clock,), style, _clock_style(sample, clock, options) or TimeStyle())
    if given:
        role = _role(sample, given[0])
        hint = role if role in (*TIME_ROLES, "year") else "time"
        style = _date_style(sample, given[0], hint, options.time_unit) or TimeStyle()
        return TimeColumns((given[0],), date_style=style)
    return _from_parts(sample) or _best_dates(sample, options) or _from_digits(sample) or _misnamed(sample)


def _from_digits(sample: TableSample) -> TimeColumns | None:
    for column in range(sample.width):
        leads = column == 0 and sample.width > 1 and _says_nothing(sample, column)
        if sample.types[column] == "number" and (leads or _role(sample, column) == "date"):
            if form := time_styles.digit_date_format(sample.filled(column)):
                return TimeColumns((column,), format=form)
            style = time_styles.date_number_style(sample.filled(column), "time")
            if style and style.numbers == "excel" and _runs_like_days(sample, column):
                return TimeColumns((column,), date_style=style)
    return None


def _says_nothing(sample: TableSample, column: int) -> bool:
    """Whether its name is unknown, or one that programs give to whatever labels the rows."""
    return not _role(sample, column) or bool(_ROW_LABEL.fullmatch(key_of(sample.names[column])))


def _misnamed(sample: TableSample) -> TimeColumns | None:
    """Dates or epochs that run one way, under a name that means something else."""
    for column in range(sample.width if sample.width > 1 else 0):
        if sample.types[column] != "number" or _role(sample, column) in ("", "symbol", "code"):
            continue
        cells, label = sample.filled(column), _says_nothing(sample, column)
        if not label and (len(cells) < 10 or len(cells[0]) < 8):
            continue
        style = time_styles.date_number_style(cells, "")
        steps = np.diff(time_styles.plain_numbers(cells))
        steps = steps[steps != 0]
        if style is None or not len(steps) or max(np.mean(steps > 0), np.mean(steps < 0)) < 0.9:
            continue
        # Trades are numbered upwards by ones, and a running total of volume rises unevenly.
        even = 2 * np.unique(steps, return_counts=True)[1].max() > len(steps)
        if style.numbers == "packed" or (
            np.mean(steps == 1) < 0.5 and (even or (label and style.numbers != "s"))
        ):
            return TimeColumns((column,), date_style=style)
    return None


def _runs_like_days(sample: TableSample, column: int) -> bool:
    steps = np.diff(numbers := time_styles.plain_numbers(sample.filled(column)))
    return not (numbers % 1).any() and bool((steps >= 0).all() or (steps <= 0).all())


def _date_style(sample: TableSample, column: int, role: str, unit: str | None) -> TimeStyle | None:
    if sample.types[column] == "date":
        return TimeStyle()
    if sample.types[column] != "number":
        return None
    cells = sample.filled(column)
    if role and time_styles.lost_digits(cells) and len(set(cells)) < len(cells):
        return None
    style = time_styles.date_number_style(cells, role)
    if unit and not (style and style.numbers == "packed" and style.digits == 8):
        return TimeStyle(numbers=unit) if role or style else None
    if (
        style is None
        and role == "date"
        and all(re.fullmatch(r"\d\d\.\d{4}|\d{4}\.\d\d", cell) for cell in cells)
    ):
        return TimeStyle() if time_styles.mostly_readable(cells, TimeStyle()) else None
    return style


def _from_parts(sample: TableSample) -> TimeColumns | None:
    """Year, month and day in columns of their own."""
    found = _named_parts(sample)
    years = [c for c in range(sample.width) if _role(sample, c) == "year"]
    if not years or "month" not in found or "date" in sample.types:
        return None
    dates = (years[0], *(found[part] for part in ("month", "day") if part in found))
    return TimeColumns(dates, _clock_parts(sample), clock_style=TimeStyle(numbers="clock", digits=2))


def _named_parts(sample: TableSample) -> dict[str, int]:
    keys = list(map(key_of, sample.names))
    return {part: c for c, key in enumerate(keys) for part, known in _PARTS.items() if key in known}


def _clock_parts(sample: TableSample) -> tuple[int, ...]:
    found = _named_parts(sample)
    return tuple(found[part] for part in takewhile(found.__contains__, ("hour", "minute", "second")))


def _best_dates(sample: TableSample, options: ReadOptions) -> TimeColumns | None:
    ranked = []
    for column in range(sample.width):
        role, is_text = _role(sample, column), sample.types[column] == "date"
        if role not in (*TIME_ROLES, "year", "other_time", "") and not is_text:
            continue
        hint = "time" if role == "other_time" else role
        if not role and options.time_unit and column == 0 and "date" not in sample.types:
            hint = "time"
        style = _date_style(sample, column, hint, options.time_unit)
        if style is None or not (role or is_text or hint or _runs_like_time(sample, column, style)):
            continue
        rank = _rank(sample, column)
        # Without a name, ten digits may be a trade's number, which thirteen are not.
        ranked.append(((rank, not is_text, not role and style.numbers == "s", column), style))
    if not ranked:
        return None
    ranked.sort(key=lambda entry: entry[0])
    plans = [
        TimeColumns((rank[-1],), date_style=style)
        for rank, style in ranked
        if rank[0] in (ranked[0][0][0], _UNNAMED, _NAMED_NUMBERS)
    ]
    _check_one_calendar(sample, [plan.dates[0] for plan in plans])

    def distinct(plan: TimeColumns) -> int:
        return len(set(sample.cells(plan.dates[0])))

    # A stamp of the download stands still beside the rows' own times.
    plain = [plan for plan in plans if _rank(sample, plan.dates[0]) == _PLAIN]
    if distinct(liveliest := max(plain or plans, key=distinct)) >= 10 * distinct(plans[0]):
        return liveliest
    # A date that repeats gives way to a column that also has the time of day.
    coarse = not re.search(r"\d:\d?[1-9]|[1-9]\d?:", " ".join(sample.cells(plans[0].dates[0])))
    if coarse and plans[0].date_style.numbers in (None, "packed") and distinct(plans[0]) < len(sample.rows):
        return max(plans, key=distinct)
    return next((plan for plan in plans[1:] if _adds_fractions(sample, plan, plans[0])), plans[0])


def _rank(sample: TableSample, column: int) -> int:
    role = _role(sample, column)
    if role in TIME_ROLES:
        return _PLAIN
    if sample.names[column] in ("t", "T"):
        # One that lies far ahead of the event's own time is a deadline, such as that of the next funding.
        ahead = "E" in sample.names and sample.numbers(column) - sample.numbers(sample.names.index("E"))
        return _OTHER if np.mean(ahead > 1000) > 0.5 else _UNNAMED
    if sample.names[column] in ("s", "E") and sample.types[column] == "number":
        return _QUALIFIED  # a candle's start beside its end, or an event's time
    if role in ("other_time", "year"):
        return _QUALIFIED if meaning_of(sample.names[column]).rest else _OTHER
    return (
        _NAMED_NUMBERS if not role and sample.names[column] and sample.types[column] != "date" else _UNNAMED
    )


def _adds_fractions(sample: TableSample, fine: TimeColumns, coarse: TimeColumns) -> bool:
    """Whether these are the same seconds again, with the fractions that tell ticks apart."""
    times, seconds = fine.read_sample(sample), coarse.read_sample(sample)
    return bool((times % SECOND).any() and np.array_equal(times // SECOND * SECOND, seconds))


def _runs_like_time(sample: TableSample, column: int, style: TimeStyle) -> bool:
    steps = np.diff(time_styles.plain_numbers(sample.filled(column)))
    one_way = bool(max(np.sum(steps >= 0), np.sum(steps <= 0)) >= 0.9 * len(steps))
    if style.numbers == "packed":
        return column == 0 or (style.digits >= 8 and one_way)
    return sample.width > 1 and (column == 0 or one_way)


def _check_one_calendar(sample: TableSample, columns: list[int]) -> None:
    first = columns[0]
    for other in columns[1:]:
        alike = re.sub(r"\W*\d+$", "", sample.names[other]) == sample.names[first]
        pairs = zip(sample.cells(first), sample.cells(other), strict=True)
        if alike and any(sample.names) and any(own not in ("", cell) for cell, own in pairs):
            raise side_by_side(sample.name, first, other)


def side_by_side(place: str, first: int, other: int) -> InputError:
    return InputError(
        f"{place} has tables side by side, with dates of their own in columns {first + 1} and {other + 1}. "
        "Pick one with --time-column and --column"
    )


def repeated_times(sample: TableSample, times: TimeColumns, values: list[int]) -> dict[int, int]:
    """The columns of times that stand between the series, each with the chosen one that it must agree with."""
    twins: dict[int, int] = {}
    for column in range(min(values) + 1, max(values)):
        for own in times.columns:
            alike = sample.types[column] != "number" or _role(sample, column) in (*TIME_ROLES, "other_time")
            if alike and sample.types[column] == sample.types[own] and column not in times.columns:
                twins.setdefault(column, own)
    return twins


def _clock_style(sample: TableSample, column: int, options: ReadOptions) -> TimeStyle | None:
    if sample.types[column] != "number":
        return TimeStyle() if sample.types[column] == "clock" else None
    return (
        _given_clock_style(options)
        if options.time_unit
        else time_styles.clock_number_style(sample.filled(column))
    )


def _with_clock(sample: TableSample, options: ReadOptions, dates: TimeColumns) -> TimeColumns:
    times = dates.read_sample(sample)
    times = times[times != NO_TIME]
    if (times % DAY).any():
        return dates
    repeats = len(set(times.tolist())) < 0.7 * len(times)
    if len(parts := _clock_parts(sample)) > 1:
        return replace(dates, clocks=parts)
    others = [
        c for c in range(sample.width) if c not in dates.dates and sample.types[c] in ("clock", "number")
    ]
    for column in sorted(others, key=lambda c: (_role(sample, c) != "time", sample.types[c] != "clock")):
        role, beside = _role(sample, column), column == dates.dates[-1] + 1
        if role == "time" and time_styles.date_number_style(sample.filled(column), ""):
            continue  # the same dates again, as epochs
        if sample.types[column] == "clock":
            # A time of the day's high, say, adds nothing to dates that all differ.
            needed = len(set(times.tolist())) < len(times) or not sample.names[column]
            fits = role == "time" or (role in ("", "other_time") and (repeats or (beside and needed)))
        else:
            cells = sample.filled(column)
            rising = (
                cells[0].isdecimal() and len(set(zip(times.tolist(), cells, strict=False))) > len(times) / 2
            )
            fits = role == "time" or (not sample.names[column] and beside and repeats and rising)
        if fits and (style := _clock_style(sample, column, options)):
            return replace(dates, clocks=(column,), clock_style=style)
        if role == "time" and repeats:
            raise _unreadable(sample, (column,), 0)
    return dates


def _check_untimed(sample: TableSample) -> None:
    """Rows are only counted as steps when nothing in them looks meant as a time."""
    for column in range(sample.width):
        cells, role = sample.filled(column), _role(sample, column)
        if sample.types[column] == "number":
            steps = np.diff(numbers := time_styles.plain_numbers(cells))
            counts_rows = len(numbers) > 0 and numbers[0] in (0, 1) and set(steps[steps > 0]) <= {1}
            one_way = len(steps) > 3 and ((steps >= 0).all() or (steps <= 0).all())
            leads = column == 0 and sample.width > 1 and not role
            padded = (
                any(re.fullmatch(r"0\d{5,7}", cell) for cell in cells) and len(set(cells)) > len(cells) / 2
            )
            runs = one_way and steps.any() and (not sample.names[0] or len(steps) > 15)
            suspect = not counts_rows and (role in TIME_ROLES or (leads and (runs or padded)))
            if (
                role
                and sample.width > 1
                and _says_nothing(sample, column)
                and patterns.is_counter(numbers)
                and steps.sum() < 0
            ):
                raise InputError(
                    f"{sample.name}: there are no times, and {sample.label(column)} falls from row to row, as if the "
                    "newest came first. Sort the rows, or pass --time-column none to take them as they stand"
                )
        else:
            with_digits = {cell for cell in cells if sum(c.isdigit() for c in cell) > 2}
            suspect = bool(cells) and (role in TIME_ROLES or (not role and 2 * len(with_digits) > len(cells)))
        if suspect or sample.types[column] == "clock":
            raise _unreadable(sample, (column,), 0)


def _unreadable(sample: TableSample, columns: tuple[int, ...], row: int) -> InputError:
    cell = " ".join(sample.rows[row][column] for column in columns)[:60]
    place = f"{sample.name}, line {sample.lines[row]}: {cell!r} in {' + '.join(map(sample.label, columns))}"
    types = {sample.types[column] for column in columns}
    if time_styles.lost_digits(sample.filled(columns[0])):
        return InputError(f"{place} is an epoch that a spreadsheet has rounded. Export the file again")
    if is_out_of_range(cell):
        return InputError(f"{place} is {OUT_OF_RANGE}")
    if types == {"clock"}:
        return InputError(f"{place} is a time of day with no date. Pass the day with --date YYYY-MM-DD")
    if types == {"number"}:
        return InputError(
            f"{place} has no date or unit that can be told. If it counts from midnight, pass --date YYYY-MM-DD and "
            "--time-unit s, ms, us or ns; for an epoch or a spreadsheet serial, --time-unit alone; for digits like "
            "31012024, --time-format; if it is no time, --time-column none. If the prices are in other units too, "
            "add --column and --scale"
        )
    return InputError(
        f"{place} can't be read as a time. Pass --time-format (such as '%d/%m/%Y %H:%M'), "
        "another --time-column, or --time-column none"
    )
