"""What column names mean, in the languages that exports come in."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

# Names are compared without case, accents, spaces or punctuation.
_VOCABULARY = {
    "date": """date dates day tradedate tradingdate tradingday businessdate pricedate navdate valuedate asof
        asofdate observationdate effectivedate exchangedate datadate caldt dlycaldt mthcaldt trddt trdmnt clsdt
        period timeperiod month quarter week yyyymmdd dtyyyymmdd yearmonth datum handelstag tag monat fecha
        data dia jour séance dato päivämäärä päivä pvm tarih tanggal ngày дата ημερομηνία 日期 交易日期
        交易日 日付 年月日 날짜 일자 تاريخ التاريخ תאריך วันที่ 基準日""",
    "time": """time times timestamp datetime dateandtime ts dt stamp epoch unix unixtime unixtimestamp utc
        gmt timeutc utctime gmttime localtime opentime starttime start tradetime transacttime eventtime
        tsevent exchangetime exchtime quotetime siptimestamp windowstart timeopen snappedat timemsc timem
        hour hhmm hhmmss transactiontime periodstart timeperiodstart zeit uhrzeit zeitstempel heure
        horodatage hora horario ora orario tijd tid aika czas godzina čas saat время час 时间 時間 時刻 日時
        成交时间 交易时间 시간 시각""",
    "other_time": """closetime endtime timeclose localtimestamp tsrecv received receivedat receivetime expiry
        expiration expirationdate expirydate maturity settlementdate exdate realtimestart realtimeend updated
        lastupdated updatedat timehigh timelow""",
    "year": "year yr yyyy jahr année año ano anno jaar rok год 年",
    "symbol": """symbol symbols ticker tickers tic sym tckrsymb tscode ric pair currencypair instrument
        instrumentid instrumentname productid tradingsymbol símbolo simbolo symbole kürzel тикер 股票代码
        stkcd indexcd digitalcurrencycode 证券代码 代码 股票代號 證券代號 銘柄コード コード 종목코드""",
    "code": """code stockcode isin wkn cusip sedol permno lpermno gvkey secid securityid seriesid mnemonic contract
        código kod код""",
    "name": """name stock asset security company coin fund wertpapier nom nombre nome titre titolo ativo
        nazwa название 名称 股票名称 銘柄 종목명""",
    "adjusted": """adjclose adjustedclose closeadj closeadjusted adjusted adj adjcloseprice
        adjustedcloseprice adjustedclosingprice adjprice adjustedprice priceadjusted adjustedlast
        bereinigterschlusskurs adjustmentclose splitadjustedclose schlusskursbereinigt adjschluss
        clôtureajustée coursajusté cierreajustado fechamentoajustado chiusuraaggiustata 复权收盘价 后复权价
        前复权价 調整後終値 終値調整値 조정종가 수정종가 adjprcwd
        考虑现金红利再投资的收盘价的可比价格""",
    "close": """close closing closeprice closingprice closelast clspric lastclose pxlast pxclose
        officialclose schluss schlusskurs schlußkurs zuletzt letzter clôture cloture coursdeclôture fermeture
        dernier cierre preciodecierre último fechamento preçodefechamento chiusura prezzodichiusura slot
        slotkoers laatste slutkurs stängningskurs senaste sluttkurs siste lukkekurs sidste päätöskurssi
        viimeisin zamknięcie kurszamknięcia ostatnio závěr záró záróár kapanış şimdi terakhir penutupan
        đóngcửa giáđóngcửa lầncuối закрытие ценазакрытия закриття κλείσιμο 收盘 收盘价 收盤 收盤價 收市
        收市價 終値 종가 إغلاق الإغلاق סגירה שערנעילה ราคาปิด endprice finalprice prccd prccm prccq clsprc mclsprc
        wclsprc clsindex 日收盘价 周收盘价 月收盘价 收盘指数""",
    "settlement": "settle settlement settlementprice settleprice settlementpx pxsettle 结算价",
    "price": """price prices px prc last lastprice lasttrade lasttradedprice ltp tradeprice tradepx trdprc
        trdprc1 latest navpershare nav netassetvalue curs kurs preis prix cours precio preço cotação
        cotización prezzo koers prijs pris hinta cena fiyat harga giá цена курс ціна τιμή 价格 價格 成交价
        成交價 最新价 单位净值 価格 株価 基準価額 約定値 가격 현재가 체결가 السعر lasttradeprice coursdujour
        shareprice stockprice marketprice unitprice dlyprc mthprc spindx priceorbidaskaverage""",
    "mid": "mid midprice midpoint midquote midclose closemid midc pxmid mittelkurs",
    "bid": """bid bidprice bidpx bestbid bestbidprice bidclose closebid bidc bidprice1 bid1 bidpx00
        bids0price pxbid geld geldkurs compra achat denaro 买价 买一价 買気配""",
    "ask": """ask askprice askpx bestask bestaskprice askclose closeask askc askprice1 ask1 askpx00
        asks0price pxask offer offerprice ofr brief briefkurs venta venda vente lettera 卖价 卖一价 売気配""",
    "value": """value values obsvalue level index indexlevel indexvalue rate exchangerate spot wert valeur
        valor valore waarde värde значение""",
    "log_return": """logreturn logreturns logret logrets lnreturn lnret logr lret logarithmicreturn
        dailylogreturn logrendite 对数收益率""",
    "simple_return": """simplereturn simplereturns simpleret arithmeticreturn pctchange pctreturn
        percentreturn percentchange changepercent pctchg 涨跌幅 dlyret mthret dretwd mretwd""",
    "return": """return returns ret rets dailyreturn dailyreturns monthlyreturn totalreturn rendite rendement
        retorno rendimiento rentabilidad rendimento доходность 收益率 수익률""",
    "open": """open opening eröffnung erster ouverture apertura abertura otwarcie открытие 开盘 开盘价 開盤價 始値
        시가 firstprice startprice firsttradeprice openprc opnprc mopnprc wopnprc opnindex prcod dlyopen 日开盘价""",
    "high": """high max hoch haut máximo máxima massimo najwyższy макс 最高 最高价 最高價 高値 고가 askhi hiprc
        hiindex prchd prchm dlyhigh hghpric 日最高价""",
    "low": """low min tief bas mínimo mínima minimo najniższy мин 最低 最低价 最低價 安値 저가 bidlo loprc loindex
        prcld prclm dlylow lwpric 日最低价""",
    "volume": """volume vol volumen volumes tickvol tickvolume realvolume stück wolumen объем 成交量 成交股數
        出来高 거래량 cshtrd cshtrm dnshrtrd dlyvol mthvol 日个股交易股数""",
    "divisor": "cfacpr dlycumfacpr mthcumfacpr ajexdi ajexm",
    "other": """size sz qty quantity amount turnover trades count
        tradecount openint interest oi change chg diff spread vwap avg average previous prev pre prior
        yesterday yest outstanding dividend dividends split splits factor id tradeid nonce seq sequence side flag
        flags condition conditions exchange state regime marketcap cap per step row no nr num unnamed weekday
        note notes comment comments status ma sma ema rsi std volatility unadjusted unadj strike umsatz
        vortag 成交额 成交金额 前收盘 涨跌额 anterior veille précédent
        precedente vorige target""",
}
CURRENCIES = frozenset(
    re.findall(
        r"\w+",
        """usd eur gbp gbx jpy chf cad aud nzd cny rmb hkd sgd inr krw twd sek nok dkk pln czk huf ron rub try brl
        mxn zar ils idr thb usdt""",
    )
)
# What the rows of details between a header and its data are labelled.
DETAILS = re.findall(r"\w+", "currency curr ccy crncy unit units wahrung einheit devise moneda frequency")
PRICE_ROLES = ("adjusted", "close", "settlement", "price", "mid", "bid", "ask", "value")
RETURN_ROLES = ("log_return", "simple_return", "return")
TIME_ROLES = ("date", "time")
_NAMES_KEPT = 2**16  # more than a table may have columns


class NameMeaning(NamedTuple):
    """A name's role, or "" if it has none. `rest` is what stood beside the known words: AAPL in AAPL.Close."""

    role: str
    rest: str = ""


@lru_cache(maxsize=_NAMES_KEPT)
def key_of(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if c.isalnum())


_FIELDS = {key_of(word): field for field, words in _VOCABULARY.items() for word in words.split()}
_BROADER = {"open": "range", "high": "range", "low": "range", "volume": "other", "divisor": "other"}
_ROLES = {key: _BROADER.get(field, field) for key, field in _FIELDS.items()}
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}
_FILLERS = {"price", "px", "prc", "day", "daily"}
_NUMBERING = re.compile(r"^\d{1,2}[a-z]?\. ")  # "4. close"
SPELT_NAMES = frozenset(" ".join(_VOCABULARY.values()).split())
_BRACKETED = re.compile(r"[(\[（][^)\]）]*[)\]）]")
_WORD = re.compile(r"[^\W_]+")
_AROUND = " _.-:/|,'\"()[]"


@lru_cache(maxsize=_NAMES_KEPT)
def meaning_of(name: str) -> NameMeaning:
    name = _NUMBERING.sub("", name[:200])
    if role := _ROLES.get(key_of(name)):
        return NameMeaning(role)
    if role := _ROLES.get(key_of(_BRACKETED.sub("", name))):
        inside = "".join(_BRACKETED.findall(name)).strip(_AROUND + "（）")
        known = _ROLES.get(key_of(inside), "")
        if role in PRICE_ROLES and known in ("adjusted", "bid", "ask", "range", "other"):
            return NameMeaning(known)
        return NameMeaning(role, inside if role in PRICE_ROLES + RETURN_ROLES else "")
    return _compound(
        re.sub(r"(?<=[a-z]{3}|[A-Z][a-z]{2})(?=[A-Z][a-z])|(?<=[a-z]{4})(?=[A-Z]{3}$)", " ", name)
    )


def _compound(name: str) -> NameMeaning:
    """The meaning of a name that starts or ends with known words."""
    words = list(_WORD.finditer(name))
    for count in range(min(len(words) - 1, 4), 0, -1):
        cut_before, cut_after = words[-count].start(), words[count - 1].end()
        for known, rest in ((name[cut_before:], name[:cut_before]), (name[:cut_after], name[cut_after:])):
            if role := _ROLES.get(key_of(known)):
                return _qualified(role, rest.strip(_AROUND), all_capitals=name.isupper())
    return NameMeaning("")


def _qualified(role: str, rest: str, *, all_capitals: bool) -> NameMeaning:
    if role in ("adjusted", "close") and rest.count(" ") > 5:
        return NameMeaning(role, rest)  # a name with its footnote
    # One word in capitals is a ticker, even if it is LOW or MA, except in the likes of LOW_PRICE.
    is_ticker = rest.isupper() and not re.search("[ _]", rest) and not (all_capitals and role == "price")
    is_ticker = is_ticker and key_of(rest) not in ("prev", "previous", "pre", "prior", "yest", "avg")
    others = set() if is_ticker else {_ROLES.get(key_of(word), "") for word in _WORD.findall(rest)}
    if role in (*TIME_ROLES, "other_time") or others & set(TIME_ROLES):
        return NameMeaning("other_time", rest) if role != "value" else NameMeaning("")
    if role in ("range", "other") or others & {"range", "other"}:
        return NameMeaning("other", rest)
    if role in ("close", "price") and (
        sharper := others & {"adjusted", "close", "bid", "ask", *RETURN_ROLES}
    ):
        return NameMeaning(min(sharper), rest)
    if role in ("symbol", "code"):
        return NameMeaning("code" if role == "symbol" else "", rest)
    # "Dollar Index" and "Gold Spot" are names of series.
    return (
        NameMeaning(role, rest) if role != "value" and role in PRICE_ROLES + RETURN_ROLES else NameMeaning("")
    )


def fields_of(name: str) -> list[tuple[str, tuple[str, ...]]]:
    """Each way to read a name as a candle's field and the words that say whose: ("high", ("bid",)) for BidHigh."""
    name = _NUMBERING.sub("", name[:200])
    field = _FIELDS.get(key_of(name))
    whole = [(field, ())] if field and field not in ("mid", "bid", "ask") else []
    words = [key_of(word) for word in _WORD.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))]
    words = [word for word in words if word not in _FILLERS]
    fields = (_FIELDS.get(word) or _LETTERS.get(word) for word in words)
    return whole + [(field, (*words[:n], *words[n + 1 :])) for n, field in enumerate(fields) if field]
