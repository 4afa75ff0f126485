"""`filter` and `simulate`."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from regime_stream import Model, RegimeFilter
from regime_stream.cli import main
from regime_stream.kernels.methods import METHODS
from tests.tracking.cases import MODEL


def command(*arguments, status=0):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.stderr
    return outcome


def table(outcome):
    return pd.read_csv(io.StringIO(outcome.stdout))


@pytest.fixture(autouse=True)
def simulated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("m.json")
    command("simulate", "--model", "m.json", "--seed", 1, "--steps", 600, "--out", "prices.csv")
    return pd.read_csv("prices.csv")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_librarys_numbers(simulated, method):
    model = MODEL.replace(drift=[-1, 1], sigma=0.2)
    model.save("m.json")
    outcome = command("filter", "prices.csv", "--model", "m.json", "--method", method)
    found, live = table(outcome), RegimeFilter(model, method)
    expected = live.run(np.diff(np.log(simulated.price)), 1 / 365.25).to_frame()
    columns = "time,symbol,log_return,p_calm,p_turbulent,drift,volatility,regime,log_density,value_at_risk"
    assert outcome.stdout.splitlines()[0] == columns + ",correction,known_at"
    assert found.time.tolist() == simulated.time[1:].tolist()
    np.testing.assert_allclose(found[expected.columns], expected, atol=1e-9)
    assert (f"clipped a negative factor at {live.clipped} of 600" in outcome.stderr) == (method == "milstein")


@pytest.mark.parametrize(
    "timing",
    [{}, {"clock": "weekdays", "step": 1 / 261}, {"clock": "steps", "steps_per_year": 250}, {"bar": "6h"}],
)
def test_the_filter_finds_the_states_that_were_simulated(timing):
    MODEL.replace(**timing).save("m.json")
    truths = []
    for kind in ("price", "log_return"):
        command("simulate", "--model", "m.json", "--seed", 2, "--kind", kind, "--out", "path.csv")
        truths.append(truth := pd.read_csv("path.csv")[1:].reset_index())
        found = table(command("filter", "path.csv", "--model", "m.json"))
        assert found.time.tolist() == truth.time.tolist()
        assert (found.regime == truth.state).mean() > 0.85
    np.testing.assert_allclose(np.diff(np.log(truths[0].price)), truths[1].log_return[1:], atol=1e-12)
    assert (pd.to_datetime(found.time).dt.day_of_week > 4).any() == (timing.get("clock") != "weekdays")


def test_without_a_model_it_fits_and_says_so_and_draws():
    outcome = command("filter", "prices.csv", "--plot", "plot.png", "--symbol", "$\\bad{$")
    assert "have seen the whole file" in outcome.stderr and len(table(outcome)) == 600
    red, _, blue, _ = imread("plot.png").T
    assert (red > blue + 0.1).mean() > 0.02 and (blue > red + 0.1).mean() > 0.02


def test_a_discrete_fit_filtered_by_another_method_is_remarked():
    command("fit", "prices.csv", "--method", "discrete", "--out", "d.json")
    filtering = ("filter", "prices.csv", "--model", "d.json")
    assert "fitted with --method discrete" in command(*filtering).stderr
    assert "fitted with" not in command(*filtering, "--method", "discrete").stderr


def test_hindsight_is_marked_and_leaves_the_other_columns_alone():
    plain, outcome = (
        command("filter", "prices.csv", "--model", "m.json", *flag) for flag in ([], ["--hindsight"])
    )
    found = table(outcome)
    assert "use later returns" in outcome.stderr
    pd.testing.assert_frame_equal(
        found.drop(columns=["hindsight_p_calm", "hindsight_p_turbulent"]), table(plain)
    )
    assert found.hindsight_p_calm.iloc[-1] == pytest.approx(found.p_calm.iloc[-1])
    assert (found.hindsight_p_calm - found.p_calm).abs().max() > 0.3


def test_a_folder_may_hold_models_with_different_states(tmp_path):
    (tmp_path / "models").mkdir()
    MODEL.save("models/BTC%2FUSD.json")
    Model([[0]], [0], 0.2, states=["=only"]).save("models/ETH.json")
    command("simulate", "--model", "models", "--steps", 30, "--out", "both.csv")
    found = table(command("filter", "both.csv", "--model", "models")).set_index("symbol")
    assert found.loc["BTC/USD", "p_=only"].isna().all() and found.loc["ETH", "p_calm"].isna().all()
    assert set(found.loc["ETH", "regime"]) == {"'=only"}
    assert "no model for SIM" in command("filter", "prices.csv", "--model", "models", status=2).stderr


def test_times_are_written_to_one_precision(tmp_path):
    rows = "".join(f"2024-01-08T00:00:{second:06.3f}Z,{100 + second / 1e3}\n" for second in (0, 1, 1.5, 2))
    (tmp_path / "ticks.csv").write_text("time,price\n" + rows)
    times = table(command("filter", "ticks.csv", "--model", "m.json")).time
    assert [time[17:] for time in times] == ["01.000Z", "01.500Z", "02.000Z"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--out", "prices.csv"], "also reads"),
        (["--out", "m.json"], "also reads"),
        (["--out", "old.csv", "--method", "milstein"], "sigma|σ"),
        (["--out", "old.csv", "--bar", "5200w"], "nothing to filter"),
        (["--out", "nowhere/out.csv"], "nowhere/out.csv"),
        (["--bar", "5x"], "--bar"),
        (["--plot", "plot.doc"], "must end in"),
        (["--clock", "steps"], "--steps-per-year"),
        (["--states", 3], "can't go with --model"),
    ],
)
def test_a_refusal_names_its_cause_and_loses_nothing(tmp_path, arguments, words):
    (tmp_path / "old.csv").write_text("earlier output")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = command("filter", "prices.csv", "--model", "m.json", *arguments, status=2)
    assert any(word in outcome.stderr for word in words.split("|")) and not outcome.stdout
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_simulation_that_cannot_be_written_is_refused():
    assert "past the year" in command("simulate", "--model", "m.json", "--steps", 10**6, status=2).stderr
    MODEL.replace(drift=[900, 900]).save("m.json")
    assert "--kind log_return" in command("simulate", "--model", "m.json", status=2).stderr


def test_an_outage_that_the_longest_step_cuts_short_is_reported(simulated):
    simulated.loc[300:, "price"] *= 1.2
    simulated.drop(range(270, 300)).to_csv("gap.csv", index=False)
    assert "without data" not in command("filter", "gap.csv", "--model", "m.json").stderr
    assert "spans 31 days" in command("filter", "gap.csv", "--model", "m.json", "--max-gap", "1d").stderr


@pytest.mark.parametrize("bar", ["none", "3d"])
def test_later_rows_change_no_earlier_line(simulated, bar):
    whole = command("filter", "prices.csv", "--model", "m.json", "--bar", bar).stdout.splitlines()
    simulated.loc[200:, "price"] *= 0.1
    simulated.loc[250:260, "price"] = np.nan
    simulated[:400].to_csv("other.csv", index=False)
    other = command("filter", "other.csv", "--model", "m.json", "--bar", bar).stdout.splitlines()
    count = 1 + sum(line[:20] < simulated.time[200] for line in whole[1:])
    assert count > 60 and other[:count] == whole[:count] and other[count] != whole[count]
