"""Rows passed on as they arrive, for input that has no end to wait for."""

import logging
from collections.abc import Iterable

import numpy as np

from regime_connectors.errors import InputError
from regime_connectors.files.parse.lines import TextBlock
from regime_connectors.files.parse.stamps import NO_TIME
from regime_connectors.files.reader import summary_for
from regime_connectors.files.scan.rows import groups_of
from regime_connectors.files.scan.summary import SeriesSummary
from regime_connectors.files.scan.table import TableParser
from regime_connectors.records import Ticks

log = logging.getLogger(__name__)

Window = list[Ticks]

_MOST_WARNINGS = 100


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
        self._last: dict[str, tuple[int, int, float]] = {}  # time, rows at that time, value
        self._to_skip: dict[str, int] = {}
        self._held: dict[str, Ticks] = {}

    def start_again(self) -> None:
        self._to_skip = {symbol: count for symbol, (_, count, _) in self._last.items()}
        self._held.clear()

    def of(self, window: Window) -> Window:
        return [new for ticks in window if len((new := self._new(ticks)).times)]

    def _new(self, ticks: Ticks) -> Ticks:
        symbol, times, values = ticks.symbol, ticks.times, ticks.values
        time, count, value = self._last.get(symbol, (NO_TIME, 0, np.nan))
        start, end = int(np.searchsorted(times, time)), int(np.searchsorted(times, time, "right"))
        if skipped := min(end - start, self._to_skip.get(symbol, 0)):
            self._to_skip[symbol] -= skipped
            start += skipped
            if (
                not self._to_skip[symbol]
                and ticks.kind == "price"
                and abs(values[start - 1] / value - 1) > 1e-6
            ):
                log.warning(
                    "%s: the last price taken, %g, is now %g in the file. If its history was adjusted for a split or "
                    "a dividend, the next return is off by that much, and a fresh start would mend it",
                    *(symbol, value, values[start - 1]),
                )
        ticks = ticks.select(slice(start, None))
        if held := self._held.pop(symbol, None):
            ticks = Ticks.joined([held, ticks])
        times, values = ticks.times, ticks.values
        # A blank at the end may be a value that the next version of the file fills in.
        stop = int(np.flatnonzero(~np.isnan(values)).max(initial=-1)) + 1
        if stop < len(times):
            self._held[symbol] = ticks.select(slice(stop, None))
        if stop:
            last = int(times[stop - 1])
            self._last[symbol] = (
                last,
                int(np.sum(times[:stop] == last)) + count * (last == time),
                values[stop - 1],
            )
        return ticks.select(slice(stop))
