"""What screening finds, in the words that every way in uses."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from regime_stream.durations import DAY, SECOND
from regime_stream.screening import rule
from regime_stream.screening.splits import Split

_MOST_LINES = 20
_LISTED = 5
_MORE = {
    "spike": "spikes",
    "wick": "wrong highs or lows",
    "jump": "jumps",
    "split": "jumps like a split's, which is a lot for one series; check --column, --kind and --decimal, or "
    "pass --symbol-column if several series are mixed",
    "halt": "halts",
    "roll": "rolls",
}


class Finding(NamedTuple):
    """`cause` is one of a few fixed words, `time` is that of the row at fault, and `detail` is for people."""

    cause: str
    time: int
    detail: str


class Wording(NamedTuple):
    """Writes one series' findings. Without times, its rows have `labels`, or are counted from 0."""

    symbol: str
    timed: bool = True
    labels: Any = None

    def when(self, time: int) -> str:
        if not self.timed:
            label = time if self.labels is None else self.labels[time]
            return (
                f"row {label}"
                if isinstance(label, int | np.integer)
                else str(label).partition(" 00:00:00")[0]
            )
        stamp = np.datetime64(time, "ns")
        if time % DAY == 0:
            return np.datetime_as_string(stamp, "D")
        return np.datetime_as_string(stamp, "auto" if time % SECOND else "s", "UTC")

    def outcome(self, flags: int, doubt: int, doubted: int, move: float, time: int) -> Finding | None:
        """What a row's flags say of the row at the time `doubted`, which had the flags `doubt`."""
        if flags & rule.SPIKE:
            return self.spike(doubted, move)
        if flags & rule.BAD_WICK:
            return self.wick(doubted, move)
        if flags & rule.FROZEN:
            return self.halt(doubted, "for longer than chance allows")
        if flags & rule.WRONG_DATE:
            return self.wrong_date(doubted, time)
        if flags & rule.CLEARS and doubt & rule.SPLIT_SIZED:
            return self.split(doubted, move)
        return self.odd_first(doubted) if flags & rule.CLEARS and doubt & rule.FIRST_SPLIT_SIZED else None

    def spike(self, time: int, move: float) -> Finding:
        return Finding(
            "spike",
            time,
            f"the price at {self.when(time)} is a spike: it moves {_percent(move)}, and the next takes that "
            "straight back",
        )

    def wick(self, time: int, size: float) -> Finding:
        return Finding(
            "wick",
            time,
            f"the high or low at {self.when(time)} is a spike: it lies {math.expm1(min(size, 99)):.1%} beyond the "
            "closes around it, and the next row is quiet",
        )

    def jump(self, time: int, move: float) -> Finding:
        return Finding(
            "jump",
            time,
            f"the price at {self.when(time)} jumps {_percent(move)}. It is taken as real, and no later price "
            "shows yet whether it is a spike or a split",
        )

    def split(self, time: int, move: float) -> Finding:
        size = math.exp(min(abs(move), 99))
        ratio = f"{round(size * 2) / 2 if size < 2.75 else round(size):g}"
        like = "3-for-2" if ratio == "1.5" else f"{ratio}-for-1" if move < 0 else f"1-for-{ratio}"
        flag = f"--split {self.symbol}={self.when(time)[:10]}:{'1/' * (move > 0)}{ratio}"
        return Finding(
            "split",
            time,
            f"the price at {self.when(time)} jumps {_percent(move)} and stays, like an unadjusted {like} split. The "
            f"filter takes it as real; if it isn't, use adjusted prices{f' or pass {flag}' * self.timed}",
        )

    def declared(self, split: Split, time: int | None) -> Finding:
        which = f"the split of {split.ratio:g} for 1 on {self.when(split.day)}"
        if time is None:
            detail = f"the prices don't show {which}, so nothing was adjusted; check --split"
            return Finding("split_unseen", split.day, detail)
        return Finding("split_applied", time, f"{which} is taken out of the return at {self.when(time)}")

    def odd_first(self, time: int) -> Finding:
        detail = "the first price stands far from those after it, like a spike or a price from before a split"
        return Finding("first_price", time, detail)

    def idle(self, time: int, volume: float | None, rows: int) -> Finding:
        """About the last of so many `rows` that plainly had no trades."""
        if rows > 1:
            detail = (
                f"no trades in the {rows} rows up to {self.when(time)}, as in a halt. They count as missing"
            )
            return Finding("halt", time, detail)
        return self.halt(time, "with a volume of 0" if volume == 0 else "on a weekend")

    def halt(self, time: int, sign: str) -> Finding:
        return Finding(
            "halt",
            time,
            f"no trades from {self.when(time)}: the price repeats {sign}, as in a halt. Such rows count as missing",
        )

    def roll(self, time: int, move: float) -> Finding:
        return Finding(
            "roll",
            time,
            f"the contract rolls at {self.when(time)}, so its gap of {_percent(move)} is left out as no return",
        )

    def outage(self, time: int, move: float, span: int) -> Finding:
        return Finding(
            "outage",
            time,
            f"the return of {_percent(move)} at {self.when(time)} spans {span / DAY:.0f} days without data, which "
            "the clock cuts short, so it looks more turbulent than it was; fill the gap, or raise --max-gap",
        )

    def wrong_date(self, time: int, next_time: int) -> Finding:
        return Finding(
            "wrong_date",
            time,
            f"the row dated {self.when(time)} had a wrong date or came too soon, since the series goes on "
            f"with {self.when(next_time)}. It is undone",
        )

    def readjusted(self, factor: float) -> Finding:
        return Finding(
            "readjusted",
            0,
            f"the history has been re-adjusted by a factor of {factor:.6g}, as for a split or a dividend. That is no "
            "return, so the next one starts from the adjusted price",
        )

    def revised(self, time: int, old: float, new: float) -> Finding:
        what = f"from {old:.10g} to {new:.10g}" if old != new else "against the row before it"
        return Finding(
            "revised", time, f"the last row, at {self.when(time)}, was revised {what}. It is taken again"
        )

    def changed(self, time: int, old: float, new: float) -> Finding:
        return Finding(
            "revised",
            time,
            f"the row at {self.when(time)} was {old:.10g} and is now {new:.10g}, revised or re-adjusted. The next "
            "return starts from the file's own row",
        )

    def behind(self, time: int, reached: int) -> Finding:
        return Finding(
            "file_behind",
            time,
            f"the file ends at {self.when(time)} and an earlier one reached {self.when(reached)}, so its rows are "
            "skipped. If that one had wrong dates, start again with a new --state-dir",
        )

    def freed(self, time: int) -> Finding:
        detail = (
            f"a row with the wrong date {self.when(time)} had locked the symbol, so its filter starts again"
        )
        return Finding("wrong_date", time, detail)

    def future(self, time: int) -> Finding:
        detail = (
            f"skipped the row dated {self.when(time)}, which is in the future and far past the row before it"
        )
        return Finding("future", time, detail)


class Digest:
    """A series' findings in a few lines, however many there are."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._counts: Counter[str] = Counter()
        self._listed: list[Finding] = []
        self.add(findings)

    def add(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if finding.cause != "jump":  # what became of it is a finding too
                self._counts[finding.cause] += 1
                if self._counts[finding.cause] <= _LISTED:
                    self._listed.append(finding)

    def lines(self, unsettled: Finding | None = None, place: Callable[[int], str] | None = None) -> list[str]:
        """`place` tells where a file has the row of a time."""

        def told(finding: Finding) -> str:
            where = place and finding.cause != "split_unseen" and place(finding.time)
            return f"{where}: {finding.detail}" if where else finding.detail

        lines = list(map(told, self._listed))
        lines += [
            f"and {count - _LISTED:,} more {_MORE.get(cause, f'like that ({cause})')}"
            for cause, count in self._counts.items()
            if count > _LISTED
        ]
        return lines + ([told(unsettled)] if unsettled else [])


def first_few(lines: list[str]) -> list[str]:
    """Of the lines on many symbols."""
    more = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + [f"and {more:,} more; --symbol picks one series"] * (more > 0)


def _percent(move: float) -> str:
    change = math.expm1(min(move, 99))
    return f"{change:+.0%}" if 0.095 < abs(change) < 1e4 else f"{100 * change:+.2g}%"
