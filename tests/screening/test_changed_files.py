"""A file that changes between two runs of the service."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from regime_connectors.files import FileSource
from regime_connectors.files.stream import following
from tests.screening.ways import MODEL, command, file, market, scaled
from tests.support.services import Collector, running

BARS = market(3, 120)


def run(bars, *flags):
    """The states and the causes of the errors that one more run publishes."""
    bars.to_csv("X.csv")
    MODEL.save("model.json")
    (out := Path("out.jsonl")).unlink(missing_ok=True)
    command("run", "--source=X.csv", f"--sink={out}", "--state-dir=state", "--model=model.json", *flags)
    bodies = [json.loads(line) for line in out.read_text().splitlines()]
    return [body for body in bodies if "log_return" in body], [body for body in bodies if "cause" in body]


def assert_as_a_fresh_run(states, bars, count, within=1e-9):
    expected = file(bars)[0][-count:]
    assert [state["time"][:10] for state in states] == [time[:10] for time in expected.time]
    np.testing.assert_allclose([state["log_return"] for state in states], expected.log_return, atol=within)
    found = [state["regimes"]["turbulent"] for state in states]
    np.testing.assert_allclose(found, expected.p_turbulent, atol=100 * within)


@pytest.mark.parametrize("factor", [0.25, 0.994, 10])
def test_a_readjusted_history_is_no_return(factor, caplog):
    run(scaled(BARS[:100], slice(None), 1 / factor).round(4))
    states, _ = run(BARS.round(4))
    assert_as_a_fresh_run(states, BARS, 20, 1e-5)
    assert "re-adjusted by a factor" in caplog.text


@pytest.mark.parametrize("factor", [1, 4])
@pytest.mark.parametrize("end", [100, 120])
def test_a_revised_last_candle_is_taken_again(end, factor, caplog):
    first, _ = run(scaled(scaled(BARS[:100], 99, 0.96), slice(None), factor))
    states, _ = run(BARS[:end])
    assert_as_a_fresh_run(states, BARS[:end], end - 99)
    assert states[0]["withdraws"] == 1 and states[0]["seq"] == first[-1]["seq"] + 1
    total = sum(state["log_return"] + state.get("correction", 0) for state in first + states)
    assert total == pytest.approx(np.log(BARS.close.iloc[end - 1] / BARS.close.iloc[0]))
    assert "was revised" in caplog.text and ("re-adjusted" in caplog.text) == (factor != 1)


@pytest.mark.parametrize("wrong", ["2015-04-13", "2016-04-10", "2205-04-10"])
def test_a_last_row_with_a_wrong_date_locks_nothing(wrong, caplog):
    run(BARS[:100].rename({BARS.index[99]: pd.Timestamp(wrong)}))
    states, _ = run(BARS)
    assert_as_a_fresh_run(states, BARS, 21)
    assert wrong in caplog.text


def test_an_unchanged_file_gives_nothing_and_one_that_fell_behind_says_so(caplog):
    run(BARS)
    assert run(BARS) == ([], []) and "skipped" not in caplog.text
    assert run(BARS[:100])[0] == [] and "an earlier one reached 2015-04-30" in caplog.text


def test_a_spike_at_the_end_of_one_run_is_undone_by_the_next():
    wrong = scaled(BARS, 99, 1.3)
    run(wrong[:100])
    states, _ = run(wrong)
    assert_as_a_fresh_run(states, BARS.drop(BARS.index[99]), 20)
    assert states[0]["withdraws"] == 1


def test_a_history_that_is_readjusted_before_the_first_fit_is_no_return():
    def learn(bars):
        bars.to_csv("X.csv")
        command("run", "--source=X.csv", "--sink=out.jsonl", "--state-dir=state", "--fit-after=60")

    with pytest.raises(AssertionError, match="too little data"):
        learn(scaled(BARS[:20], slice(None), 4))
    learn(BARS)
    found = [json.loads(line)["log_return"] for line in Path("out.jsonl").read_text().splitlines()]
    np.testing.assert_allclose(found, np.log(BARS.close).diff()[1:], atol=1e-12)


async def test_a_followed_file_that_is_readjusted_and_revised(monkeypatch):
    monkeypatch.setattr(following, "POLL_SECONDS", 0.02)
    scaled(scaled(BARS[:100], 99, 0.96), slice(None), 4).to_csv("X.csv")
    async with running(FileSource("X.csv", follow=True), sink := Collector(), MODEL):
        await sink.wait_for(99)
        BARS.to_csv("new.csv")
        Path("new.csv").replace("X.csv")
        states = await sink.wait_for(120)
    assert_as_a_fresh_run(states[99:], BARS, 21)
    assert [error["cause"] for error in sink.bodies("error")] == ["readjusted", "revised"]
