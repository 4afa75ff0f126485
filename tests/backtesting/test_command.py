import filecmp
import json
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

from regime_stream import Model
from regime_stream.backtesting.api import backtest
from regime_stream.cli import main
from tests.backtesting.markets import MODEL, prices

SWEEP = ("--train", 300, "--sweep", "refit=never,100", "--sweep", "cost-bps=0,25")


def command(*arguments):
    return CliRunner().invoke(main, ["backtest", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """Two good symbols, and one that is too short."""
    path = tmp_path_factory.mktemp("market") / "wide.csv"
    pd.concat([prices(450, 1, name="A"), prices(40, name="SHORT"), prices(450, 2, name="B")], axis=1).to_csv(
        path
    )
    return path


@pytest.fixture(scope="module")
def in_one_process(market):
    outcome = command(market, "--out", market.parent / "one", "--jobs", 1, *SWEEP)
    assert outcome.exit_code == 0, outcome.output
    return outcome, market.parent / "one"


def assert_same_files(folder, other):
    for name in ("steps.csv", "summary.json", "report.html"):
        assert filecmp.cmp(folder / name, other / name, shallow=False)


def test_a_sweep_reports_every_variant_and_a_bad_symbol_costs_only_itself(in_one_process):
    outcome, folder = in_one_process
    summary = json.loads((folder / "summary.json").read_text())
    variants = [f"refit={refit} cost_bps={cost}" for refit in ("never", 100) for cost in (0.0, 25.0)]
    assert [(run["symbol"], run["variant"]) for run in summary["runs"]] == [
        (s, v) for s in "AB" for v in variants
    ]
    assert [failure["symbol"] for failure in summary["failures"]] == ["SHORT"] * 4
    assert all(f"B ({variant})" in outcome.stdout for variant in variants)
    assert "failed: SHORT" in outcome.stderr and "owes part of its lead to luck" in outcome.stderr


def test_the_files_hold_the_librarys_numbers(market, in_one_process):
    result = backtest(market, train=300, sweep={"refit": ["never", 100], "cost_bps": [0.0, 25.0]})
    written = pd.read_csv(in_one_process[1] / "steps.csv", dtype={"model": str})
    written["time"] = pd.to_datetime(written.time)
    pd.testing.assert_frame_equal(written.astype(object), result.steps.astype(object), check_exact=True)
    assert json.loads((in_one_process[1] / "summary.json").read_text())["runs"] == result.summary()["runs"]


def test_local_processes_give_the_same_files(market, in_one_process, tmp_path):
    assert command(market, "--out", tmp_path, "--jobs", 2, *SWEEP).exit_code == 0
    assert_same_files(tmp_path, in_one_process[1])


def test_a_dask_cluster_gives_the_same_files(market, in_one_process, tmp_path):
    from distributed import LocalCluster

    local = {
        "host": "127.0.0.1",
        # Workers in threads start at once, and over TCP every job and result is still pickled.
        "processes": False,
        "protocol": "tcp://",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **local) as cluster:
        outcome = command(market, "--out", tmp_path, "--scheduler", cluster.scheduler_address, *SWEEP)
        assert cluster.scheduler.n_tasks > 0
    assert outcome.exit_code == 0, outcome.output
    assert_same_files(tmp_path, in_one_process[1])


def test_without_dask_it_says_what_to_install(market, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = command(market, "--out", tmp_path, "--scheduler", "unused")
    assert outcome.exit_code == 2 and "[dask]" in outcome.stderr


def test_a_failure_leaves_earlier_output_and_the_input_alone(market, tmp_path):
    prices(100).to_csv(tmp_path / "steps.csv")
    before = (tmp_path / "steps.csv").read_bytes()
    for source, words in ((tmp_path / "steps.csv", "also reads"), (market, "too short")):
        outcome = command(source, "--out", tmp_path, "--jobs", 1, "--symbol", "SHORT", "--states", 4)
        assert outcome.exit_code == 2 and words in outcome.stderr
        assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_regimes_that_are_groups_have_their_probabilities_last(tmp_path):
    grouped = Model(
        [[-2, 1, 1], [1, -2, 1], [1, 1, -2]],
        [0, 0, 0],
        [0.1, 0.15, 0.3],
        states=["a", "b", "c"],
        regimes=["quiet", "quiet", "wild"],
    )
    MODEL.save(tmp_path / "A.json")
    grouped.save(tmp_path / "B.json")
    backtest(pd.concat([prices(60, name="A"), prices(60, name="B")], axis=1), tmp_path).save(tmp_path)
    steps = pd.read_csv(tmp_path / "steps.csv", index_col="symbol")
    assert list(steps)[-3:] == ["correction", "p_quiet", "p_wild"]
    assert steps.p_quiet["B"].tolist() == pytest.approx((steps.p_a + steps.p_b)["B"].tolist())
    assert steps.p_quiet["A"].isna().all() and steps.p_calm["A"].notna().all()


def test_names_cannot_become_formulas(tmp_path):
    backtest(prices(60, name="=1+1"), MODEL.replace(states=["+a", "@b"])).save(tmp_path)
    steps = pd.read_csv(tmp_path / "steps.csv")
    assert set(steps.symbol) == {"'=1+1"} and set(steps.regime) <= {"'+a", "'@b"}
