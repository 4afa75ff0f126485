"""Today's code opens what the release stored, gives the numbers that it gave, and offers all that it offered."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from regime_stream import Model, serve
from tests.release import record


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(record.DATA, tmp_path / "data"))


def assert_holds(found, released, place=""):
    """New keys may have been added."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value, f"{place}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), place
        for number, pair in enumerate(zip(found, released, strict=True)):
            assert_holds(*pair, f"{place}[{number}]")
    elif not isinstance(released, float):
        assert found == released, place
    else:
        # A value at risk comes from a table with five good digits.
        close = pytest.approx(released, rel=1e-4 if "value_at_risk" in place else 1e-6, abs=1e-7, nan_ok=True)
        assert found == close, place


def content(path):
    if path.suffix == ".csv":
        return pd.read_csv(path).to_dict("list")
    text = path.read_text()
    return json.loads(text) if path.suffix == ".json" else list(map(json.loads, text.splitlines()))


def assert_matches(found, released):
    found, released, is_table = content(Path(found)), content(Path(released)), str(found).endswith(".csv")
    if is_table:
        assert list(found)[: len(released)] == list(released), "new columns go last"
    assert_holds(found, released)


def test_every_flag_name_argument_and_field_is_still_offered():
    offered = record.surface()
    for name, parts in content(Path("surface.json")).items():
        assert set(parts) <= set(offered[name]), name


@pytest.mark.parametrize("name", record.FITS)
def test_a_model_file_opens_whole(name):
    stored = content(Path(name))
    assert Model.load(name).to_dict() == stored


@pytest.mark.parametrize("name", [name for name in record.OUTPUTS if name != "backtest"])
def test_a_command_gives_the_same_numbers(name):
    record.run(f"{record.OUTPUTS[name]} new-{name}")
    assert_matches(f"new-{name}", name)


def test_a_backtest_gives_the_same_numbers():
    record.run(f"{record.OUTPUTS['backtest']} new")
    assert_matches("new/steps.csv", "backtest/steps.csv")
    found, released = (content(Path(folder, "summary.json")) for folder in ("new", "backtest"))
    assert_holds(found, released)


@pytest.mark.parametrize("name", record.CHECKPOINTS)
def test_a_checkpoint_carries_on_as_it_would_have(name):
    record.resume(name, None, "new.jsonl")
    assert_matches("new.jsonl", f"resumed-{name}.jsonl")


async def test_a_symbol_that_waited_for_its_first_fit_keeps_its_ticks():
    async def feed(first):
        yield [{"symbol": "ticks", "time": t, "price": float(p)} for t, p in record.read_ticks()[first:]]

    await serve(feed(58), "resumed.jsonl", bar="1min", state_dir="waiting")
    returns = [[state["time"], state["log_return"]] for state in content(Path("resumed.jsonl"))]
    assert_holds(returns, pd.read_csv("filter-bars.csv")[["time", "log_return"]].values.tolist())
