"""A file's rows on their way to a symbol, which may have taken some of them in an earlier run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Rereading
from regime_stream.durations import DAY
from regime_stream.engine.rereading import Change
from regime_stream.engine.symbols import Symbol
from regime_stream.timing.bars import end_of


@dataclass
class FileRows:
    """Passes on the rows that are new, and follows changes to the others. The functions are the engine's."""

    add: Callable[[Symbol, Observation, None, int], bool]
    extend: Callable[[Symbol, Ticks, int], int]
    close_bar: Callable[[Symbol], None]
    rescale: Callable[[Symbol, float], None]
    _ends: dict[str, int] = field(default_factory=dict)

    def read_again(self, symbol: Symbol | None, file: Rereading, now: int) -> int:
        """Like `take`, it returns how many rows were taken."""
        self._ends[file.symbol] = file.last_time
        if symbol is None or (reached := symbol.record.row_time) is None:
            return 0
        screen = symbol.screen
        screen.wording = screen.wording._replace(timed=file.timed)
        if not symbol.record.bookmark and file.first_time < now + DAY < reached:  # by the first release
            symbol.free(reached, file.rows)
        elif (catch_up := symbol.read_again()) and not catch_up.reaches(file.last_time):
            screen.findings.append(screen.wording.behind(file.last_time, reached))
        return self.take(symbol, file.passed, now) if file.passed else 0

    def take(self, symbol: Symbol, rows: Observation | Ticks, now: int) -> int:
        if isinstance(rows, Observation):
            return self._take_row(symbol, rows, now)
        if not rows.timed:
            symbol.screen.wording = symbol.screen.wording._replace(timed=False)
        if symbol.phase.history is not None:
            symbol.phase.history.timed = rows.timed
        taken, done = 0, int(rows.times.searchsorted(symbol.catch_up.first_time)) if symbol.catch_up else 0
        # Rows go one by one where they may have been taken before, may be the last, or may have a wrong date.
        end = min(self._ends.get(symbol.name, now), now + DAY)
        while symbol.catch_up and done < len(rows.times):
            taken += self._take_row(symbol, rows.select(slice(done, done + 1)).observations()[0], now)
            done += 1
        plain = rows.select(slice(done, rows.times.searchsorted(end)))
        if len(times := plain.times):
            taken += self.extend(symbol, plain, now)
            since = times.searchsorted(times[max(times.searchsorted(times[-1]) - 1, 0)])
            for time, value in zip(times[since:].tolist(), plain.values[since:].tolist(), strict=True):
                symbol.note_row(time, value)
        rest = rows.select(slice(done + len(times), None)).observations()
        return taken + sum(self._take_row(symbol, row, now) for row in rest)

    def snapshot_before(self, symbol: Symbol, row: Observation, now: int) -> bytes:
        """The bar that the row closes goes first, so that no more than one state can come after it."""
        if (end := symbol.open_end) is not None and end < end_of(row) <= now + DAY:
            self.close_bar(symbol)
        return symbol.phase.snapshot()

    def _take_row(self, symbol: Symbol, row: Observation, now: int) -> bool:
        if catch_up := symbol.catch_up:
            is_new, change = catch_up.see(row.time, row.value, row.kind == "price")
            symbol.catch_up = None if catch_up.done else catch_up
            if change:
                self._follow(symbol, change, row)
            if not is_new:
                return False
        may_be_last = row.time >= self._ends.get(symbol.name, row.time) and row.value == row.value
        before = self.snapshot_before(symbol, row, now) if may_be_last else b""
        taken = self.add(symbol, row, None, now)
        if row.time <= max(now + DAY, symbol.screen.last_time):  # else it had a wrong date
            symbol.note_row(row.time, row.value)
            if before and symbol.record.bookmark:
                symbol.record.bookmark.snapshot = before
        return taken

    def _follow(self, symbol: Symbol, change: Change, row: Observation) -> None:
        mark = symbol.record.bookmark
        time, old = (mark.time, mark.value) if mark else symbol.phase.intake.bars.state[1:3]
        if change.redo:
            symbol.forget_last_row()
        wording, findings = symbol.screen.wording, symbol.screen.findings
        if change.factor != 1:
            self.rescale(symbol, change.factor)
        if change.cause == "changed":
            findings.append(wording.changed(time, old, row.value))
        elif change.factor != 1:
            findings.append(wording.readjusted(change.factor))
        if change.cause == "revised":
            findings.append(wording.revised(time, old, row.value))
        elif change.cause == "wrong_date":
            findings.append(wording.wrong_date(time, row.time))
