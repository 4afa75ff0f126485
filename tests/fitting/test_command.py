"""`regime-stream fit`."""

import io
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from regime_stream import Model, fit
from regime_stream.cli import main

EXAMPLE = files("regime_stream") / "example"
RATES = pd.read_csv(str(EXAMPLE / "ecb_euro_rates.csv"))


def command(line, status=0):
    outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.stderr
    return outcome


def models_in(folder):
    return {path.stem: Model.load(path) for path in Path(folder).iterdir()}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RATES[:700].to_csv("rates.csv", index=False)
    RATES[["Date", "JPY"]][:700].to_csv("prices.csv", index=False)


def test_a_model_at_the_first_try():
    outcome = command("fit prices.csv --out m.json")
    model = Model.load("m.json")
    assert (model.states, model.clock, model.step) == (("calm", "turbulent"), "weekdays", 1 / 261)
    yearly = np.diff(np.log(RATES["JPY"][:700])).std() * 261**0.5
    assert np.sqrt(model.stationary @ model.sigma**2) == pytest.approx(yearly, rel=0.05)
    assert "Clock: weekdays" in outcome.stderr
    for words in ("699 returns from 1999-01-04", f"{model.sigma[1]:.1%} ± ", " weekdays ", "a year", "BIC"):
        assert words in outcome.stdout


@pytest.mark.parametrize(
    ("source", "options", "filtering"),
    [
        ("prices.csv", "", ""),
        ("prices.csv", "--jumps --max-gap 1d", ""),
        ("prices.csv", "--ladder --jumps --states 3", ""),
        ("prices.csv", "--bar 1w --clock calendar", ""),
        ("prices.csv", "--method discrete --shared-sigma --starts 3 --seed 2", "--method discrete"),
        ("returns.csv", "", ""),
        ("untimed.csv", "", ""),
    ],
)
def test_filter_scores_the_file_as_the_fit_did(source, options, filtering):
    returns = RATES[:700].assign(log_return=np.log(RATES["JPY"]).diff())[1:]
    returns[["log_return"]].to_csv("untimed.csv", index=False)
    returns.loc[[100, 101, 300], "log_return"] = np.nan
    returns[["Date", "log_return"]].to_csv("returns.csv", index=False)
    command(f"fit {source} --out m.json {options}")
    rows = pd.read_csv(io.StringIO(command(f"filter {source} --model m.json {filtering}").stdout))
    record = Model.load("m.json").fit
    assert rows["log_density"].sum() == pytest.approx(record["log_likelihood"], abs=1e-3)
    assert rows["log_return"].count() == record["returns"]


def test_a_ladders_summary_gives_its_regimes():
    lines = fit(np.diff(np.log(RATES["JPY"][:700])), 1, 3, ladder=True).summary().splitlines()
    rungs = [line.split() for line in lines if line.startswith("rung_")]
    regimes = [line.split() for line in lines if line.startswith(("calm", "moderate", "turbulent"))]
    # With three rungs, each regime is one of them.
    assert [[row[1], row[-5], *row[-2:]] for row in rungs] == regimes
    assert [row[-1] for row in regimes] == ["25.0%", "50.0%", "25.0%"]


@pytest.mark.parametrize("options", ["", "--auto"])
def test_the_summary_gives_the_spells_of_the_labels_that_filter_writes(options):
    RATES[["Date", "JPY"]][:3000].to_csv("prices.csv", index=False)
    lines = command(f"fit prices.csv --out m.json {options}").stdout.splitlines()
    rows = pd.read_csv(io.StringIO(command("filter prices.csv --model m.json").stdout), parse_dates=["time"])
    calm = rows["regime"] == "calm"
    days = rows["time"].diff().shift(-1)[calm].sum().days / (calm & ~calm.shift(-1, fill_value=True)).sum()
    assert Model.load("m.json").fit["durations"]["calm"] * 365.25 == pytest.approx(days, rel=1e-3)
    volatility = (rows["volatility"][calm] ** 2).mean() ** 0.5
    shown = [line.split() for line in lines if line.startswith("calm")][-1]
    assert shown[-4:] == [f"{volatility:.1%}", f"{days:.0f}", "days", f"{calm.mean():.1%}"]


@pytest.mark.parametrize(("until", "last"), [("2000", "2000-12-29"), ("2000-06-15", "2000-06-15")])
def test_until_is_the_same_as_a_file_that_ends_there(until, last):
    RATES[RATES["Date"] <= last][["Date", "JPY"]].to_csv("early.csv", index=False)
    command(f"fit prices.csv --until {until} --out cut.json")
    command("fit early.csv --out early.json")
    assert Model.load("cut.json") == Model.load("early.json")


def test_auto_fix_and_start():
    text = command("fit prices.csv --states auto --fix drift=0 --until 2000 --out m.json").stdout
    assert "BIC by number of states" in text
    Model.load("m.json").replace(states=["quiet", "storm"]).save("m.json")
    command("fit prices.csv --start m.json --out m.json")
    model = Model.load("m.json")
    assert model.states == ("quiet", "storm") and model.fit["returns"] == 699 and not model.drift.any()


def test_many_symbols_give_the_same_folder_here_in_processes_and_on_dask():
    from distributed import LocalCluster

    command("fit rates.csv --out here --jobs 1")
    assert set(models_in("here")) == {"USD", "JPY", "GBP"}
    command("fit prices.csv --out alone.json")
    assert models_in("here")["JPY"] == Model.load("alone.json")
    command("fit rates.csv --out processes --jobs 2")
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, memory_limit=0, **local) as cluster:
        command(f"fit rates.csv --out dask --scheduler {cluster.scheduler_address}")
    assert models_in("here") == models_in("processes") == models_in("dask")


def test_one_symbol_that_cant_be_fitted_costs_only_itself():
    RATES[:700].assign(USD=RATES["USD"][:10], GBP=1.5).to_csv("rates.csv", index=False)
    errors = command("fit rates.csv --out models", status=2).stderr
    assert "USD: too little data" in errors and "GBP: the returns never vary" in errors
    assert set(models_in("models")) == {"JPY"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("prices.csv --out prices.csv", "is the input"),
        ("prices.csv --out -", "standard output"),
        ("rates.csv --out m.json", "3 symbols"),
        ("prices.csv --out prices.csv/m.json", "prices.csv"),
        ("prices.csv --out m.json --until 1990", "too little data"),
        ("prices.csv --out m.json --until 12/31/2000", "expected a date"),
        ("prices.csv --out m.json --until 2000-13-01", "expected a date"),
        ("prices.csv --out m.json --states many", "whole number or auto"),
        ("prices.csv --out m.json --states 13", "from 1 to 12"),
        ("prices.csv --out m.json --fix drift", "NAME=NUMBER"),
        ("prices.csv --out m.json --fix drift=nan", "NAME=NUMBER"),
        ("prices.csv --out m.json --fix mean=0", "mean"),
        ("prices.csv --out m.json --start prices.csv", "not JSON"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in command(f"fit {line}", status=2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_demos_models_are_what_fit_gives():
    RATES.to_csv("rates.csv", index=False)
    command("fit rates.csv --auto --out models")
    shipped = models_in(str(EXAMPLE / "models"))
    for symbol, model in models_in("models").items():
        assert model.fit["log_likelihood"] == pytest.approx(shipped[symbol].fit["log_likelihood"], abs=1e-3)
        assert model.sigma == pytest.approx(shipped[symbol].sigma, rel=1e-3)


def test_with_no_flag_a_state_of_single_returns_is_held_to_be_a_regime():
    z = np.random.default_rng(1).standard_t(3, 699) / 100
    RATES[["Date"]][:700].assign(close=np.exp(np.r_[0, z].cumsum())).to_csv("wild.csv", index=False)
    outcome = command("fit wild.csv --out m.json")
    assert "is held to last 10 steps" in " ".join(outcome.stdout.split()) and "--auto" in outcome.stderr
    assert -Model.load("m.json").generator.diagonal().min() <= 261 / 9.99
    assert "brief_state" in fit(z, 1, screen=False).warnings
