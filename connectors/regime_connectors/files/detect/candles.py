"""Whether rows are candles, how long they are, and which end of one its time is."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from regime_connectors.errors import InputError
from regime_connectors.files.detect import time_styles
from regime_connectors.files.detect.sample import TableSample
from regime_connectors.files.detect.time_columns import TimeColumns
from regime_connectors.files.detect.value_columns import SeriesColumns
from regime_connectors.files.parse.stamps import DAY, NO_TIME, SECOND, UNITS, Times, TimeStyle
from regime_connectors.files.parse.words import key_of
from regime_connectors.records import Stamps

_NAMED_ENDS: dict[Stamps, str] = {
    "start": r"(candle|bar|kline|window|period|interval|timeperiod)?(open|start|begin)(time|timestamp|date|ts|at)?"
    r"|(time|timestamp|ts)(open|start)",
    "end": r"(candle|bar|kline|window|period|interval|timeperiod)?(close|end)(time|timestamp|date|ts|at)?"
    r"|(time|timestamp|ts)(close|end)",
}
# Names that only one vendor's candles have together, and the end that its documentation gives.
_VENDORS: tuple[tuple[str, Stamps], ...] = (
    ("tickvol", "start"),  # MetaTrader
    ("tickvolume", "start"),
    ("t o h l c", "start"),  # Alpaca, Polygon
    ("tradecount vwap", "start"),
    ("transactions vwap", "start"),
    ("datetime adjclose", "start"),  # yfinance
    ("datetime ticker price", "start"),
    ("dividends stocksplits", "start"),
    ("gmttime", "start"),  # Dukascopy
    ("tsevent rtype", "start"),  # Databento
    ("barcount", "start"),  # Interactive Brokers
    ("unix date symbol", "start"),  # CryptoDataDownload
    ("date time up down", "end"),  # TradeStation
)
_TRADING_VIEW = ["time", "open", "high", "low", "close"]
_MONTHS = (1, 3, 6, 12)


@dataclass(frozen=True)
class CandleTiming:
    """`stamps` is which end of its row the file's time is. Candles of whole `months` differ in length."""

    stamps: Stamps | None = None
    length: int | None = None
    months: int = 0

    def ends(self, starts: Times) -> Times:
        if self.months:
            return (pd.DatetimeIndex(starts.view("M8[ns]")) + pd.DateOffset(months=self.months)).asi8
        return starts + (self.length or 0)

    def describe(self) -> str:
        if self.length is None or self.stamps is None:
            return ""
        return f"candles of {length_in_words(self.length)} stamped at their {self.stamps}"


def length_in_words(length: int) -> str:
    units = {"d": DAY, "h": 3600 * SECOND, "min": 60 * SECOND} | UNITS
    return next(f"{length // size} {unit}" for unit, size in units.items() if length % size == 0)


def find_timing(
    sample: TableSample, times: TimeColumns | None, steps: Times, series: SeriesColumns, given: Stamps | None
) -> CandleTiming:
    """`steps` are the gaps between one symbol's times, in the first rows."""
    if times is None:
        if given:
            raise InputError(f"{sample.name} has no times, so leave out --stamps")
        return CandleTiming()
    length, months = _usual_step(np.abs(steps), ranged="highs" in series.beside or bool(given))
    stamps = None
    if span := _span_to_other_end(sample, times, length):
        stamps, length = ("start" if span > 0 else "end"), length if months else abs(span)
    if given == "start" and length is None:
        raise InputError(
            f"{sample.name}: its first rows don't show how long a candle is, so --stamps start can't move their "
            "times. Trades and quotes need no --stamps"
        )
    return CandleTiming(given or stamps or _end_by_layout(sample, times, series, length), length, months)  # type: ignore[arg-type]


def _usual_step(steps: Times, *, ranged: bool) -> tuple[int | None, int]:
    """None for uneven times. Candles with no trades may be left out, so a step that divides the commonest wins."""
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    if not len(sizes):
        return None, 0
    days = float(np.median(steps[steps > 0])) / DAY
    for months in _MONTHS:
        if 28 * months <= days <= 31 * months and len(sizes) + (days > 28) > 1:
            return 31 * months * DAY, months
    commonest = sizes[np.argmax(counts)]
    step = int(sizes[(commonest % sizes == 0) & (10 * counts >= counts.max())][0])
    even = counts[sizes % step == 0].sum() >= 0.7 * counts.sum() and (step >= SECOND or len(sizes) < 5)
    dense = counts[sizes == step].sum() >= 0.5 * len(steps)
    return (step if even and (ranged or dense or step % DAY == 0) else None), 0


def _span_to_other_end(sample: TableSample, times: TimeColumns, step: int | None) -> int:
    """How far another column's times lie from these, if that is one candle; Binance's are a moment short of it."""
    own = times.read_sample(sample)
    for column in range(min(sample.width, 16)):
        style: TimeStyle | None = TimeStyle(times.date_style.order)
        if sample.types[column] != "date":
            style = time_styles.date_number_style(sample.filled(column)[:20], "")
        if style is None or column in times.columns:
            continue
        other = TimeColumns((column,), date_style=style).read_sample(sample)
        spans = (other - own)[(own != NO_TIME) & (other != NO_TIME)]
        if not len(spans):
            continue
        span = int(np.sort(spans)[len(spans) // 2])
        if step is None and re.fullmatch(_NAMED_ENDS["end"], key_of(sample.names[column])) and span > 0:
            return -(-span // SECOND) * SECOND if np.ptp(spans) < SECOND else 0
        if step and -SECOND <= abs(span) - step <= 0 and 2 * abs(span) > step:
            return step if span > 0 else -step
        if step and step > 27 * DAY and 0.85 * step < span <= step:
            return step
    return 0


def _end_by_layout(
    sample: TableSample, times: TimeColumns, series: SeriesColumns, length: int | None
) -> Stamps | None:
    first = sample.rows[0][times.columns[0]]
    stamps = times.read_sample(sample)
    if not (times.date_style.numbers in UNITS or ":" in first or (stamps[stamps != NO_TIME] % DAY).any()):
        return None  # a bare date is a trading day, and no instant
    for end, pattern in _NAMED_ENDS.items():
        if re.fullmatch(pattern, key_of(sample.label(times.columns[0]))):
            return end
    if "highs" not in series.beside:
        closes = series.role in ("close", "adjusted", "settlement") or "close" in series.label.lower()
        return "end" if not closes and (length is None or len(series.columns) == 2) else None
    if not any(sample.names):
        # Exchanges give candles as arrays that start with an epoch, and MetaTrader dates have dots.
        bare = times.date_style.numbers in UNITS or re.match(r"\d{4}\.\d\d\.\d\d", first)
        # HistData's layout is NinjaTrader's, which stamps the end, but it has zeros for volumes.
        histdata = re.fullmatch(r"\d{8} \d{6}", first) and set(sample.filled(sample.width - 1)) == {"0"}
        return "start" if bare or histdata else None
    if sample.names[:5] == _TRADING_VIEW and "Volume" in sample.names:
        return "start"
    if {"t", "T"} <= set(sample.names) and "S" not in sample.names:
        return None  # Polygon's whole market for a day, stamped at its end, or Binance's unfinished candles
    keys = {key_of(cell) for row in sample.headers for cell in row[:200]}
    return next((end for names, end in _VENDORS if keys.issuperset(names.split())), None)
