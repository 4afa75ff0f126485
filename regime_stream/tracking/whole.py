"""A whole series through the screen, with no filter: for a fit, and for planning a walk."""

from __future__ import annotations

from typing import NamedTuple

import msgspec
import numpy as np

from regime_connectors.records import ROW_FIELDS, Ticks
from regime_stream.durations import DAY
from regime_stream.screening import rule
from regime_stream.screening.exclusions import in_hindsight, left_out_warning, without
from regime_stream.screening.findings import Digest, Finding, Wording
from regime_stream.timing.bars import NO_TIME, BarMaker, Bars
from regime_stream.tracking.screen import Screen
from regime_stream.tracking.settings import TrackerSettings


class Screened(NamedTuple):
    """`published` are the bars that a tracker would give results for, and `kept` those that stand in the end."""

    published: Bars
    kept: Bars
    findings: list[Finding]
    lines: list[str]
    idle_rows: int


def screened(ticks: Ticks, settings: TrackerSettings, bar: int = 0, counts_rows: bool = False) -> Screened:
    screen = Screen(ticks.symbol, BarMaker(bar, counts_rows), settings)
    orders, last = screen.extend(ticks)[0], screen.close()
    published: list[Bars] = []
    kept: list[Bars] = []
    for order in [*orders, Bars.of([last] if last else [])]:
        if isinstance(order, Bars):
            published.append(order)
            kept.append(order)
        elif order:  # the doubted bars come first after their mark, and nothing comes between them and this
            kept[-1:] = kept[-1].select(slice(-order.count)), Bars.of(order.instead)
    standing = Bars.joined(kept)
    if screen.doubt and screen.doubt.flags & rule.WICK and settings.spikes == "skip":
        standing.true_range[-1:] = np.nan
    lines = Digest(screen.findings).lines(screen.unsettled(), screen.place)
    return Screened(Bars.joined(published), standing, screen.findings, lines, screen.idle_rows)


def for_a_fit(
    bars: Bars, wording: Wording, settings: TrackerSettings, seen: Screened | None = None
) -> tuple[Bars, dict[str, str]]:
    """Without likely splits, and the warning that lists them with what the screen has `seen` and left out."""
    keep_spikes = settings.spikes == "keep"
    spans = np.where(bars.starts == NO_TIME, 0, bars.ends - bars.starts)
    usual = max(float(np.median(spans)), DAY) if len(spans) else DAY
    stretch = np.sqrt(np.where(spans > max(rule.LONG_WEEKEND, usual), spans / usual, 1))
    declared = settings.splits_of(wording.symbol)
    rows = {
        row: cause
        for row, cause in in_hindsight(bars.z, stretch, keep_spikes).items()
        if not any(split.vouches_for(int(bars.ends[row])) for split in declared)
    }
    gone = {"roll", "future", "wrong_date"} | (set() if keep_spikes else {"spike", "wick"})
    causes = [(one.time, one.cause) for one in (seen.findings if seen else ()) if one.cause in gone]
    causes += [(int(bars.ends[row]), cause) for row, cause in rows.items()]
    warning = left_out_warning(causes, seen.idle_rows if seen else 0, wording.when)
    return bars._replace(z=without(bars.z, rows), true_range=without(bars.true_range, rows)), warning


def without_faults(ticks: Ticks, settings: TrackerSettings) -> Ticks:
    """For choosing a bar and a clock, since a spike looks like bid-ask bounce and a halt like a stale quote."""
    seen = screened(ticks, settings)
    if not seen.findings or len(seen.kept.z) < 2:
        return ticks
    bars = for_a_fit(seen.kept, Wording(ticks.symbol), settings)[0]
    times, values = bars.ends, bars.z
    if ticks.kind == "price":
        times, values = (
            np.append(bars.starts[0], times),
            np.exp(np.append(0, np.nancumsum(values)).clip(-600, 600)),
        )
    bare = dict.fromkeys(ROW_FIELDS[2:])
    return msgspec.structs.replace(ticks, times=times, values=values, **bare)
