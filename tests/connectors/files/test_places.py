"""A row's line, looked up by its time."""

import pickle

import numpy as np
import pandas as pd
import pytest

from regime_connectors.files import Reader

TIMES = pd.date_range("2024-01-01", periods=1500, freq="min", name="time")
WIDE = pd.DataFrame(100 + np.arange(3000).reshape(-1, 2) / 1000, TIMES, ["AAA", "BBB"])
LONG = WIDE.reset_index().melt("time", var_name="symbol", value_name="close").set_index("time")
TEXTS = {
    "wide": WIDE.to_csv(),
    "newest first": WIDE[::-1].to_csv(),
    "a title and blank lines": "Prices\n"
    + WIDE.to_csv().replace("\n2024-01-01 03:00", "\n\n\n2024-01-01 03:00"),
    "by symbol": LONG.to_csv(),
    "by time": LONG.sort_index(kind="stable").to_csv(),
    "shuffled": LONG.sample(frac=1, random_state=0).to_csv(),
}


@pytest.mark.parametrize("layout", TEXTS)
def test_the_line_named_holds_the_row_here_and_in_another_process(tmp_path, layout):
    (path := tmp_path / "prices.csv").write_text(TEXTS[layout])
    lines = TEXTS[layout].split("\n")
    for ticks in Reader(path).series().values():
        for place in (ticks.place, pickle.loads(pickle.dumps(ticks)).place):
            for row in (0, 255, 256, 511, 512, 513, 1024, 1499):
                cells = lines[int(place(ticks.times[row]).removeprefix("line ")) - 1].split(",")
                assert cells[0] == str(TIMES[row]) and str(ticks.values[row]) in cells
            assert place(ticks.times[0] - 1) == place(ticks.times[9] + 1) == ""


def test_one_of_several_files_is_named_and_json_counts_rows(tmp_path):
    WIDE[:9].to_csv(first := tmp_path / "a.csv")
    WIDE[9:20].reset_index().to_json(second := tmp_path / "b.json", orient="records", date_format="iso")
    place = Reader([first, second]).series()["BBB"].place
    assert place(TIMES[3].value) == f"{first}, line 5"
    assert place(TIMES[11].value) == f"{second}, row 3"
    assert Reader(WIDE).series()["BBB"].place is None
