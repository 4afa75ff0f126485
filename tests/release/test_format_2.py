"""What was stored in format 2 opens whole, and carries on as it would have."""

import shutil
from pathlib import Path

import pytest

from regime_stream import Model
from tests.release import format_2
from tests.release.test_release import assert_holds, assert_matches, content


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(format_2.DATA, tmp_path / "data"))


def test_the_model_file():
    stored = content(Path("model.json"))
    assert stored["format"] == 2 and Model.load("model.json").to_dict() == stored


def test_the_checkpoint():
    format_2.resume_service(None, "new.jsonl")
    assert_matches("new.jsonl", "resumed.jsonl")
    firsts = {state["symbol"]: state for state in reversed(content(Path("new.jsonl")))}
    assert {name: state.get("withdraws") for name, state in firsts.items()} == {"A": 1, "B": None, "MIX": 1}


def test_the_clusters_entry_and_the_snapshot_in_it():
    states, _ = format_2.resume_worker({b"A": Path("cluster.bin").read_bytes()}, slice(format_2.SEEN, None))
    assert_holds(states, [state for state in content(Path("resumed.jsonl")) if state["symbol"] == "A"])
