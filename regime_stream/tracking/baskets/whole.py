"""Baskets from input that has ended: files, tables, and a venue's past candles."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from regime_connectors.files.options import ReadOptions
from regime_connectors.files.reader import Reader
from regime_connectors.files.report import counted
from regime_connectors.records import Ticks
from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.screening.findings import Digest, first_few
from regime_stream.screening.splits import unmatched
from regime_stream.timing.bars import END_OF_TIME
from regime_stream.tracking.basket_spec import Basket
from regime_stream.tracking.baskets.mixing import BasketMaker
from regime_stream.tracking.settings import TrackerSettings

Notify = Callable[[str], object]
WARNING = "Warning: "  # starts each note that says what looks wrong


class BasketSeries(NamedTuple):
    """A basket's prices, and the share of it that was bought or sold before each to keep its weights."""

    ticks: Ticks
    traded: Floats
    dated: bool = False  # as for `BasketMaker`


class BasketPlan:
    """The baskets to add to an input. A `--symbol` that names one picks it alone, so the rest need no model."""

    def __init__(self, reading: ReadOptions, settings: TrackerSettings) -> None:
        self._settings, picked = settings, settings.baskets.get(reading.symbol or "")
        self._baskets = [picked] if picked else list(settings.baskets.values())
        self.keeps_input, self.reading = not picked, replace(reading, symbol=None) if picked else reading
        self.made: dict[str, BasketSeries] = {}

    def make(self, chunks: Iterable[Ticks], symbols: Collection[str], notify: Notify) -> dict[str, Ticks]:
        """`chunks` is gone through once for each basket."""
        for note in unmatched(self._settings.split, symbols):
            notify(WARNING + note)
        for basket in self._baskets:
            _check_names(basket, symbols)
            self.made[basket.name] = whole_basket(
                BasketMaker(basket, self._settings), chunks, notify, not self.keeps_input
            )
        return {name: series.ticks for name, series in self.made.items()}

    def added_to(self, series: dict[str, Ticks], notify: Notify) -> dict[str, Ticks]:
        return (series if self.keeps_input else {}) | self.make(series.values(), series, notify)


class WithBaskets:
    """A reader's chunks and then its baskets, for input that is too long to hold whole."""

    def __init__(self, reader: Reader, plan: BasketPlan, notify: Notify) -> None:
        self._reader, self._made = (
            reader if plan.keeps_input else None,
            plan.make(reader, reader.symbols, notify),
        )
        read, made = reader.summaries if plan.keeps_input else [], self._made.values()
        self.timed = {series.symbol: series.timed for series in read} | {
            one.symbol: one.timed for one in made
        }
        self.symbols = list(self.timed)
        self.rows = sum(series.observations for series in read) + sum(len(one.times) for one in made)

    def __iter__(self) -> Iterator[Ticks]:
        yield from self._reader or ()
        yield from self._made.values()

    def series(self) -> dict[str, Ticks]:
        return (self._reader.series() if self._reader else {}) | self._made


def whole_basket(
    maker: BasketMaker, chunks: Iterable[Ticks], notify: Notify, alone: bool = False
) -> BasketSeries:
    """If it is `alone`, nothing else will say what is wrong with its members."""
    basket, own = maker.basket, (ticks for ticks in chunks if ticks.symbol in maker.members)
    if basket.sole_member:
        ticks = msgspec.structs.replace(Ticks.joined(list(own)), symbol=basket.name)
        return BasketSeries(ticks, np.zeros(len(ticks.times)))
    digests = {name: Digest() for name in maker.members}
    for ticks in own:
        digests[ticks.symbol].add(maker.members[ticks.symbol].add(ticks))
    findings = [
        f"{name}: {line}"
        for name, member in maker.members.items()
        for line in digests[name].lines(member.intake.screen.unsettled())
    ]
    for line in first_few(findings) if alone else ():
        notify(WARNING + line)
    if len({member.queue.timed for member in maker.members.values()}) > 1:
        raise DataError(f"--basket {basket.name}: some members have times and some have none")
    if (rows := maker.release(END_OF_TIME)) is None:
        cause = maker.refusal or f"no usable price for {', '.join(maker.absent[:10])}"
        raise DataError(f"--basket {basket.name}: {cause}")
    if maker.warning:
        notify(f"{WARNING}--basket {basket.name}: {maker.warning}")
    gaps = [f"{name} on {count:,}" for name, count in maker.stood.most_common(5)]
    stood = f"; a member with no price stood at its last: {', '.join(gaps)}" if gaps else ""
    notify(f"{basket.name}: a basket of {basket}, with {counted(len(rows.times), 'row')}{stood}")
    return BasketSeries(rows, maker.traded, maker.dated)


def warnings_in(notes: Iterable[str]) -> list[str]:
    return [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]


def _check_names(basket: Basket, symbols: Collection[str]) -> None:
    if basket.name in symbols:
        raise DataError(f"--basket {basket.name}: the input has a symbol of that name; choose another")
    if unknown := sorted(set(basket.members).difference(symbols)):
        listing = ", ".join(list(symbols)[:20]) + ", ..." * (len(symbols) > 20)
        raise DataError(
            f"--basket {basket.name}: the input has no symbol {unknown[0]!r:.80}; it has {listing}"
        )
