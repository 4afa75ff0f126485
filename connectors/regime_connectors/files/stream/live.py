"""Rows passed on as they arrive, for input that has no end to wait for."""

import logging
import time
from collections.abc import Iterable, Iterator

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files.parse.lines import TextBlock
from regime_connectors.files.parse.stamps import NO_TIME, SECOND
from regime_connectors.files.reader import Reader, summary_for
from regime_connectors.files.scan.rows import groups_of
from regime_connectors.files.scan.summary import SeriesSummary
from regime_connectors.files.scan.table import TableParser
from regime_connectors.records import Ticks
from regime_connectors.streams import Rereading

log = logging.getLogger(__name__)

Window = list[Ticks]

_MOST_WARNINGS = 100
_NOTHING = NO_TIME, 0, NO_TIME
_FAR_AHEAD = 86_400 * SECOND


class LiveParser:
    """A table whose plan is made, taking each further block at once. A late row is skipped, since none can wait."""

    def __init__(self, table: TableParser, wanted: str | None, before: Iterable[SeriesSummary] = ()) -> None:
        self._table, self._wanted = table, wanted
        self._contracts = {summary.symbol: summary.last_contract for summary in before}
        self._renames = len(table.symbols) == 1 and wanted not in table.symbols
        if wanted and wanted not in table.symbols and len(table.symbols) > 1:
            raise InputError(
                f"{table.name} has no symbol {wanted!r}; --symbol picks one of {', '.join(table.symbols)}"
            )
        self._summaries: dict[int, SeriesSummary] = {}
        self._said: set[str] = set()
        table.live = True

    def take(self, block: TextBlock) -> Window:
        if not block.text:
            return []
        table = self._table
        rows = table.take(table.parse(block))
        names, window = list(table.symbols), []
        for code, own in groups_of(rows.codes) if len(rows.times) else []:
            if self._wanted not in (None, names[code]) and not (self._renames and code == 0):
                continue
            if code not in self._summaries:
                new = self._summaries[code] = summary_for(table, code, self._wanted or names[code])
                new.one_a_time, new.last_contract = False, self._contracts.get(new.symbol, np.nan)
            summary, taken = self._summaries[code], rows.at(own)
            if summary.timed and table.whole_days:  # a job that ran twice has appended its day twice
                again = taken.times == np.append(summary.last_time, taken.times[:-1])
                again &= taken.values == np.append(summary.last_value, taken.values[:-1])
                taken = taken.at(~again)
            if len(taken.times):
                window.append(summary.as_ticks(taken, summary.last_contract))
            summary.add(taken)
            self._say_once(summary.warnings())
        for warning in table.warnings():
            log.warning("%s", warning)
        return window

    def _say_once(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._said and len(self._said) < _MOST_WARNINGS:
                self._said.add(warning)
                log.warning("%s", warning)


class NewRows:
    """Lets through only what comes after the rows already passed on, however often a file is read again."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[int, int, int]] = {}  # time, rows at that time, the time before
        self._to_skip: dict[str, int] = {}
        self._held: dict[str, Ticks] = {}

    def read(self, reader: Reader) -> Iterator[Window | list[Rereading]]:
        """A whole file: first what it holds, and then its new rows."""
        passed = self._look_back(reader) if self._last else {}
        yield [
            Rereading(
                each.symbol,
                each.first_time,
                each.last_time,
                each.observations,
                each.timed,
                passed.get(each.symbol),
            )
            for each in reader.summaries
        ]
        self._to_skip = {symbol: count for symbol, (_, count, _) in self._last.items()}
        self._held.clear()
        yield from filter(None, map(self.of, reader.windows()))

    def of(self, window: Window) -> Window:
        return [new for ticks in window if len((new := self._new(ticks)).times)]

    def _look_back(self, reader: Reader) -> dict[str, Ticks]:
        """Each symbol's rows from the last time but one that was passed on, up to the last."""
        parts: dict[str, list[Ticks]] = {}
        for ticks in reader:
            last, _, earlier = self._last.get(ticks.symbol, _NOTHING)
            if (wanted := (earlier <= ticks.times) & (ticks.times <= last)).any():
                parts.setdefault(ticks.symbol, []).append(ticks.select(wanted))
        passed = {}
        for symbol, own in parts.items():
            ticks, (last, count, _) = Ticks.joined(own), self._last.pop(symbol)
            self._to_skip.pop(symbol, None)
            self._held.pop(symbol, None)
            # The last row may have had a wrong date, so go on from where these end.
            passed[symbol] = self._new(ticks.select(slice(ticks.times.searchsorted(last) + count)))
        return passed

    def _new(self, ticks: Ticks) -> Ticks:
        symbol = ticks.symbol
        last, count, earlier = self._last.get(symbol, _NOTHING)
        start, end = int(np.searchsorted(ticks.times, last)), int(np.searchsorted(ticks.times, last, "right"))
        if skipped := min(end - start, self._to_skip.get(symbol, 0)):
            self._to_skip[symbol] -= skipped
        ticks = ticks.select(slice(start + skipped, None))
        if held := self._held.pop(symbol, None):
            ticks = Ticks.joined([held, ticks])
        # A blank at the end may be a value that the next version of the file fills in.
        valued = np.flatnonzero(~np.isnan(ticks.values))
        if (stop := int(valued.max(initial=-1)) + 1) < len(ticks.times):
            self._held[symbol] = ticks.select(slice(stop, None))
        # Nor may a row that is dated in the future keep out those that follow.
        if len(times := ticks.times[valued][ticks.times[valued] < time.time_ns() + _FAR_AHEAD]):
            before = int(times[times < times[-1]].max(initial=last if last < times[-1] else earlier))
            self._last[symbol] = (
                int(times[-1]),
                int(np.sum(ticks.times[:stop] == times[-1])) + count * (times[-1] == last),
                before,
            )
        return ticks.select(slice(stop))
