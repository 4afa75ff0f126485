"""Highs, lows, volumes, contracts, zones and the meaning of a stamp, by every way in."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from regime_connectors.errors import InputError
from regime_connectors.files import Reader, ReadOptions, read_prices
from tests.support.market_files import CLOSES, DAYS, MINUTES, nanoseconds, only_series, scanned, table

D, M = "{t:%Y-%m-%d}", "{t:%Y-%m-%d %H:%M:%S}"
BAR = "{o},{h},{l},{c},{v}"
HIGHS, LOWS, VOLUMES = ([float(cell) for cell in table("", field).split()] for field in ("{h}", "{l}", "{v}"))
SEVEN_MINUTES = 420 * 10**9

RANGES = {
    "plain": table("Date,Open,High,Low,Close,Volume", f"{D},{BAR}"),
    "newest first": table("Date,Open,High,Low,Close,Volume", f"{D},{BAR}", newest_first=True),
    "letters": table("t,o,h,l,c,v", "{ms}," + BAR),
    "no header": table("", "{ms}," + BAR),
    "no header, an average before the volume": table("", "{s},{o},{h},{l},{c},{c},{v}"),
    "no header, low first": table("", "{s},{l},{h},{o},{c},{v}"),
    "German": table("Datum;Erster;Hoch;Tief;Schlusskurs;Stück", f"{D},{BAR}").replace(",", ";"),
    "a ticker that is a field": table("Date,LOW.High,LOW.Low,LOW.Close,LOW.Volume", D + ",{h},{l},{c},{v}"),
    "Bloomberg": table("Date,PX_HIGH,PX_LOW,PX_LAST,PX_VOLUME", D + ",{h},{l},{c},{v}"),
    "a year's high first": table(
        "Date,52W High,52W Low,High,Low,Close,Volume", D + ",2000,900,{h},{l},{c},{v}"
    ),
    "an empty volume first": table("Date,High,Low,Close,Vol,TickVol", D + ",{h},{l},{c},0,{v}"),
    "adjusted": table(
        "Date,High,Low,Close,Adj Close,Volume",
        lambda t, h, l, c, v, n, **_: f"{t},{h * (k := 1 + n // 9)},{l * k},{c * k},{c},{v}",  # noqa: E741
    ),
    "adjusted already": table("date,adjHigh,adjLow,adjClose,volume", D + ",{h},{l},{c},{v}"),
    "a split factor": table(
        "date,ASKHI,BIDLO,PRC,VOL,CFACPR",
        lambda t, h, l, c, v, n, **_: f"{t},{h * (k := 4 if n < 9 else 1)},{l * k},{c * k},{v},{k}",  # noqa: E741
    ),
    "bids and asks": table(
        "time,BidHigh,BidLow,BidClose,AskHigh,AskLow,AskClose,Volume",
        lambda t, h, l, c, v, **_: f"{t},{h - 1},{l - 1},{c - 1},{h + 1},{l + 1},{c + 1},{v}",  # noqa: E741
    ),
    "fields over tickers": table(
        "Price,Close,Close,High,High,Low,Low,Volume,Volume\nTicker" + ",B,A" * 4 + "\nDate" + "," * 8,
        D + ",{o},{c},9999,{h},9,{l},7,{v}",
    ),
    "joined names": table(
        "Date,Close_B,Close_A,High_A,Low_A,Volume_B,Volume_A", D + ",{o},{c},{h},{l},7,{v}"
    ),
    "long": table("date,ticker,high,low,close,volume", f"{D},B,9,7,8,1\n{D},A,{{h}},{{l}},{{c}},{{v}}"),
}


def check_candles(ticks):
    for found, expected in zip(
        (ticks.values, ticks.highs, ticks.lows, ticks.volumes), (CLOSES, HIGHS, LOWS, VOLUMES), strict=True
    ):
        assert found == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("layout", RANGES)
def test_ranges_and_volumes_go_with_their_close(tmp_path, layout):
    series = scanned(tmp_path, RANGES[layout]).series()
    check_candles(series["A"] if len(series) > 1 else next(iter(series.values())))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (RANGES["plain"], {"column": "Open"}),
        (RANGES["no header"], {"column": 2}),
        (table("time,last,high,low", M + ",{c},2000,900", MINUTES), {}),
        (table("Date,High,Low,Adj Close", D + ",{h},{l},{c}"), {}),
        (table("Date,High,Low,Close", D + ",{v},{l},{c}"), {}),
    ],
    ids=["an open", "an unnamed open", "the day's so far", "nothing to adjust by", "not its own"],
)
def test_a_range_that_is_not_the_rows_own_is_left_out(tmp_path, text, options):
    assert only_series(scanned(tmp_path, text, **options)).highs is None


def test_a_bad_high_costs_its_row_nothing_else(tmp_path):
    text = RANGES["plain"].replace(f",{HIGHS[3]},", ",oops,", 1)
    ticks = only_series(scanned(tmp_path, text, scale=2))
    assert np.flatnonzero(np.isnan(ticks.highs)).tolist() == [3]
    assert (ticks.values[3], ticks.lows[3], ticks.volumes[3]) == (2 * CLOSES[3], 2 * LOWS[3], VOLUMES[3])


def test_files_with_and_without_ranges_join(tmp_path):
    (tmp_path / "a.csv").write_text("Date,Close\n2023-12-28,1230\n2023-12-29,1231\n")
    (tmp_path / "b.csv").write_text(RANGES["plain"])
    frame = read_prices([tmp_path / "a.csv", tmp_path / "b.csv"], symbol="X")
    assert list(frame) == ["time", "symbol", "price", "high", "low", "volume"]
    np.testing.assert_array_equal(frame["high"], [np.nan, np.nan, *HIGHS])
    pd.testing.assert_frame_equal(read_prices(frame), frame)


UNEVEN = [MINUTES[0] + timedelta(milliseconds=n * n * 137) for n in range(len(MINUTES))]


@pytest.mark.parametrize(
    ("header", "row", "times", "stamps"),
    [
        ("", "{ms}," + BAR, MINUTES, "start"),
        ("", "{t:%Y.%m.%d,%H:%M}," + BAR, MINUTES, "start"),
        ("open_time,open,high,low,close,volume", "{ms}," + BAR, MINUTES, "start"),
        ("close_time,open,high,low,close,volume", "{ms}," + BAR, MINUTES, "end"),
        ("time,close,until", lambda ms, c, **_: f"{ms},{c},{ms + 419_999}", MINUTES, "start"),
        ("t,o,h,l,c,v", f"{M},{BAR}", MINUTES, "start"),
        ("time,open,high,low,close,Volume", "{s}," + BAR, MINUTES, "start"),
        ("Datetime,Open,High,Low,Close,Volume,Dividends,Stock Splits", f"{M},{BAR},0,0", MINUTES, "start"),
        ("Date,Time,Open,High,Low,Close,Up,Down", "{t:%m/%d/%Y,%H:%M}," + BAR + ",3", MINUTES, "end"),
        ("time,open,high,low,close,volume", f"{M},{BAR}", MINUTES, None),
        ("time,price", M + ",{c}", MINUTES, None),
        ("Date,Open,High,Low,Close,TickVol", f"{D},{BAR}", DAYS, None),
        ("time,price", "{t},{c}", UNEVEN, "end"),
        ("time,bid,ask", M + ",{l},{h}", MINUTES, "end"),
    ],
)
def test_the_layout_tells_which_end_a_stamp_is(tmp_path, header, row, times, stamps):
    ticks = only_series(scanned(tmp_path, table(header, row, times)))
    assert ticks.stamps == stamps
    assert ticks.times.tolist() == nanoseconds(times)
    assert ticks.length == (None if times is UNEVEN else 86_400 * 10**9 if times is DAYS else SEVEN_MINUTES)


def test_start_stamps_move_to_the_end_of_a_candle_and_not_to_the_next_row(tmp_path):
    starts = [time + timedelta(hours=7 * (n // 8), minutes=7 * (n // 3)) for n, time in enumerate(MINUTES)]
    ticks = only_series(scanned(tmp_path, table("time,close", M + ",{c}", starts), stamps="start"))
    assert (ticks.stamps, ticks.length) == ("end", SEVEN_MINUTES)
    assert (ticks.times - nanoseconds(starts) == SEVEN_MINUTES).all()


def test_a_month_ends_where_the_next_starts(tmp_path):
    starts = [datetime(2020 + n // 12, 1 + n % 12, 1) for n in range(len(CLOSES) + 1)]
    ticks = only_series(scanned(tmp_path, table("Date,Close", D + ",{c}", starts[:-1]), stamps="start"))
    assert ticks.times.tolist() == nanoseconds(starts[1:])


def test_a_candles_length_is_found_among_more_symbols_than_the_sample_holds(tmp_path):
    rows = [f"{time},S{n},5" for time in MINUTES[:2] for n in range(1100)]
    reader = scanned(tmp_path, "\n".join(["time,symbol,close", *rows]), stamps="start", symbol="S7")
    assert only_series(reader).times.tolist() == nanoseconds(MINUTES[1:3])


@pytest.mark.parametrize(("volume", "stamps"), [("0", "start"), ("{v}", None)])
def test_histdata_is_told_from_ninjatrader_by_its_volumes(tmp_path, volume, stamps):
    text = table("", "{t:%Y%m%d %H%M%S};{o};{h};{l};{c};" + volume, MINUTES)
    assert only_series(scanned(tmp_path, text)).stamps == stamps


def test_trades_have_no_start(tmp_path):
    with pytest.raises(InputError, match="how long a candle is"):
        scanned(tmp_path, table("time,price", "{t},{c}", UNEVEN), stamps="start")


@pytest.mark.parametrize(
    ("header", "zone", "hours"),
    [
        ("Date (ET),Close", "America/New_York", 5),
        ("timestamp_est,close", "America/New_York", 5),
        ("Time (Asia/Tokyo),Close", "Asia/Tokyo", -9),
        ("Time (New York),Close", "America/New_York", 5),
        ("time_america_new_york,close", "America/New_York", 5),
        ("Time (MST),Close", "America/Denver", 7),
        ("Date (UTC+8),Close", "Etc/GMT-8", -8),
        ("Time (UTC+3:30),Close", None, -3.5),
        ("Time (GMT-0330),Close", None, 3.5),
        ("Time zone: Europe/Berlin\nTime,Close", "Europe/Berlin", -1),
        ("Gmt time,Close", None, 0),
        ("Time,ET", None, 0),
    ],
)
def test_a_zone_in_the_header_is_used(tmp_path, header, zone, hours):
    text = table(header, M + ",{c}", MINUTES)
    ticks = only_series(scanned(tmp_path, text))
    assert ticks.zone == zone
    assert ticks.times.tolist() == nanoseconds([time + timedelta(hours=hours) for time in MINUTES])
    assert only_series(scanned(tmp_path, text, timezone="UTC")).times.tolist() == nanoseconds(MINUTES)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("name", "spell"), [("contract", "CL{}"), ("Expiry", "2024-0{}-20"), ("Delivery Month", "20240{}")]
)
def test_a_roll_marks_the_first_price_of_a_contract(tmp_path, name, spell, newest_first):
    def row(t, c, n, **_):
        return f"{t:%Y-%m-%d},CL,{spell.format(3 + n // 15)},{'' if n == 30 else c}"

    ticks = only_series(scanned(tmp_path, table(f"date,symbol,{name},close", row, DAYS, newest_first)))
    assert np.flatnonzero(ticks.rolls).tolist() == [15, 31]


ZONED = pd.DatetimeIndex(MINUTES, tz="UTC", name="time").tz_convert("America/New_York")
FRAME = pd.DataFrame({"High": HIGHS, "Low": LOWS, "Close": CLOSES, "Volume": VOLUMES}, ZONED)
TABLES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow in pandas": lambda frame: frame.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "two levels of names": lambda frame: pd.concat({"A": frame}, axis=1, names=["Ticker", "Price"]),
    "two levels of rows": lambda frame: pd.concat({"A": frame}, names=["symbol"]),
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "lazy polars": lambda frame: pl.from_pandas(frame.reset_index()).lazy(),
    "Arrow": lambda frame: pa.Table.from_pandas(frame),
}


@pytest.mark.parametrize("library", TABLES)
def test_a_table_in_memory_is_read_like_a_file(library):
    order = np.random.default_rng(0).permutation(len(FRAME))
    ticks = only_series(Reader(TABLES[library](FRAME.iloc[order]), numbered=True))
    check_candles(ticks)
    assert (ticks.times.tolist(), ticks.zone) == (nanoseconds(MINUTES), "America/New_York")
    assert order[ticks.rows].tolist() == list(range(len(FRAME)))


@pytest.mark.parametrize(
    ("series", "symbol", "timed"),
    [
        (pd.Series(CLOSES), "series", False),
        (pd.Series(CLOSES, range(80, 0, -2), name="close"), "series", False),
        (pd.Series(CLOSES, DAYS, name="SPY"), "SPY", True),
        (pd.Series(CLOSES, [day.date() for day in DAYS]), "series", True),
        (pd.Series(CLOSES, pd.PeriodIndex(DAYS, freq="D")), "series", True),
        (pd.Series(CLOSES, nanoseconds(DAYS)), "series", True),
        (pl.Series("price", CLOSES), "series", False),
    ],
)
def test_a_series(series, symbol, timed):
    ticks = only_series(Reader(series))
    assert (ticks.symbol, ticks.values.tolist()) == (symbol, CLOSES)
    assert ticks.times.tolist() == (nanoseconds(DAYS) if timed else list(range(len(CLOSES))))


def test_a_tables_bad_rows_are_named_and_keep_the_others_in_place():
    frame = pd.DataFrame({"date": DAYS, "note": 'two\nlines, "so"', "close": CLOSES})
    frame.loc[0, "close"], frame.loc[4, "close"], frame.loc[7, "date"] = np.nan, -1, pd.NaT
    reader = Reader(frame, ReadOptions(symbol_column="none"), numbered=True)
    ticks = only_series(reader)
    assert ticks.rows.tolist() == [n for n in range(1, len(DAYS)) if n != 7]
    assert "not above zero, at row 5" in reader.warnings[0]


@pytest.mark.parametrize("thing", [pd.DataFrame(), 5, {"a": 1}, pd.DataFrame({"a": ["x", "y"]})])
def test_what_is_no_table_of_prices_is_refused(thing):
    with pytest.raises(InputError):
        read_prices(thing)
