"""Tallies of rows that were skipped or out of place, and their wording."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

_SHOWN = 5


@dataclass
class RowTally:
    """How many rows, the first few of their lines, and the text of the first."""

    count: int = 0
    lines: list[int] = field(default_factory=list)
    example: str = ""

    def __bool__(self) -> bool:
        return self.count > 0

    def add(self, lines: Sequence[int] | np.ndarray, example: str = "") -> None:
        if len(lines):
            self.example = self.example or example[:80]
            self.count += len(lines)
            self.lines = sorted({*self.lines, *map(int, lines[:_SHOWN])})[:_SHOWN]

    def absorb(self, other: "RowTally") -> None:
        self.add(other.lines, other.example)
        self.count += other.count - len(other.lines)

    def places(self) -> str:
        more = self.count - len(self.lines)
        return ", ".join(f"line {line}" for line in self.lines) + (f" and {more:,} more" if more else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
