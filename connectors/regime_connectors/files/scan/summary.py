"""What one symbol's series holds, gathered as it passes in time order, and what looks wrong with it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regime_connectors.files.detect.plan import PERCENT_SIZE
from regime_connectors.files.options import FileKind
from regime_connectors.files.parse.stamps import NO_TIME, format_time
from regime_connectors.files.report import counted
from regime_connectors.files.scan.rows import ValueRows, Values
from regime_connectors.records import Stamps, Ticks

_JUMP = 1.8


@dataclass
class SeriesSummary:
    """First and last values are as in the file. `observations` counts the rows with a usable value."""

    symbol: str
    column: str
    kind: FileKind
    scale: float
    timed: bool
    zoned: bool  # whether a zone was stated for the times
    one_a_time: bool  # whether it is bars, of which a time has only one, rather than ticks
    extras: frozenset[str] = frozenset()  # those of `ValueRows` that it has
    stamps: Stamps | None = None
    length: int | None = None
    zone: str | None = None
    rolls: int = 0
    last_contract: float = np.nan
    observations: int = 0
    first_time: int = NO_TIME
    last_time: int = NO_TIME
    first_value: float = np.nan
    last_value: float = np.nan
    repeats: int = 0
    clashes: int = 0
    first_clash: int = NO_TIME
    _last_price: float = np.nan
    _jumps: int = 0
    _falls: int = 0
    _large: int = 0

    def without_repeats(self, rows: ValueRows) -> ValueRows:
        """Drops rows that overlapping exports gave twice. Rows that share a time must come in one call."""
        if not self.one_a_time or not (same_time := rows.times[1:] == rows.times[:-1]).any():
            return rows
        return rows.at(np.append(True, ~(same_time & (rows.values[1:] == rows.values[:-1]))))

    def as_ticks(
        self, rows: ValueRows, contract: float = np.nan, place: Callable[[int], str] | None = None
    ) -> Ticks:
        """`contract` is that of the last price before these rows."""
        sizes = {"values": rows.values} | {n: rows.extra(n) for n in ("highs", "lows") if n in self.extras}
        if self.scale != 1 or "divisors" in self.extras:
            sizes = {name: column * self.scale / rows.extra("divisors") for name, column in sizes.items()}
        return Ticks(
            self.symbol,
            rows.times,
            np.log1p(sizes["values"]) if self.kind == "simple_return" else sizes["values"],
            "price" if self.kind == "price" else "log_return",
            self.timed,
            highs=sizes.get("highs"),
            lows=sizes.get("lows"),
            volumes=rows.extra("volumes") if "volumes" in self.extras else None,
            stamps=self.stamps,
            zone=self.zone,
            length=self.length,
            rolls=rolls_in(rows, contract)[0] if "contracts" in self.extras else None,
            rows=rows.extra("rows").astype(np.int64) if "rows" in self.extras else None,
            place=place,
        )

    def add(self, rows: ValueRows) -> None:
        if (missing := np.isnan(rows.values)).any():
            rows = rows.at(~missing)
        count = len(rows.times)
        rows = self.without_repeats(rows)
        times, values = rows.times, rows.values
        self.repeats += count - len(times)
        if not len(times):
            return
        if "contracts" in self.extras:
            rolls, self.last_contract = rolls_in(rows, self.last_contract)
            self.rolls += int(rolls.sum())
        if self.one_a_time and len(clashes := times[1:][times[1:] == times[:-1]]):
            self.first_clash = self.first_clash if self.clashes else int(clashes[0])
            self.clashes += len(clashes)
        if not self.observations:
            self.first_time, self.first_value = int(times[0]), float(values[0])
        self._watch(self.as_ticks(rows).values)
        self.observations += len(times)
        self.last_time, self.last_value = int(times[-1]), float(values[-1])

    def _watch(self, values: Values) -> None:
        with np.errstate(over="ignore", divide="ignore"):
            if self.kind == "price":
                growth = values / np.append(self._last_price, values[:-1])
                self._last_price = float(values[-1])
            else:
                returns = values
                self._falls += int(np.sum(returns <= 0))
                self._large += int(np.sum(np.abs(returns) > PERCENT_SIZE))
                growth = np.exp(returns)
            self._jumps += int(np.sum((growth > _JUMP) | (growth < 1 / _JUMP)))

    def when(self, time: int) -> str:
        return format_time(time) if self.timed else f"row {time + 1}"

    def warnings(self) -> list[str]:
        found = [self._about_values()]
        if self.clashes:
            found.append(
                f"{self.symbol}: {counted(self.clashes, 'row')} with the time of another but a different value, "
                f"first at {self.when(self.first_clash)}; all are kept"
            )
        return [warning for warning in found if warning]

    def _about_values(self) -> str:
        where = f"{self.symbol}: the values in {self.column}"
        if self.kind != "price" and self.observations >= 3:
            if not self._falls and 2 * self._large > self.observations:
                return f"{where} are read as returns, but are all large and positive, like prices. Pass --kind price"
            if 4 * self._large > self.observations:
                return f"{where} are very large for returns. If they are in percent, pass --scale 0.01"
        if self._jumps > 3 and 10 * self._jumps > self.observations:
            return (
                f"{where} jump by half or more {self._jumps:,} times, which prices don't. "
                "Check --column, --kind and --decimal, or pass --symbol-column if several series are mixed"
            )
        return ""


def rolls_in(rows: ValueRows, contract: float) -> tuple[NDArray[np.bool_], float]:
    """Which prices are of another contract than the one before, and the last price's contract."""
    rolls = np.zeros(len(rows.times), bool)
    if "contracts" not in rows.extras:
        return rolls, contract
    known = np.flatnonzero(~np.isnan(rows.extras["contracts"] + rows.values))
    contracts = np.append(contract, rows.extras["contracts"][known])
    rolls[known] = np.abs(np.diff(contracts)) > 0
    return rolls, float(contracts[-1])
