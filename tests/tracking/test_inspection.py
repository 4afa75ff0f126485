"""Findings on a file's rows name the line, in every command and in `read_prices`."""

import warnings

import pytest

from regime_stream import DataWarning, read_prices
from tests.screening.ways import MODEL, command, day, market, scaled

BARS = market(rows=120)
SPIKE = f"line 62: the price at {day(BARS, 60)} is a spike"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("model.json")


@pytest.mark.parametrize(
    "words",
    ["inspect", "fit --out fitted.json", "filter --model model.json", "backtest --model model.json --out bt"],
)
def test_commands_name_a_spikes_line_and_what_is_done(words):
    scaled(BARS, 60, 1.3).to_csv("X.csv")
    said = command(*words.split(), "X.csv").stderr
    assert said.count(SPIKE) == 1 and "unless you pass --spikes keep" in said


def test_a_candle_that_is_moved_to_its_end_keeps_its_line():
    scaled(BARS, 60, 1.3).to_csv("X.csv", index_label="open_time", date_format="%Y-%m-%d %H:%M")
    said = command("filter", "X.csv", "--model", "model.json", "--bar", "1d").stderr
    assert f"line 62: the price at {day(BARS, 61)} is a spike" in said


def test_read_prices_warns_as_inspect_does_and_changes_nothing():
    (wrong := scaled(scaled(BARS, 60, 1.3), slice(90, None), 0.5)).to_csv("X.csv")
    with pytest.warns(DataWarning) as caught:
        frame = read_prices("X.csv")
    spike, split = (str(warning.message) for warning in caught)
    assert SPIKE in spike and split.startswith("X: line 92:") and "2-for-1" in split
    assert caught[0].filename == __file__
    assert frame.attrs["notes"] == command("inspect", "X.csv").stderr.splitlines()
    assert frame.price.tolist() == pytest.approx(wrong.close.tolist())


def test_read_prices_is_silent_on_a_sound_file():
    BARS.to_csv("X.csv")
    with warnings.catch_warnings(action="error"):
        assert len(read_prices("X.csv").attrs["notes"]) == 1
