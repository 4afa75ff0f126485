"""Which events deserve a person's attention, and in what words."""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

import msgspec
from cachetools import LRUCache

from regime_stream.charts.wording import move_in_words, shortened, span_in_words
from regime_stream.monitoring.all_clears import AllClears
from regime_stream.monitoring.board import follows, is_change
from regime_stream.monitoring.reading import Reading

# The regime label has a margin of its own, but a service may be set to have none.
LEAST_ODDS = 2.0
# Longer than a restart takes.
OUTAGE_SECONDS = 60.0
_REMEMBERED_CHANGES = 20_000


class Alert(msgspec.Struct, frozen=True, omit_defaults=True):
    """One item of a post's `alerts`. `changes` counts those that it sums up."""

    kind: Literal["change", "stale", "resumed", "down", "up"]
    text: str
    symbol: str | None = None
    time: datetime | None = None
    previous: str | None = msgspec.field(default=None, name="from")
    regime: str | None = msgspec.field(default=None, name="to")
    probability: float | None = None
    volatility: float | None = None
    volatility_before: float | None = None
    value_at_risk: float | None = None
    changes: int = 1

    @property
    def headline(self) -> str:
        """For a post that has no room for every `text`."""
        if not (self.symbol and self.previous and self.regime and self.volatility and self.volatility_before):
            return self.text
        change = _change_in_words(self.symbol, self.previous, self.regime)
        return f"{change}, volatility {self.volatility_before:.1%} → {self.volatility:.1%}"


@dataclass(slots=True)
class _Spell:
    """A symbol since its last alert. `first` has the regime that was told, and `changed` the last clear one."""

    first: Reading
    changed: Reading
    latest: Reading
    variance_sum: float
    returns: int = 1
    changes: int = 0

    @classmethod
    def starting(cls, reading: Reading) -> "_Spell":
        return cls(reading, reading, reading, reading.volatility**2)


class AlertRules:
    """Turns messages into alerts. Bad news goes at once, and good news through `AllClears`."""

    def __init__(
        self, send: Callable[[Alert], None], warmup: int, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.all_clears = AllClears(clock)
        self._send, self._warmup, self._clock = send, warmup, clock
        self._spells: dict[str, _Spell] = {}
        self._sent_changes: LRUCache[tuple[object, ...], bool] = LRUCache(_REMEMBERED_CHANGES)
        self._down_since: dict[str, float] = {}
        self._told_away: set[tuple[str, str]] = set()

    def on_state(self, before: Reading | None, reading: Reading, quiet: bool) -> None:
        symbol, chances = reading.symbol, reading.regimes
        spell = self._spells.get(symbol)
        if spell and reading.regime == spell.changed.regime:
            spell.latest = reading
            if reading.regime == spell.first.regime:
                spell.variance_sum += reading.volatility**2
                spell.returns += 1
        elif quiet or not spell or not before or not self._is_news(spell, before, reading):
            self.all_clears.withdraw(("regime", symbol))
            self._spells[symbol] = _Spell.starting(reading)
        elif chances[reading.regime] >= LEAST_ODDS * chances[spell.changed.regime]:
            spell.changed = spell.latest = reading
            spell.changes += 1
            told = list(chances).index(spell.first.regime)
            if reading.rank < told:
                self.all_clears.offer(("regime", symbol), lambda: self._tell_change(symbol))
                return
            self.all_clears.withdraw(("regime", symbol))
            if reading.rank > told:
                self._tell_change(symbol)

    def on_stale(self, symbol: str, stale: bool, latest: Reading | None, quiet: bool = False) -> None:
        key, name = ("stale", symbol), shortened(symbol)
        if quiet:
            self.all_clears.withdraw(key)
            (self._told_away.add if stale else self._told_away.discard)(key)
        elif stale:
            last = f"; its last return was at {_when(latest.time)}" if latest else ""
            self._gone(key, Alert("stale", f"{name} is stale{last}", symbol, latest.time if latest else None))
        else:
            self._back(key, Alert("resumed", f"{name} is live again", symbol))

    def on_outages(self, down: Collection[str]) -> None:
        """Call this regularly with all that is down."""
        now = self._clock()
        for name in sorted(self._down_since.keys() - down):
            self._back(("link", name), Alert("up", f"The {name} is back"))
        self._down_since = {name: self._down_since.get(name, now) for name in down}
        for name, since in sorted(self._down_since.items()):
            self.all_clears.withdraw(("link", name))
            if now - since >= OUTAGE_SECONDS:
                self._gone(
                    ("link", name), Alert("down", f"The {name} has been down for {OUTAGE_SECONDS:.0f} s")
                )

    def forget(self, symbol: str) -> None:
        self._spells.pop(symbol, None)
        self._told_away.discard(("stale", symbol))
        for subject in ("regime", "stale"):
            self.all_clears.forget((subject, symbol))

    def _is_news(self, spell: _Spell, before: Reading, reading: Reading) -> bool:
        return (
            spell.first.regime in reading.regimes
            and spell.changed.regime in reading.regimes
            and not reading.warmup
            and reading.seq > self._warmup
            and follows(before, reading)
            and (reading.model == before.model or is_change(before, reading))
            and (reading.symbol, reading.time, reading.regime) not in self._sent_changes
        )

    def _tell_change(self, symbol: str) -> None:
        spell = self._spells[symbol]
        self._sent_changes[symbol, spell.changed.time, spell.changed.regime] = True
        self._spells[symbol] = _Spell.starting(spell.latest)
        self._send(_change_alert(spell))

    def _gone(self, key: tuple[str, str], alert: Alert) -> None:
        self.all_clears.withdraw(key)
        if key not in self._told_away:
            self._told_away.add(key)
            self._send(alert)

    def _back(self, key: tuple[str, str], alert: Alert) -> None:
        def tell() -> None:
            self._told_away.remove(key)
            self._send(alert)

        if key in self._told_away:
            self.all_clears.offer(key, tell)


def _change_alert(spell: _Spell) -> Alert:
    first, now, changed_at = spell.first, spell.latest, spell.changed.time
    probability, before = now.regimes[now.regime], math.sqrt(spell.variance_sum / spell.returns)
    lasted = (changed_at - (first.since or first.time)).total_seconds()
    after = f"{spell.changes - 1:,} other changes" if spell.changes > 2 else span_in_words(lasted)
    sentences = [
        f"{_change_in_words(now.symbol, first.regime, now.regime)} at {_when(changed_at)}, after {after} "
        f"(probability {probability:.0%}).",
        f"Volatility {now.volatility:.1%} a year, from an average of {before:.1%}.",
    ]
    if now.price:
        sentences.append(f"Price {now.price:,.8g}.")
    if now.log_return is not None:
        risk = (
            ""
            if now.value_at_risk is None
            else f"; 99% value at risk for the next {move_in_words(now.value_at_risk)}"
        )
        sentences.append(f"Last return {move_in_words(now.log_return, '+')}{risk}.")
    return Alert(
        "change",
        " ".join(sentences),
        now.symbol,
        changed_at,
        first.regime,
        now.regime,
        probability,
        now.volatility,
        before,
        now.value_at_risk,
        spell.changes,
    )


def _change_in_words(symbol: str, previous: str, regime: str) -> str:
    return f"{shortened(symbol)}: {shortened(previous)} → {shortened(regime)}"


def _when(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
