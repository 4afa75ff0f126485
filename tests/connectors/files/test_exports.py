"""The same series, saved in many manners, reads the same with no flags and no warnings."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from regime_connectors.errors import InputError
from regime_connectors.files import Reader, ReadOptions
from tests.support.market_files import (
    CLOSES,
    DAYS,
    MINUTES,
    continental,
    nanoseconds,
    only_series,
    scanned,
    table,
)

D, M = "{t:%Y-%m-%d}", "{t:%Y-%m-%d %H:%M:%S}"
BAR = "{o},{h},{l},{c}"
PLAIN = table("Date,Close", D + ",{c}")


def check(reader, times=DAYS):
    ticks = only_series(reader)
    assert ticks.values.tolist() == CLOSES
    assert ticks.times.tolist() == nanoseconds(times)
    assert reader.warnings == []


DAILY = {
    "adjusted close": table("Date,Open,Close,Adj Close", D + ",{o},{h},{c}"),
    "adjusted close left blank": table("Date,Close,Adj Close", D + ",{c},"),
    "camel case": table(
        "date,close,high,adjClose,adjHigh,divCash,splitFactor",
        "{t:%Y-%m-%dT00:00:00.000Z},{o},{h},{c},{h},0.0,1.0",
    ),
    "numbered names": table("date,1. open,4. close,5. adjusted close", D + ",{o},{h},{c}"),
    "previous close first": table(
        "Date ,series ,PREV. CLOSE ,ltp ,close ,vwap ,52W H",
        '{t:%d-%b-%Y},EQ,"{o:,}","{h:,}","{c:,}",{l},{h}',
        newest_first=True,
    ),
    "dollars": table("Date,Close/Last,Volume,Open", "{t:%m/%d/%Y},${c},{v},${o}", newest_first=True),
    "two-digit years": table(
        "Date, Open, High, Low, Close", "{t:%m/%d/%y}, {o}, {h}, {l}, {c}", newest_first=True
    ),
    "two-digit years, day first": table("Date,Close", "{t:%d/%m/%y},{c}"),
    "two-digit years, year first": table("Date,Close", "{t:%y/%m/%d},{c}"),
    "month names": table("Date,Price,Change %", '"{t:%b %d, %Y}","{c:,}",0.3%'),
    "weekday names": table("Date,Close", '"{t:%A, %B %d, %Y}",{c}'),
    "short month and year": table("Date,Close", "{t.day}-{t:%b-%y},{c}"),
    "SAS dates": table("date,PRC", "{t:%d%b%Y},{c}"),
    "French months": table(
        "Date;Dernier",
        lambda t, c, **_: (
            f"{t.day} {['janv.', 'févr.'][t.month - 1]} {t.year};{continental(c, chr(0x202F))} €"
        ),
    ),
    "German quoted": table(
        '"Datum","Zuletzt","Eröffn.","Vol."',
        lambda t, c, o, **_: f'"{t:%d.%m.%Y}","{continental(c)}","{continental(o)}","1,2M"',
    ),
    "Swiss": table("Datum;Schlusskurs", lambda t, c, **_: f"{t:%d.%m.%Y};CHF {c:,}".replace(",", "'")),
    "Brazilian": table(
        "Data;Último;Abertura", lambda t, c, o, **_: f"{t:%d/%m/%Y};R$ {continental(c)};R$ {continental(o)}"
    ),
    "Nordic": table(
        "sep=;\nDate;Bid;Ask;Opening price;Closing price;Average price;",
        lambda t, c, o, **_: f"{t:%Y-%m-%d};1,5;1,6;{continental(o, '')};{continental(c, '')};3,3;",
    ),
    "Hungarian dates": table("Dátum;Záró ár", lambda t, c, **_: f"{t:%Y. %m. %d.};{continental(c, ' ')}"),
    "unknown language": table("Siku,Kufungua,Juu,Chini,Kufunga,Kiasi", f"{D},{BAR},{{v}}"),
    "Japanese dates": table("日付,始値,終値", "{t.year}年{t.month}月{t.day}日,{o},{c}"),
    "Taiwanese years": table(
        '"113年01月 各日成交資訊"\n"日期","成交股數","開盤價","收盤價",',
        '"113/{t:%m/%d}","{v:,}","{o:,}","{c:,}",',
        footer='"說明:"\n',
    ),
    "packed dates": table(
        "ts_code,trade_date,open,close,pre_close,pct_chg", "000001.SZ,{t:%Y%m%d},{o},{c},{l},0.1"
    ),
    "serials": table("Date,Close", lambda t, c, **_: f"{(t - datetime(1899, 12, 30)).days},{c}"),
    "year, month and day apart": table("Year,Month,Day,Close", "{t.year},{t.month},{t.day},{c}"),
    "an index column": table(",Date,Close", "{n}," + D + ",{c}"),
    "unnamed dates": table(",Close", D + ",{c}"),
    "no name over the dates": table('"Open" "Close"', '"' + D + '" {o} {c}'),
    "aligned with spaces": table(
        "Title:   Some index\nUnits:   Points\n\nDATE          VALUE", D + "   {c:9.2f}"
    ),
    "bars of a drawn table": table("| Date | Close |\n|---|---|", "| " + D + " | {c} |"),
    "a header behind a hash": table("# exported\n# date,close", D + ",{c}"),
    "details above": table(
        "Security,SPX Index\nStart Date,1/2/2024 0:00\nEnd Date,2/26/2024\nPeriod,D\nRows,40\n,\nDate,PX_LAST",
        "{t.month}/{t.day}/{t.year},{c}",
    ),
    "a dated title": table("2024-03-01,Daily report\nDate,Close", D + ",{c}"),
    "notes on each column above": table(
        ",BBEX3.D.USD,BBEX3.D.USD_FLAGS\n,Euro reference rate,\nunit,USD,\nunit multiplier,One,\n"
        "last update,2024-03-01 16:00:00,",
        D + ",{c},",
    ),
    "units below the names": table("Date,Open,Close\n,USD,USD", D + ",{o},{c}"),
    "groups above the names": table(",Prices,,Trading\nDate,Open,Close,Volume", D + ",{o},{c},{v}"),
    "a footer": table(
        "Date,Close", D + ",{c}", footer="\nTotal,49000.5\n,\nSource: somebody, somewhere, 2024\n\x1a"
    ),
    "a header on every page": table(
        "Date,Close", lambda t, c, n, **_: "Date,Close\n" * (n == 20) + f"{t:%Y-%m-%d},{c}"
    ),
    "empty rows": table("Date,Close", D + ",{c}\n\n,\n  "),
    "notes over two lines": table("Date,Note,Close", D + ',"one, ""two""\nthree",{c}'),
    "a stray quote": table("Date,Note,Close", D + ',5" disk,{c}'),
    "a header cell over two lines": table('Date,Open,"Adj\nClose"', D + ",{o},{c}"),
    "trailing cells left off": table(
        "Date,Close,Dividend,Note", lambda t, c, n, **_: f"{t:%Y-%m-%d},{c}" + ",0.5,paid" * (n == 9)
    ),
    "trailing separators in rows only": table("Date,Close", D + ",{c},"),
    "guarded cells": table("Date,Close", '="' + D + '",="{c}"'),
    "exponents": table("Date,Close", D + ",{c:.6E}"),
    "statistics office": table(
        "KEY,FREQ,CURRENCY,TIME_PERIOD,OBS_VALUE,DECIMALS", "EXR.D.USD,D,USD," + D + ",{c},4"
    ),
    "codes in capitals": table("TIME_PERIOD,OBS_VALUE,DECIMALS,UNIT_MULT", D + ",{c},4,0"),
    "vintage dates first": table(
        "realtime_start,realtime_end,date,value", "2024-03-01,2024-03-01," + D + ",{c}"
    ),
    "a ticker in the names": table(
        '"Index","SPY.Open","SPY.Close","SPY.Volume","SPY.Adjusted"', D + ",{o},{h},{v},{c}"
    ),
    "a currency in the names": table("Date,Open (USD),Close (USD),Market Cap (USD)", D + ",{o},{c},{v}"),
    "fields in capitals": table("Date,OPEN_PRC,TRDPRC_1,HIGH_1", D + ",{o},{c},{h}"),
    "yesterday's close": table("Date,Last Price,Yesterday Close Price", D + ",{c},{o}"),
    "a settlement beside the last trade": table("Date,Last,Settle", D + ",{o},{c}"),
    "a factor named like a price": table("Date,Close,Adj", D + ",{c},0.98"),
    "a name with its footnote": table(
        "Date,Close,Adj Close Price after all splits and dividends were allowed for", D + ",{o},{c}"
    ),
    "row numbers named Index": table("Index,Date,SPX", "{n}," + D + ",{c}"),
    "a lot size beside an unknown name": table("lot,date,qiymat", "1," + D + ",{c}"),
    "a market named with field words": table("Date,World Large Cap", D + ",{c}"),
    "whole rows in quotes": table('"Date,""Open"",Close"', '"' + D + ',""{o:,}"",{c}"'),
    "fields of a ticker beside an indicator": table(
        "Date,A.Open,A.Close,A.Adjusted,mavg", D + ",{o},{h},{c},{l}"
    ),
    "the day before's close in another language": table("Fecha,Cierre anterior,Precio", D + ",{o},{c}"),
    "an average before the close": table(
        "Siku,Kufungua,Juu,Chini,Wastani,Kufunga",
        lambda **row: "{t},{o},{h},{l},{0},{c}".format((row["o"] + row["c"]) / 2, **row),
    ),
    "a time of the day's high": table("Date,High Time,Close", D + ",10:{n:02},{c}"),
    "pence": table("Date,Close", D + ",{c}p"),
    "a last column with no name": table("Date;Open;Close", D + ";{o};{c};{v}"),
    "digits day first": table("Date,Close", "{t:%d%m%Y},{c}"),
    "six digits": table("Date,Close", "{t:%y%m%d},{c}"),
    "serials under an unknown name": table(
        "When,Close", lambda t, c, **_: f"{(t - datetime(1899, 12, 30)).days},{c}"
    ),
    "no header, digits month first": table("", "{t:%m%d%Y},{c}"),
    "no header": table("", D + ",{c}"),
    "no header, a ticker first": table("", "MSFT,{t:%Y%m%d}," + BAR + ",{v}"),
    "no header, low first": table("", "{s},{l},{h},{o},{c},{v}", newest_first=True),
    "no header, close second": table("", "{ms},{o},{c},{h},{l},{v}"),
    "no header, decimal commas": table("", lambda t, c, **_: f"{t:%d.%m.%Y};{continental(c)}"),
}
INTRADAY = {
    "nanoseconds": table(
        "ts_recv,ts_event,rtype,instrument_id,price,size,symbol",
        "{ns},{t:%Y-%m-%dT%H:%M:%S}.000000000Z,0,42,{c},{v},ESH4",
        MINUTES,
    ),
    "changing offsets": table(
        "Datetime,Close",
        lambda t, c, n, **_: f"{t + timedelta(hours=n % 3 - 5):%Y-%m-%d %H:%M:%S}-0{5 - n % 3}:00,{c}",
        MINUTES,
    ),
    "half-hour offset": table(
        "Date,Close",
        lambda t, c, **_: (
            f"{t + timedelta(hours=5.5):%a %b %d %Y %H:%M:%S} GMT+0530 (India Standard Time),{c}"
        ),
        MINUTES,
    ),
    "offset after GMT": table(
        "Local time,Open,Close",
        lambda t, c, **_: f"{t + timedelta(hours=1):%d.%m.%Y %H:%M:%S}.000 GMT+0100,1.5,{c}",
        MINUTES,
    ),
    "zone letters": table(
        "snapped_at,price,market_cap",
        lambda t, c, **_: f"{t - timedelta(hours=5):%Y-%m-%d %H:%M:%S} EST,{c},5",
        MINUTES,
    ),
    "zone name": table(
        "date,close", lambda t, c, **_: f"{t - timedelta(hours=5):%Y%m%d  %H:%M:%S} US/Eastern,{c}", MINUTES
    ),
    "twelve hours": table("Date,Close", "{t.month}/{t.day}/{t.year} {t:%I:%M:%S %p},{c}", MINUTES),
    "twelve hours apart": table("Time,Date,Last", "{t:%I:%M %p},{t:%m/%d/%Y},{c}", MINUTES),
    "dotted clock": table("Data;Prezzo", "{t:%d/%m/%Y %H.%M.%S};{c}", MINUTES),
    "compact ISO": table("time,price", "{t:%Y%m%dT%H%M%SZ},{c}", MINUTES),
    "FIX": table("time,price", "{t:%Y%m%d-%H:%M:%S}.000,{c}", MINUTES),
    "fourteen digits": table("time,price", "{t:%Y%m%d%H%M%S},{c}", MINUTES),
    "clock without leading zeros": table("<DATE>,<TIME>,<LAST>", "{t:%Y%m%d},{t.hour}{t:%M%S},{c}", MINUTES),
    "changing epoch units": table("unix,close", lambda c, n, s, **_: f"{s * 1000 ** (n // 10)},{c}", MINUTES),
    "epochs with decimals": table("Timestamp,Close", "{s}.0,{c}", MINUTES),
    "epochs with thousands marks": table("", '"{ms:,}",{c}', MINUTES),
    "a date beside an epoch": table("date,timestamp,price", D + ",{ms},{c}", MINUTES),
    "serials with fractions": table(
        "Date,Close", lambda t, c, **_: f"{(t - datetime(1899, 12, 30)) / timedelta(1):.6f},{c}", MINUTES
    ),
    "one-letter names": table("v,vw,o,c,h,l,t,n", "{v},{l},{o},{c},{h},{l},{ms},{n}", MINUTES),
    "open and close times": table("open_time,open,close,close_time", "{ms},{o},{c},{ms}", MINUTES),
    "trade numbers like epochs": table("", "11000000{n:02},{c},{v},{ms},True", MINUTES),
    "a D before the clock": table("time,price", "{t:%Y.%m.%dD%H:%M:%S}.000000000,{c}", MINUTES),
    "hours and minutes apart": table("Date,Hour,Minute,Price", D + ",{t.hour},{t.minute},{c}", MINUTES),
    "an id like an epoch": table("lTid,QuoteDateTime,Price", "40000000{n:02}," + M + ",{c}", MINUTES),
    "yesterday's close on every tick": table("time,last,close", M + ",{c},1230.5", MINUTES),
    "letters for trades": table("t,p,s,i", M + ",{c},{v},{n}", MINUTES),
    "no header, a trade and its quotes": table("", M + ",{c},{l},{h},{v}", MINUTES),
    "no header, date and clock": table("", "{t:%Y.%m.%d},{t:%H:%M}," + BAR + ",{v}", MINUTES),
    "no header, clock digits": table("", "{t:%m/%d/%Y},{t:%H%M}," + BAR + ",{v}", MINUTES),
    "no header, long fraction": table("", "{t:%Y%m%d %H%M%S} 0000000;{c};{v}", MINUTES),
    "no header, spaces": table("", M + " {c}", MINUTES),
    "spaces under two names": table("time price", M + " {c}", MINUTES),
}


@pytest.mark.parametrize("manner", DAILY)
def test_daily(tmp_path, manner):
    check(scanned(tmp_path, DAILY[manner]))


@pytest.mark.parametrize("manner", INTRADAY)
def test_intraday(tmp_path, manner):
    check(scanned(tmp_path, INTRADAY[manner]), MINUTES)


@pytest.mark.parametrize(
    ("encoding", "header", "name"),
    [
        ("utf-8-sig", "Date,Name,Open,Close", "Société"),
        ("utf-16", "Date,Name,Open,Close", "Société"),
        ("utf-16-be", "Date,Name,Open,Close", "Société"),
        ("utf-32", "Date,Name,Open,Close", "Société"),
        ("cp1252", "Date,Nom,Ouverture,Clôture", "Société"),
        ("cp1252", "Date,Name,Open,Close", "Nestlé"),
        ("cp1250", "Data,Nazwa,Otwarcie,Zamknięcie", "Żywiec"),
        ("cp1251", "Дата,Название,Открытие,Закрытие", "Газпром"),
        ("cp1254", "Tarih,Name,Açılış,Kapanış", "Şişecam"),
        ("gbk", "日期,名称,前收盘,收盘价", "上证指数"),
        ("big5", "日期,Name,開盤價,收盤價", "台積電"),
        ("shift_jis", "日付,銘柄,始値,終値", "トヨタ"),
        ("cp949", "일자,종목명,시가,종가", "삼성전자"),
    ],
)
def test_encodings(tmp_path, encoding, header, name):
    reader = scanned(tmp_path, table(header, f"{D},{name},{{o}},{{c}}").encode(encoding))
    check(reader)
    assert reader.symbols == [name]


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends(tmp_path, end):
    check(scanned(tmp_path, PLAIN.rstrip().replace("\n", end)))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed(tmp_path, pack):
    reader = scanned(tmp_path, pack(PLAIN.encode()), "BRK.B.csv.gz")
    check(reader)
    assert reader.symbols == ["BRK.B"]


def test_zip_gives_its_tables_and_not_its_reports(tmp_path):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in {
            "d/A.csv": PLAIN,
            "d/B.csv": PLAIN,
            "status.txt": "fine",
            "__MACOSX/._A.csv": "\0",
        }.items():
            archive.writestr(name, text)
    assert scanned(tmp_path, content.getvalue(), "all.zip").symbols == ["A", "B"]
    check(scanned(tmp_path, content.getvalue(), "all.zip", sheet="B.csv"))


def test_workbook_gives_its_first_sheet_of_data(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me, 2024"])
    sheet = book.create_sheet("Prices")
    for row in [["Some index"], [], ["Date", "Time", "Close", "Note"]]:
        sheet.append(row)
    for time, close in zip(MINUTES, CLOSES, strict=True):
        sheet.append([time.date(), time.time(), close])
    book.save(path := tmp_path / "book.xlsx")
    check(reader := Reader(path), MINUTES)
    assert "sheet 'Prices'" in reader.notes[0]
    with pytest.raises(InputError, match="--sheet is one of Sheet, Prices"):
        Reader(path, ReadOptions(sheet="Other")).scan()


def test_parquet_with_a_zoned_index(tmp_path):
    index = pd.DatetimeIndex(MINUTES, tz="UTC").tz_convert("America/New_York")
    pd.DataFrame({"close": CLOSES, "lists": [[1]] * len(CLOSES)}, index).to_parquet(
        path := tmp_path / "x.parquet"
    )
    check(Reader(path), MINUTES)


@pytest.mark.parametrize(
    "spell",
    [
        "{0:%Y-%m}",
        "{0:%Y%m}",
        "{0:%b %Y}",
        "{0:%b-%y}",
        "{0:%m/%Y}",
        "{0:%m.%Y}",
        "{0:%YM%m}",
        "{0:%Y}Q{1}",
        "Q{1} {0:%Y}",
    ],
)
def test_months_and_quarters_are_stamped_with_their_first_day(tmp_path, spell):
    starts = [datetime(1998 + n // 4, 1 + n % 4 * 3, 1) for n in range(len(CLOSES))]
    text = table("Date,Close", lambda t, c, **_: f"{spell.format(t, t.month // 3 + 1)},{c}", starts)
    check(scanned(tmp_path, text), starts)


@pytest.mark.parametrize("unit", ["{s}", "{ms}"])
def test_epochs_that_pass_through_1970(tmp_path, unit):
    times = [datetime(1969, 12, 1) + timedelta(7 * n) for n in range(len(CLOSES))]
    check(scanned(tmp_path, table("time,close", unit + ",{c}", times)), times)


TWO_SYMBOLS = {
    "wide": table("Date,AA,BB", D + ",{c},{o}"),
    "wide under a group": table(",Prices,\nDate,AA,BB", D + ",{c},{o}"),
    "wide with a volume": table("Date,AA,BB,Volume", D + ",{c},{o},{v}"),
    "fields over tickers": table(
        "Price,Close,Close,Low,Low\nTicker,AA,BB,AA,BB\nDate,,,,", D + ",{c},{o},{l},{l}"
    ),
    "tickers over fields, merged": table(",AA,,BB,\nDate,Low,Close,Low,Close", D + ",{l},{c},{l},{o}"),
    "joined names": table("Date,Close_AA,Close_BB,Volume_AA,Volume_BB", D + ",{c},{o},{v},{v}"),
    "pairs as names": table(
        '''Date,"('Adj Close', 'AA')","('Adj Close', 'BB')","('Close', 'AA')"''', D + ",{c},{o},{l}"
    ),
    "tickers over their own dates": table("AA,,BB,\nDate,Close,Date,Close", f"{D},{{c}},{D},{{o}}"),
    "long, with the vendor's number": table(
        "date,instrument_id,close,symbol", f"{D},1,{{c}},AA\n{D},2,{{o}},BB"
    ),
    "long": table("date,ticker,close", f"{D},AA,{{c}}\n{D},BB,{{o}}"),
    "long, newest first": table("date,ticker,close", f"{D},AA,{{c}}\n{D},BB,{{o}}", newest_first=True),
    "long, one after the other": table("Date,Close,Name", D + ",{c},AA") + table("", D + ",{o},BB"),
    "long, unknown name": table("date,thing,value", f"{D},AA,{{c}}\n{D},BB,{{o}}"),
    "long, no header": table("", f"{D},AA,{{c}}\n{D},BB,{{o}}"),
}


@pytest.mark.parametrize("layout", TWO_SYMBOLS)
def test_layouts(tmp_path, layout):
    reader = scanned(tmp_path, TWO_SYMBOLS[layout])
    assert reader.symbols == ["AA", "BB"]
    assert reader.series()["BB"].values[1:].tolist() == [round(close + 0.37, 2) for close in CLOSES[:-1]]
    check(scanned(tmp_path, TWO_SYMBOLS[layout], symbol="AA"))


def test_tickers_that_are_also_words(tmp_path):
    names = ["NA", "LOW", "BID", "IBM", "KO", "GE", "PG", "XOM", "7203"]
    assert scanned(tmp_path, table("Date," + ",".join(names), D + ",{c}" * len(names))).symbols == names
    assert scanned(tmp_path, table("Date,LOW_CLOSE,MA_CLOSE", D + ",{c},{o}")).symbols == ["LOW", "MA"]
    assert scanned(tmp_path, table("Date,Symbol,Close", f"{D},NA,{{c}}\n{D},007,{{c}}")).symbols == [
        "NA",
        "007",
    ]


@pytest.mark.parametrize("names", ["Index,Fund", "Gold Price,Bitcoin", "Gold,High Yield"])
def test_a_known_word_in_one_name_hides_no_other_series(tmp_path, names):
    assert scanned(tmp_path, table("Date," + names, D + ",{c},{o}")).symbols == names.split(",")


def test_the_finer_of_two_epochs_is_taken(tmp_path):
    times = [time + timedelta(milliseconds=250) for time in MINUTES]
    check(scanned(tmp_path, table("time,price,time_msc", "{s},{c},{s}250", times)), times)


def test_series_that_keep_their_ranks_are_not_bars(tmp_path):
    text = table("Date,2Y,5Y,10Y,30Y", lambda t, c, **_: f"{t:%Y-%m-%d},{c},{c + 20},{c + 30},{c + 50}")
    assert scanned(tmp_path, text).symbols == ["2Y", "5Y", "10Y", "30Y"]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,ask,bid,bid_size", M + ",{h},{l},{v}"),
        ("DateTime,BidOpen,BidClose,AskOpen,AskClose", M + ",{o},{l},{o},{h}"),
        ("<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>", "{t:%Y.%m.%d}\t{t:%H:%M:%S}.000\t{l}\t{h}\t0.0"),
        ("time,asks[0].price,bids[0].price,asks[1].price,bids[1].price", M + ",{h},{l},{o},{c}"),
        ("t,ap,as,bp,bs", M + ",{h},{v},{l},{v}"),
        ("", M + ",{h},{l}"),
        ("", "EUR/USD,{t:%Y%m%d %H:%M:%S}.000,{l},{h}"),
        ("", "{t:%Y%m%d %H%M%S}000,{l},{h},0"),
    ],
)
def test_quotes_give_their_mid(tmp_path, header, row):
    ticks = only_series(scanned(tmp_path, table(header, row, MINUTES)))
    mids = table("", lambda h, l, **_: str((h + l) / 2))  # noqa: E741
    assert ticks.values.tolist() == list(map(float, mids.split()))
    assert ticks.times.tolist() == nanoseconds(MINUTES)


@pytest.mark.parametrize(
    "text",
    [
        table("price", "{c}"),
        table("", "{c}"),
        table(",0", "{n},{c}"),
        table("t,price", "{n},{c}"),
        table("Kurs", lambda c, **_: continental(c)),
        table("step,price", "{n},{c}", footer="Total,49000\n"),
        table("time,symbol,price,log_return,state", "{n},X,{c},0.01,calm"),
    ],
)
def test_rows_without_times_are_counted(tmp_path, text):
    ticks = only_series(scanned(tmp_path, text))
    assert not ticks.timed
    assert ticks.values.tolist() == CLOSES
    assert np.array_equal(ticks.times, np.arange(len(CLOSES)))
