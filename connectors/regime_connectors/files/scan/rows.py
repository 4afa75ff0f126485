"""Rows of numbers, between a table's text and a symbol's `Ticks`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regime_connectors.files.parse.stamps import Times

Codes = NDArray[np.int32]
Values = NDArray[np.float64]


class ValueRows(NamedTuple):
    """Values as the file has them, NaN where there is none. No `codes` means that all are of symbol 0.

    `extras` holds those of "highs", "lows", "volumes", "divisors", "contracts" and "rows" that the table has.
    """

    times: Times
    values: Values
    codes: Codes | None
    extras: dict[str, Values]

    def at(self, rows: Any) -> "ValueRows":
        codes = None if self.codes is None else self.codes[rows]
        extras = {name: column[rows] for name, column in self.extras.items()}
        return ValueRows(self.times[rows], self.values[rows], codes, extras)

    def extra(self, name: str) -> Values:
        if name in self.extras:
            return self.extras[name]
        return np.full(len(self.times), 1.0 if name == "divisors" else np.nan)


def joined(pieces: Sequence[ValueRows], *, coded: bool) -> ValueRows:
    times, values, codes, extras = zip(*pieces, strict=True)
    return ValueRows(
        np.concatenate(times),
        np.concatenate(values),
        np.concatenate(codes) if coded else None,
        {name: np.concatenate([piece.extra(name) for piece in pieces]) for name in set().union(*extras)},
    )


def groups_of(codes: Codes | None) -> list[tuple[int, slice | NDArray[np.intp]]]:
    """Each code with its rows, in their order. No codes mean that all rows have code 0."""
    if codes is None:
        return [(0, slice(None))]
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max(initial=0))), kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return [(int(codes[rows[0]]), rows) for rows in runs if len(rows)]
