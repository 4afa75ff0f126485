"""The compiled splitter gives what pandas gives, or leaves the block to it."""

import random

import numpy as np
import pytest

from regime_connectors.files.parse import cells
from regime_connectors.files.parse.lines import TextBlock
from regime_connectors.files.parse.plain import plain_columns

ODD = [
    "",
    "-",
    ".",
    "1.",
    ".5",
    "-0",
    "+1",
    " 1",
    "1 ",
    "1e3",
    "1.2.3",
    "1-2",
    '"1"',
    "1,2",
    "1\n",
    "9" * 17,
    "é",
]


def test_decimals_are_the_nearest_floats():
    dice = random.Random(1)
    texts = [f"{dice.uniform(-1, 1) * 10 ** dice.randrange(8):.{dice.randrange(9)}f}" for _ in range(5000)]
    text = "".join(f"{n};{number.replace('.', ',')}\n" for n, number in enumerate(texts))
    found = plain_columns(text.encode(), ";", ",", 2, {0: 8}, [1])
    assert found[1].tolist() == list(map(float, texts))
    assert found[0].tolist() == [b"%d" % n for n in range(5000)]


@pytest.mark.parametrize("column", range(3))
def test_odd_cells_are_read_as_pandas_reads_them(monkeypatch, column):
    row = ["1700000000000", "x", "12.5"]
    splitter = cells.BlockSplitter("x", ",", [row], 3)

    def read(text, from_line):
        monkeypatch.setattr(cells, "_COMPILED_FROM_LINE", from_line)
        found = splitter.split(TextBlock(5, text.encode()), times=(0,), others={2: None})
        return (
            found.lines,
            found.ragged,
            found.fixed_width(0),
            cells.read_numbers(found.cells[2], ".", percent=False),
        )

    for odd in ODD:
        text = "".join(",".join(one) + "\n" for one in (row, [*row[:column], odd, *row[column + 1 :]], row))
        np.testing.assert_equal(read(text, 0), read(text, 99), odd)
