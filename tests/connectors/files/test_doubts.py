"""What can't be known stops the reader with the flag that settles it; what looks wrong is reported."""

import gzip
import io
import math
from datetime import datetime, timedelta

import numpy as np
import pytest

from regime_connectors.errors import InputError
from regime_connectors.files import Reader, ReadOptions, read_prices
from regime_connectors.files.parse.lines import MAX_LINE_BYTES
from tests.support.market_files import CLOSES, MINUTES, nanoseconds, only_series, scanned, table

D = "{t:%Y-%m-%d}"
PLAIN = table("Date,Close", D + ",{c}")
RETURNS = [0.8, -1.2, 0.3, -0.4, 1.5] * 8


def returns(name, spell=str):
    return table(f"Date,{name}", lambda t, n, **_: f"{t:%Y-%m-%d},{spell(RETURNS[n])}")


def with_line(text, number, line):
    lines = text.splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


DOUBTS = {
    "day or month": (
        "Date,Close\n01/02/2024,5\n02/02/2024,6\n",
        "--date-order",
        {"date_order": "dmy"},
        "2024-02-01",
        5,
    ),
    "both orders": (
        "Date,Close\n13/02/2024,5\n14/02/2024,5\n02/15/2024,6\n",
        "line 2 .* line 4 .*--date-order",
        {"date_order": "dmy"},
        "2024-02-13",
        5,
    ),
    "comma": (
        'Date,Close\n2024-01-02,"1,234"\n2024-01-03,"1,240"\n',
        "--decimal",
        {"decimal": ","},
        "2024-01-02",
        1.234,
    ),
    "log or simple": (
        returns("Return", lambda r: r / 100),
        "--kind",
        {"kind": "simple_return"},
        "2024-01-02",
        math.log1p(0.008),
    ),
    "percent or fraction": (
        returns("simple_return"),
        "--scale",
        {"scale": 0.01},
        "2024-01-02",
        math.log1p(0.008),
    ),
    "returns with a ticker's name": (
        returns("SPY"),
        "--kind.*--scale",
        {"kind": "log_return", "scale": 0.01},
        "2024-01-02",
        0.008,
    ),
    "returns named as prices": (
        returns("Close"),
        "--kind",
        {"kind": "log_return", "scale": 0.01},
        "2024-01-02",
        0.008,
    ),
    "no date": (
        table("time,price", "{t:%H:%M:%S},{c}", MINUTES),
        "--date",
        {"date": "2024-01-15"},
        "2024-01-15T09:30",
        CLOSES[0],
    ),
    "seconds since midnight": (
        table("", "342{n:02}.5,{c},{v}"),
        "--date .*--time-unit",
        {"date": "2024-01-15", "time_unit": "s"},
        "2024-01-15T09:30:00.5",
        CLOSES[0],
    ),
    "named seconds since midnight": (
        table("time,price", "342{n:02}.017459617,{c}"),
        "--date .*--time-unit",
        {"date": "2024-01-15", "time_unit": "s"},
        "2024-01-15T09:30:00.017459617",
        CLOSES[0],
    ),
    "digits day first": (
        "Date,Close\n02012024,5\n03012024,6\n",
        "--time-format",
        {"time_format": "%d%m%Y"},
        "2024-01-02",
        5,
    ),
    "odd dates, odd name": (
        table("When,Close", "{t:%Y~%j},{c}"),
        "--time-format",
        {"time_format": "%Y~%j"},
        "2024-01-02",
        CLOSES[0],
    ),
    "days since 1970": (
        table("date,close", lambda s, c, **_: f"{s // 86400},{c}"),
        "--time-column none",
        {"time_column": "none"},
        "1970-01-01",
        CLOSES[0],
    ),
    "a rising first column": (
        table("When,Close", lambda n, c, **_: f"{739253 + 2 * n},{c}"),
        "--time-column none",
        {"time_column": "none"},
        "1970-01-01",
        CLOSES[0],
    ),
    "dates across": (
        table("Symbol,2024-01-02,2024-01-03,2024-01-04,2024-01-05", "S{n},{c},{o},{h},{l}"),
        "across.*--column",
        {"column": 2, "symbol": "S0", "time_column": "none"},
        "1970-01-01",
        CLOSES[0],
    ),
    "two unnamed prices": (table("", D + ",{c},{o}"), "--column", {"column": 2}, "2024-01-02", CLOSES[0]),
    "no close": (
        table("Date,Open,High,Low", D + ",{c},{h},{l}"),
        "--column",
        {"column": "open"},
        "2024-01-02",
        CLOSES[0],
    ),
    "two closes": (
        table("Date,Close,Close", D + ",{o},{c}"),
        "--column",
        {"column": 3},
        "2024-01-02",
        CLOSES[0],
    ),
    "side by side": (
        "Date,Last,,Date,Last\n2024-01-02,5,,2024-01-03,7\n",
        "--time-column",
        {"time_column": 4, "column": 5},
        "2024-01-03",
        7,
    ),
    "mixed series": (
        table("Date,Desk,Close", f"{D},1,{{o}}\n{D},2,{{c}}"),
        "--symbol-column",
        {"symbol_column": "Desk", "symbol": 2},
        "2024-01-02",
        CLOSES[0],
    ),
    "a second table": (
        PLAIN + table("Close,Date", "{c}," + D),
        "line 42: a second table.*--skip-rows",
        {"skip_rows": 41},
        "2024-01-02",
        CLOSES[0],
    ),
    "a split number": (
        table("Date,Close", D + ",{c:,}"),
        "line 2: 3 cells.*--header-rows",
        {"header_rows": 0, "column": 2},
        "2024-01-02",
        1,
    ),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_names_the_flag_that_settles_it(tmp_path, doubt):
    text, message, options, first_time, first_value = DOUBTS[doubt]
    with pytest.raises(InputError, match=message):
        scanned(tmp_path, text)
    ticks = only_series(scanned(tmp_path, text, **options))
    assert ticks.times[0] == nanoseconds(first_time)
    assert ticks.values[0] == pytest.approx(first_value, rel=1e-12)


@pytest.mark.parametrize("text", [returns("Return (%)"), returns("Return", lambda r: f"{r}%")])
def test_a_percent_sign_gives_the_scale(tmp_path, text):
    ticks = only_series(scanned(tmp_path, text, kind="simple_return"))
    assert ticks.values == pytest.approx(np.log1p(np.array(RETURNS) / 100))


def hours(count, start=datetime(2024, 1, 1)):
    return [start + timedelta(minutes=10 * n) for n in range(count)]


def test_rows_far_below_the_sample_settle_the_date_order_and_the_decimal_mark(tmp_path):
    times = hours(2000)
    rows = [f"{time:%m/%d/%Y %H:%M};1.{200 + n % 9}" for n, time in enumerate(times)]
    ticks = only_series(scanned(tmp_path, "\n".join(["Date;Close", *rows]) + ",5"))
    assert ticks.times.tolist() == nanoseconds(times)
    assert (ticks.values[0], ticks.values[-1]) == (1200, 1201.5)


def test_a_late_row_in_the_other_date_order_stops_the_run(tmp_path):
    rows = [f"{time:%m/%d/%Y %H:%M},5" for time in hours(1500, datetime(2024, 1, 20))]
    with pytest.raises(InputError, match=r"line 1502: '13/02/2024 00:00'.*--date-order mdy"):
        scanned(tmp_path, "\n".join(["Date,Close", *rows, "13/02/2024 00:00,5"]))


@pytest.mark.parametrize("cell", ["", "null", ".", "N/A", "#N/A", " - ", "ND"])
def test_a_missing_value_keeps_its_time(tmp_path, cell):
    reader = scanned(tmp_path, with_line(PLAIN, 4, f"2024-01-04,{cell}"))
    assert np.flatnonzero(np.isnan(only_series(reader).values)).tolist() == [2]
    assert "1 missing value" in reader.notes[0]
    assert reader.warnings == []


@pytest.mark.parametrize("number", [2, 9, 41])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("{},0", "not above zero"),
        ("{},-37.63", "not above zero"),
        ("{},about 1234", "value that can't be read"),
        ("{},9223372036854775807", "code for a missing value"),
        ("{},1234²", "value that can't be read"),
        ("{},inf", "value that can't be read"),
        ("{},12\x0034", "value that can't be read"),
        ('{},"1234,5"', "value that can't be read"),
        ('{},"1234.5', "value that can't be read"),
        ("{},1,234.5", "number of cells"),
        ("{}", "number of cells"),
        ("2024-02-30,1234.5", "time that can't be read"),
        ("soon,1234.5", "time that can't be read"),
        (",1234.5", "time that can't be read"),
    ],
)
def test_a_bad_row_is_reported_by_line(tmp_path, number, row, cause):
    text = with_line(PLAIN, number, row.format(PLAIN.splitlines()[number - 1][:10]))
    reader = scanned(tmp_path, text)
    (warning,) = reader.warnings
    assert f"{cause}, at line {number}:" in warning
    values = only_series(reader).values
    assert values[~np.isnan(values)].tolist() == CLOSES[: number - 2] + CLOSES[number - 1 :]
    with pytest.raises(InputError, match=f"line {number} has"):
        scanned(tmp_path, text, bad_rows="stop")


@pytest.mark.parametrize("newest_first", [False, True])
def test_rows_out_of_order(tmp_path, newest_first):
    lines = table("Date,Close", D + ",{c}", newest_first=newest_first).splitlines()
    lines[5], lines[6] = lines[6], lines[5]
    text = "\n".join(lines)
    for policy, count in (("sort", 40), ("skip", 39)):
        reader = scanned(tmp_path, text, out_of_order=policy)
        assert "out of order, at line 7" in reader.warnings[0]
        assert np.sum(np.diff(only_series(reader).times) > 0) == count - 1
    with pytest.raises(InputError, match="line 7: out of time order"):
        scanned(tmp_path, text, out_of_order="stop")


def test_overlapping_files_count_each_return_once(tmp_path):
    header, *rows = returns("log_return", lambda r: r / 100).splitlines()
    for name, part in (("new.csv", rows[20:]), ("old.csv", rows[:25])):
        (tmp_path / name).write_text("\n".join([header, *part]))
    reader = Reader([tmp_path / "new.csv", tmp_path / "old.csv"], ReadOptions(symbol="X"))
    assert only_series(reader).values.tolist() == [r / 100 for r in RETURNS]
    assert "skipped 5 rows" in reader.warnings[0]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [20, 60])
def test_the_hour_that_comes_twice(tmp_path, newest_first, minutes):
    times = [datetime(2024, 11, 3, 2) + timedelta(minutes=minutes * n) for n in range(len(CLOSES))]

    def row(t, c, **_):
        return f"{t - timedelta(hours=4 if t < datetime(2024, 11, 3, 6) else 5)},{c}"

    reader = scanned(tmp_path, table("time,price", row, times, newest_first), timezone="America/New_York")
    assert only_series(reader).times.tolist() == nanoseconds(times)
    assert only_series(reader).values.tolist() == CLOSES


def test_warnings_about_values_say_what_to_do(tmp_path):
    mixed = table("Date,Close", lambda t, c, n, **_: f"{t:%Y-%m-%d},{c / (4 if n % 2 else 1)}")
    assert "--symbol-column" in scanned(tmp_path, mixed).warnings[0]
    assert "--kind price" in scanned(tmp_path, PLAIN, kind="log_return").warnings[0]
    assert "--kind price" in scanned(tmp_path, PLAIN, kind="simple_return").warnings[0]
    assert "--scale 0.01" in scanned(tmp_path, returns("log_return")).warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \n\n", "is empty"),
        (b"Date,Close\n", "no rows of data"),
        (b"Date,Close\n2024-01-02,null\n", "no column holds numbers"),
        (np.random.default_rng(0).bytes(5000), "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "workbook .it is damaged, or has a password"),
        (b"<!DOCTYPE html><html>Too many requests", "web page"),
        (b'{"error": "limit 25 a day"}', "JSON"),
        (gzip.compress(PLAIN.encode())[:-20], "cut short"),
        (b"PK\x03\x04 and nothing more", "damaged"),
        (b"PAR1 and nothing more", "Parquet"),
        (b"time,price\n1.63305E+12,5\n1.63305E+12,6\n", "rounded"),
        (b"time,price\n638409078000000000,5\n638409078600000000,6\n", "no date or unit"),
        (table("Date,Close", lambda t, n, **_: f"{t},110'{n % 32:02}0"), "in 32nds"),
        (table("Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec", "19{n:02}" + ",{c}" * 12), "across"),
        (PLAIN.encode() + b"7" * (MAX_LINE_BYTES + 1), "line 42: longer than the limit of 1,048,576 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        scanned(tmp_path, content)


@pytest.mark.parametrize("byte", [b"\0", b"7", b"\n"])
def test_an_endless_stream_of_nothing_is_refused_early(byte):
    class Endless(io.RawIOBase):
        """Gives one byte for ever."""

        given = 0

        def read(self, size):
            self.given += size
            assert self.given < 10**7
            return byte * size

    with pytest.raises(InputError):
        read_prices(Endless())


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "hex"},
        {"timezone": "Mars/Base"},
        {"date": "soon"},
        {"scale": 0},
        {"separator": "ab"},
        {"kind": "x"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        ReadOptions(**options)
