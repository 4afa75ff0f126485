"""JSON in the shapes that market APIs give it, workbooks, Feather, and research databases."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from regime_connectors.errors import InputError
from regime_connectors.files import Reader
from tests.support.market_files import CLOSES, DAYS, MINUTES, nanoseconds, only_series, scanned, table

EXPORTS = Path(__file__).parents[2] / "data" / "exports"
D = "{t:%Y-%m-%d}"


@pytest.mark.parametrize(
    "export", json.loads((EXPORTS / "expected.json").read_text("utf-8")), ids=lambda export: export["file"]
)
def test_invented_exports(export):
    reader = Reader(EXPORTS / export["file"]).scan()
    assert reader.warnings == []
    for found, expected in zip(reader.summaries, export["series"], strict=True):
        assert expected["symbol"] in (None, found.symbol)
        assert found.observations == expected["observations"]
        assert [found.first_time, found.last_time] == nanoseconds(
            [expected["first_time"], expected["last_time"]]
        )
        assert [found.first_value, found.last_value] == pytest.approx(
            [expected["first_value"], expected["last_value"]]
        )


def each(row, times=MINUTES):
    """A list of what the function makes of each candle."""
    return json.loads("[" + ",".join(table("", lambda **f: json.dumps(row(f)), times).splitlines()) + "]")


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def named(f, names="open high low close volume", spell=lambda number: number):
    return {name: spell(f[letter]) for name, letter in zip(names.split(), "ohlcv", strict=False)}


def iso(f):
    return f["t"].isoformat() + "Z"


def new_york(f):
    return str(f["t"] - pd.Timedelta(hours=5))


ALPACA = each(lambda f: {"t": iso(f), **named(f, "o h l c v"), "n": f["n"], "vw": f["o"]})
FRAME = pd.DataFrame(each(named), pd.DatetimeIndex(MINUTES, name="date"))
CANDLES = {
    "Alpha Vantage": {
        "Meta Data": {
            "2. Symbol": "A",
            "3. Last Refreshed": "2024-01-15 19:55:00",
            "6. Time Zone": "US/Eastern",
        },
        "Time Series (5min)": dict(
            each(
                lambda f: [
                    new_york(f),
                    {f"{n}. {k}": v for n, (k, v) in enumerate(named(f, spell=str).items(), 1)},
                ]
            )[::-1]
        ),
    },
    "Alpaca": {"bars": ALPACA, "symbol": "A", "next_page_token": None},
    "Alpaca, by symbol": {"bars": {"B": ALPACA[:5], "A": ALPACA}, "next_page_token": None},
    "Alpaca, pages": lines({"bars": page, "symbol": "A"} for page in (ALPACA[:9], ALPACA[9:], [])),
    "Alpaca, an empty page first": lines({"bars": page, "symbol": "A"} for page in ([], ALPACA)),
    "Alpaca's stream": lines([[{"T": "success"}], *([{"T": "b", "S": "A", **bar}] for bar in ALPACA)]),
    "Binance's stream, with unfinished candles": lines(
        {"E": pd.Timestamp(bar["t"]).value // 10**6 + 420_009, "s": "A", "k": bar | changed}
        for bar in ALPACA
        for changed in ({"x": False, "c": bar["o"]}, {"x": True})
    ),
    "Alpha Vantage, a coin in dollars twice": {
        "Meta Data": {"2. Digital Currency Code": "A"},
        "Time Series": {
            bar["t"]: {f"1{n}. {k} (USD)": bar[k[0]] for k in ("high", "low", "close") for n in "ab"}
            for bar in ALPACA
        },
    },
    "a pasted answer": f"// saved\n```json\n{json.dumps(ALPACA)}\n```\n",
    "Polygon": {
        "ticker": "A",
        "adjusted": True,
        "results": each(lambda f: named(f, "o h l c v") | {"t": f["ms"]}),
    },
    "Binance": each(
        lambda f: [f["ms"], *named(f, spell=str).values(), f["ms"] + 419_999, "9.5", 3, "1", "2", "0"]
    ),
    "ccxt, a line each": lines(each(lambda f: [f["ms"], *named(f).values()])),
    "records, a line each": lines(each(lambda f: {"date": iso(f), **named(f)})),
    "Kraken": {
        "error": [],
        "result": {"A": each(lambda f: [f["s"], *(f[k] for k in "ohlccv"), 4]), "last": 1705311000},
    },
    "Bybit": {"result": {"symbol": "A", "list": each(lambda f: [str(f[k]) for k in ("ms", *"ohlcv")])[::-1]}},
    "OANDA": {
        "instrument": "A",
        "candles": each(
            lambda f: {"complete": True, "volume": f["v"], "time": iso(f), "mid": named(f, "o h l c", str)}
        ),
    },
    "Finnhub": {"s": "ok", "t": each(lambda f: f["s"])} | {k: each(lambda f, k=k: f[k]) for k in "chlov"},
    "Yahoo": {
        "chart": {
            "result": [
                {
                    "meta": {
                        "symbol": "A",
                        "timezone": "EST",
                        "validRanges": ["1d"],
                        "regularMarketTime": 1705311000,
                    },
                    "timestamp": each(lambda f: f["s"]),
                    "indicators": {"quote": [FRAME.to_dict("list")]},
                }
            ],
            "error": None,
        }
    },
    "Twelve Data": {
        "meta": {"symbol": "A", "currency": "USD", "exchange_timezone": "America/New_York"},
        "values": each(lambda f: {"datetime": new_york(f), **named(f, spell=str)})[::-1],
    },
    "a list of symbols": [{"symbol": symbol, "historical": ALPACA} for symbol in "AB"],
    "names beside arrays": {
        "dataset": {"column_names": ["Date", *FRAME], "data": each(lambda f: [iso(f), *named(f).values()])}
    },
    "names in the first array": [["Date", *FRAME], *each(lambda f: [iso(f), *named(f).values()])],
    **{
        f"pandas, {orient}": FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split", "table")
    },
    "pandas, numbered rows": FRAME.reset_index().to_json(date_format="iso"),
}


def as_text(content):
    return content if isinstance(content, str) else json.dumps(content, indent=1)


@pytest.mark.parametrize("shape", CANDLES)
def test_json_candles(tmp_path, shape):
    text = as_text(CANDLES[shape])
    reader = scanned(tmp_path, text, "x.json" if '"A"' in text else "A.json")
    ticks = reader.series()["A"]
    assert (ticks.times.tolist(), ticks.values.tolist()) == (nanoseconds(MINUTES), CLOSES)
    assert (ticks.highs.tolist(), ticks.lows.tolist()) == (FRAME["high"].tolist(), FRAME["low"].tolist())
    assert reader.warnings == []


TICKS = {
    "Binance trades": each(
        lambda f: {"a": 1_100_000_000 + f["n"], "p": str(f["c"]), "q": "0.5", "T": f["ms"], "m": True}
    ),
    "Binance's stream of trades": lines(
        each(
            lambda f: {
                "E": f["ms"] + 1003,
                "s": "AB",
                "t": 1_700_000_000 + f["n"],
                "p": f["c"],
                "q": 1,
                "T": f["ms"],
            }
        )
    ),
    "Binance's best quotes": lines(
        each(
            lambda f: {"u": f["n"], "b": f["c"] - 0.25, "B": f["v"], "a": f["c"] + 0.25, "A": 3, "T": f["ms"]}
        )
    ),
    "Binance's mark prices, with the time of the next funding": lines(
        each(lambda f: {"E": f["ms"], "s": "AB", "p": f["c"], "P": f["h"], "T": 1_705_400_000_000})
    ),
    "Binance's tickers": lines(
        each(lambda f: {"E": f["ms"], "p": f["n"] - 9, "C": f["ms"], "L": f["n"], **named(f, "o h l c v")})
    ),
    "Polygon quotes": {
        "results": each(lambda f: {"t": f["ns"], "p": f["c"] - 0.25, "s": 1, "P": f["c"] + 0.25, "S": f["v"]})
    },
    "ccxt books": lines(
        each(
            lambda f: {
                "timestamp": f["ms"],
                "bids": [[f["c"] - 0.25, 1], [1, 2]],
                "asks": [[f["c"] + 0.25, 1]],
                "nonce": f["n"],
            }
        )
    ),
    "Alpaca trades": {
        "trades": each(lambda f: {"t": iso(f), "x": "V", "p": f["c"], "s": 5, "c": ["@", "I"], "i": 7})
    },
    "ccxt trades": each(
        lambda f: {"info": {"price": "1", "T": "2"}, "timestamp": f["ms"], "price": f["c"], "fee": None}
    ),
    "ccxt trades, with Binance's own letters": each(
        lambda f: {"info": {"p": f["o"], "q": 1, "T": f["ms"]}, "timestamp": f["ms"], "price": f["c"]}
    ),
    "Polygon's stream, with sorted keys": lines(
        each(lambda f: [{"e": f["ms"] + 420_000, **named(f, "o h l c v"), "s": f["ms"], "sym": "A"}])
    ),
    "freqtrade trades": each(lambda f: [f["ms"], str(77_000 + f["n"]), None, "buy", f["c"], f["v"] / 999]),
    "CoinGecko": {"market_caps": each(lambda f: [f["ms"], 1e9]), "prices": each(lambda f: [f["ms"], f["c"]])},
    "values by time": {"base": "USD", "rates": dict(each(lambda f: [iso(f), f["c"]]))},
    "Databento": lines(
        each(
            lambda f: {
                "hd": {"ts_event": str(f["ns"]), "rtype": 1},
                "action": "AC"[f["n"] % 2],
                "price": f["h"],
                "levels": [{"bid_px": f["c"] - 0.25, "ask_px": f["c"] + 0.25}, {"bid_px": 1, "ask_px": 9999}],
            }
        )
    ),
}


@pytest.mark.parametrize("shape", TICKS)
def test_json_ticks(tmp_path, shape):
    ticks = only_series(scanned(tmp_path, as_text(TICKS[shape])))
    assert (ticks.times.tolist(), ticks.values.tolist()) == (nanoseconds(MINUTES), CLOSES)


@pytest.mark.parametrize("shape", ["Alpaca", "records, a line each"])
@pytest.mark.parametrize(
    "save", [lambda t: t.encode("utf-16"), lambda t: gzip.compress(t.encode("utf-8-sig"))]
)
def test_json_as_windows_saves_it_or_packed(tmp_path, shape, save):
    text = as_text(CANDLES[shape]).replace("\n", "\r\n")
    assert only_series(scanned(tmp_path, save(text))).values.tolist() == CLOSES


def test_a_bad_json_line_costs_only_itself(tmp_path):
    rows = CANDLES["records, a line each"].splitlines()
    rows[4], rows[-1] = rows[4][:30], rows[-1][:-9]
    reader = scanned(tmp_path, "\n".join(rows))
    assert only_series(reader).values.tolist() == CLOSES[:4] + CLOSES[5:-1]
    assert "at row 5" in reader.warnings[0]
    assert "a footer from row 40" in reader.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"Note": "Our limit is 25 calls a day"}', "no table in it.*25 calls a day"),
        ('{"bars": [], "symbol": "A"}', "no table"),
        ('{"Information": "Your key AB12CD34EF56GH78 is spent"}', r"Your key \.\.\. is spent"),
        ('["error", 10020, "bad limit"]', "no table.*bad limit"),
        ('{"error": ["Unknown pair"]}', "no table.*Unknown pair"),
        ('{"bids": [[9, 1], [8, 1]], "asks": [[10, 1], [11, 1]]}', "no table"),
        (
            lines(each(lambda f: {"E": f["ms"], "U": f["n"], "b": [[f["l"], 1]], "a": []})),
            "changes to an order book",
        ),
        (lines(each(lambda f: {"ts": f["ms"], "bids": [[f["l"], f["n"] % 5]]})), "changes to an order book"),
        (lines([ALPACA[0]] * 1000 + [ALPACA[1] | {"symbol": "B"}]), "'symbol' is in none of the first 1,000"),
        (as_text(ALPACA)[:200], r"line \d+, column \d+: the JSON is damaged or cut short"),
    ],
)
def test_json_with_no_table(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        scanned(tmp_path, text)


def test_pages_that_failed_or_were_never_fetched(tmp_path):
    pages = [
        {"bars": ALPACA[:9], "next_url": "b"},
        {"message": "slow down"},
        {"bars": ALPACA[20:], "next_url": "d"},
    ]
    failed, unfetched = scanned(tmp_path, lines(pages)).warnings
    assert "page 2 has no rows but says message: slow down" in failed
    assert "next_url says that there are more pages" in unfetched


def test_like_tables_under_unknown_names_are_markets(tmp_path):
    assert scanned(tmp_path, as_text({"gold": ALPACA, "oil": ALPACA[:9]})).symbols == ["gold", "oil"]


def test_pages_that_overlap_by_a_candle(tmp_path):
    assert only_series(scanned(tmp_path, lines([ALPACA[:10], ALPACA[9:]]))).values.tolist() == CLOSES


def test_a_series_that_starts_late_in_a_document(tmp_path):
    days = pd.date_range("2020", periods=1100).strftime("%Y-%m-%d")
    rates = {day: {"AA": 5 + n % 2} | ({"BB": 7 + n % 2} if n >= 1050 else {}) for n, day in enumerate(days)}
    assert [one.observations for one in scanned(tmp_path, as_text(rates)).summaries] == [1100, 50]


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"2024-01-02":', "}")])
def test_a_table_at_the_greatest_depth(tmp_path, opening, closing):
    text = opening * 30 + json.dumps(ALPACA) + closing * 30
    assert only_series(scanned(tmp_path, text)).values.tolist() == CLOSES


def test_open_document(tmp_path):
    cells = (
        '<table:table-row><table:table-cell office:value-type="date" office:date-value="{t:%Y-%m-%d}"/>'
        '<table:table-cell office:value-type="float" office:value="{c}"/></table:table-row>'
    )
    rows = table("", cells).replace("\n", "")
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:spreadsheet><table:table table:name="P">{rows}</table:table></office:spreadsheet>',
        )
    ticks = only_series(scanned(tmp_path, content.getvalue(), "A.ods"))
    assert (ticks.symbol, ticks.times.tolist(), ticks.values.tolist()) == ("A", nanoseconds(DAYS), CLOSES)


def test_a_sheets_rows_and_columns_keep_their_numbers(tmp_path):
    book = openpyxl.Workbook()
    for row, (day, close) in enumerate(zip(DAYS, CLOSES, strict=True), 4):
        for column, value in enumerate([int(f"{day:%Y%m%d}"), 7, close * (row != 9)], 3):
            book.active.cell(row, column, value)
    book.save(content := io.BytesIO())
    reader = scanned(tmp_path, content.getvalue(), column=5)
    assert only_series(reader).times.tolist() == nanoseconds(DAYS)
    assert "at line 9" in reader.warnings[0]


def test_feather_gives_its_zone(tmp_path):
    FRAME.tz_localize("UTC").tz_convert("Asia/Tokyo").reset_index().to_feather(path := tmp_path / "A.feather")
    ticks = only_series(Reader(path))
    assert (ticks.symbol, ticks.zone, ticks.times.tolist()) == ("A", "Asia/Tokyo", nanoseconds(MINUTES))


DATABASES = {
    "CRSP": table(
        "PERMNO,date,TICKER,COMNAM,BIDLO,ASKHI,PRC,VOL,RET,BID,ASK,SHROUT,CFACPR",
        lambda t, h, l, c, v, n, **_: (  # noqa: E741
            f"00123,{t:%Y%m%d},{'OLD' if n < 9 else 'NEW'},A CORP,{l},{h},{-c if n % 3 else c},{v},C,{l},{h},99,1"
        ),
    ),
    "CRSP with labels for names": table(
        "PERMNO,Names Date,Low,High,Price or Bid/Ask Average,Volume,Returns",
        f"00123,{D},{{l}},{{h}},-{{c}},{{v}},0.01",
    ),
    "CSMAR, whose second header names only the change": table(
        "Stkcd,Trddt,Hiprc,Loprc,Clsprc,Dnshrtrd,ChangeRatio\n证券代码,交易日期,甲,乙,丙,丁,涨跌幅",
        f"00123,{D},{{h}},{{l}},{{c}},{{v}},0.01",
    ),
    "CRSP since 2025": table(
        "PERMNO,Ticker,DlyCalDt,DlyPrc,DlyRet,DlyVol,DlyLow,DlyHigh",
        f"00123,A,{D},{{c}},0.01,{{v}},{{l}},{{h}}",
    ),
    "Compustat, with a split": table(
        "gvkey,iid,datadate,conm,ajexdi,cshoc,cshtrd,prccd,prchd,prcld,prcod,trfd",
        lambda t, o, h, l, c, v, n, **_: (  # noqa: E741
            f"00123,01,{t:%m/%d/%Y},A CORP,{(k := 2 if n < 9 else 1)},9,{v},{c * k},{h * k},{l * k},{o * k},1.2"
        ),
    ),
    "CSMAR": table(
        "Stkcd,Trddt,Opnprc,Hiprc,Loprc,Clsprc,Dnshrtrd\n证券代码,交易日期,日开盘价,日最高价,日最低价,日收盘价,日个股交易股数\n"
        "没有单位,没有单位,元/股,元/股,元/股,元/股,股",
        f"00123,{D},{{o}},{{h}},{{l}},{{c}},{{v}}",
    ),
}


@pytest.mark.parametrize("database", DATABASES)
def test_research_databases(tmp_path, database):
    reader = scanned(tmp_path, DATABASES[database])
    ticks = only_series(reader)
    assert (ticks.symbol, ticks.times.tolist(), ticks.values.tolist()) == ("00123", nanoseconds(DAYS), CLOSES)
    assert (ticks.highs.tolist(), ticks.volumes.tolist()) == (
        FRAME["high"].tolist(),
        FRAME["volume"].tolist(),
    )
    assert reader.warnings == []


@pytest.mark.parametrize(
    "header", ["PERMNO,date,RET", "permno,date,retx", "Stkcd,Trddt,Dretnd", "id,caldt,vwretd"]
)
def test_a_databases_returns_are_simple_fractions(tmp_path, header):
    (found,) = scanned(tmp_path, table(header, lambda t, n, **_: f"7,{t:%Y%m%d},{(-1) ** n * 0.2}")).summaries
    assert (found.kind, found.scale, found.first_value) == ("simple_return", 1, 0.2)


def test_a_firms_issues_are_series_of_their_own(tmp_path):
    reader = scanned(tmp_path, table("gvkey,iid,datadate,prccd", f"0012,01,{D},{{c}}\n0012,02,{D},{{o}}"))
    assert reader.symbols == ["0012", "0012-02"]
    assert reader.series()["0012"].values.tolist() == CLOSES


def test_a_pair_is_named_by_its_two_sides():
    meta = {"2. From Symbol": "EUR", "3. To Symbol": "USD"}
    rows = {f"2024-01-0{day}": {"4. close": f"1.0{day}"} for day in (4, 3, 2)}
    text = json.dumps({"Meta Data": meta, "Time Series FX (Daily)": rows})
    assert Reader(io.StringIO(text)).symbols == ["EUR/USD"]
