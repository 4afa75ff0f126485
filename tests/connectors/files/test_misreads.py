"""Tables that could be read wrongly without a word."""

import re
from datetime import datetime, timedelta

import pytest

from regime_connectors.errors import InputError
from tests.support.market_files import CLOSES, DAYS, MINUTES, nanoseconds, only_series, scanned, table

D, M = "{t:%Y-%m-%d}", "{t:%Y-%m-%d %H:%M:%S}"


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("name", ["index", "Unnamed: 0", "id", "level_0", "__index_level_0__", "seq"])
@pytest.mark.parametrize(("cell", "times"), [("{t:%Y%m%d}", DAYS), ("{s}", MINUTES), ("{ms}", DAYS)])
def test_times_are_known_by_their_values(tmp_path, name, cell, times, newest_first):
    ticks = only_series(scanned(tmp_path, table(f"{name},close", cell + ",{c}", times, newest_first)))
    assert (ticks.times.tolist(), ticks.values.tolist()) == (nanoseconds(times), CLOSES)


@pytest.mark.parametrize(
    "text",
    [
        table("id,price", "11000000{n:02},{c}"),
        table("price,volume", lambda c, n, **_: f"{c},{1_100_000_000 + n * n * 7919}"),
    ],
)
def test_trade_numbers_and_running_totals_are_no_times(tmp_path, text):
    assert not only_series(scanned(tmp_path, text)).timed


def test_falling_row_numbers_with_no_times(tmp_path):
    with pytest.raises(InputError, match=r"id falls from row to row.*--time-column none"):
        scanned(tmp_path, table("id,price", "5{n:02},{c}", newest_first=True))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("action,price", lambda c, n: f"{'ACT'[n % 3]},{c + 0.25}"),
        ("event,price", lambda c, n: f"{['add', 'delete'][n % 2]},{c + 0.25}"),
        ("kind,price", lambda c, n: f"7,{c + (-1) ** n * 60}"),
    ],
)
def test_updates_to_a_book_give_the_mid(tmp_path, header, cells):
    text = table(
        f"time,{header},bid,ask", lambda t, c, n, **_: f"{t},{cells(c, n)},{c - 0.25},{c + 0.25}", MINUTES
    )
    assert only_series(scanned(tmp_path, text)).values.tolist() == CLOSES


def test_trades_beside_their_quotes_stay_trades(tmp_path):
    text = table("time,action,price,bid,ask", M + ",T,{c},{l},{h}", MINUTES)
    assert only_series(scanned(tmp_path, text)).values.tolist() == CLOSES


@pytest.mark.parametrize("header", ["is_snapshot", "action"])
def test_updates_to_a_book_with_no_quotes_are_refused(tmp_path, header):
    text = table(f"time,{header},side,price,amount", M + ",A,bid,{c},{v}", MINUTES)
    with pytest.raises(InputError, match=r"updates to an order book.*--column"):
        scanned(tmp_path, text)
    assert only_series(scanned(tmp_path, text, column="price")).values.tolist() == CLOSES


@pytest.mark.parametrize("header", ["A,,,B,\nDate,PX_LAST,,Date,PX_LAST", "A Date,A Close,,B Date,B Close"])
def test_tables_side_by_side_whose_dates_part_late(tmp_path, header):
    def text(second_date):
        days = [f"{datetime(2020, 1, 1) + timedelta(n):%Y-%m-%d}" for n in range(1201)]
        return "\n".join([header, *(f"{days[n]},{5 + n % 2},,{second_date(days, n)}" for n in range(1200))])

    with pytest.raises(
        InputError, match=r"line 101[23], has tables side by side.*--time-column and --column"
    ):
        scanned(tmp_path, text(lambda days, n: f"{days[n + (n >= 1010)]},7"))
    shorter = scanned(tmp_path, text(lambda days, n: f"{days[n]},7" if n < 1100 else ","))
    assert [(one.symbol, one.observations) for one in shorter.summaries] == [("A", 1200), ("B", 1100)]


@pytest.mark.parametrize(
    "header",
    [
        "Name,First Corp,Second Plc\nCode,AA,BB\nCURRENCY,U$,£",
        ",AA,BB\nWährung,USD,GBP",
        ",AA,BB\n,$,£",
        ",AA,BB\nDownloaded,2024-03-01 10:00:01,2024-03-01 10:00:02",
        ",AA,BB\nDecimals,2,4\nSource,One,Other",
        "Title,First rate,Second rate\nUnits,USD,Index\nSeries ID,AA,BB",
        ",AA,BB\nCurrency,USD,GBP\nDate,Close,Close",
    ],
)
def test_a_symbol_is_no_currency_and_no_time_of_download(tmp_path, header):
    assert scanned(tmp_path, table(header, D + ",{c},{o}")).symbols == ["AA", "BB"]


def test_symbols_stay_as_they_are_spelt(tmp_path):
    codes = ["000001", "0700", "1.10", "1E5", "700"]
    text = table("date,code,close", "\n".join(f"{D},{code},{{c}}" for code in codes))
    assert scanned(tmp_path, text, symbol_column="code").symbols == codes


@pytest.mark.parametrize(("ending", "footer"), [(".0", ""), ("", ",Total,9\n")])
def test_codes_saved_as_floats_or_above_a_total(tmp_path, ending, footer):
    text = table("date,code,close", f"{D},601{ending},{{c}}\n{D},602{ending},{{o}}", footer=footer)
    assert scanned(tmp_path, text).symbols == ["601", "602"]


@pytest.mark.parametrize("mark", ",.\xa0")
def test_codes_saved_with_thousands_marks(tmp_path, mark):
    text = table("date;code;close", f"{D};600{mark}998;{{c}}\n{D};600{mark}999;{{o}}")
    assert scanned(tmp_path, text).symbols == ["600998", "600999"]


@pytest.mark.parametrize("header", ["timestamp,date,close", "fetched,from,close"])
def test_a_download_stamp_is_not_the_rows_time(tmp_path, header):
    ticks = only_series(scanned(tmp_path, table(header, f"2024-05-01 09:15:00,{D},{{c}}")))
    assert ticks.times.tolist() == nanoseconds(DAYS)


def test_a_date_out_of_reach_is_called_that(tmp_path):
    with pytest.raises(InputError, match=r"'2262-01-02' in Date is a date outside the years 1678 to 2261$"):
        scanned(tmp_path, "Date,Close\n2262-01-02,5\n2262-01-03,6\n")
    reader = scanned(tmp_path, table("Date,Close", D + ",{c}", footer="9999-12-31,5\n"))
    assert "outside the years 1678 to 2261, at line 42" in reader.warnings[0]


def test_levels_with_a_size_of_zero_are_no_trades(tmp_path):
    text = table(
        "time,side,price,size", lambda t, c, n, **_: f"{t},{['bid', 'ask'][n % 2]},{c},{n % 5}", MINUTES
    )
    with pytest.raises(InputError, match="updates to an order book"):
        scanned(tmp_path, text)


@pytest.mark.parametrize(
    ("header", "early", "late", "message"),
    [
        ("action,price,bid,ask", "T,{0},{0},{0}.5", "A,90,{0},{0}.5", "last rows suggest mid of bid and ask"),
        ("action,price", "T,{0}", "A,{0}", "by its last rows.*updates to an order book"),
        ("close,adj close", "{0},{0}", "{0},", "last rows suggest close"),
    ],
)
def test_the_choice_of_prices_is_checked_on_the_last_rows(tmp_path, header, early, late, message):
    rows = (
        f"{1_700_000_000 + n * 60},{(early if n < 1100 else late).format(100 + n % 3)}" for n in range(1400)
    )
    (warning,) = scanned(tmp_path, "\n".join([f"time,{header}", *rows])).warnings
    assert re.search(message, warning)
