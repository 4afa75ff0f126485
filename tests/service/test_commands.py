"""`run` and `demo` as users type them."""

import csv
import io
import json
import re
import signal
import subprocess

import pytest
from click.testing import CliRunner

from regime_connectors.mqtt import reconnecting
from regime_stream.cli import main
from tests.support.brokers import Client, Mosquitto
from tests.support.processes import Running
from tests.support.programs import COMMAND, free_port
from tests.support.services import MODEL, price_ticks, write_csv
from tests.support.waiting import wait_until


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path / "A.csv", price_ticks(300, spacing=25))
    MODEL.save("model.json")


def invoke(line, **options):
    return CliRunner().invoke(main, line.split(), **options)


def states(text):
    return [json.loads(line) for line in text.splitlines()]


@pytest.mark.parametrize("bar", ["none", "2min"])
def test_a_replay_says_what_filter_says(bar, tmp_path):
    (tmp_path / "out.jsonl").write_text('{"seq": 7}\n{"cut sho')
    result = invoke(f"run --source A.csv --model model.json --bar {bar} --sink - --sink out.jsonl")
    assert result.exit_code == 0, result.output
    rows = list(csv.DictReader(io.StringIO(invoke(f"filter A.csv --model model.json --bar {bar}").stdout)))
    assert [state["probabilities"][0] for state in states(result.stdout)] == pytest.approx(
        [float(row["p_calm"]) for row in rows], abs=1e-9
    )
    assert (tmp_path / "out.jsonl").read_text() == '{"seq": 7}\n' + result.stdout


def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path):
    settings = 'source = "A.csv"\nsink = ["-"]\nmodel = "model.json"\nsymbol = "file"\nswitch-odds = 3\nfollow = false'
    (tmp_path / "run.toml").write_text(settings)

    def symbol(flags="", **env):
        result = invoke(f"run --config run.toml {flags}", env=env)
        assert result.exit_code == 0, result.output
        return states(result.stdout)[0]["symbol"]

    assert symbol() == "file"
    assert symbol(REGIME_STREAM_SYMBOL="env") == "env"
    assert symbol("--symbol flag", REGIME_STREAM_SYMBOL="env") == "flag"


@pytest.mark.parametrize(
    ("flags", "settings", "complaint"),
    [
        ("--source A.csv --sink A.csv", "", "a sink is"),
        ("--source A.csv --sink no/such/out.jsonl", "", "No such file"),
        ("--source missing.csv --sink -", "", "missing.csv"),
        ("--source bitstomp:BTC --sink -", "", "unknown"),
        ("--source A.csv --sink - --sink -", "", "twice"),
        ("--source mqtt://127.0.0.1:1/a --sink mqtt://127.0.0.1:1/a/b", "", "its own output"),
        ("--source mqtt://127.0.0.1:1/a --sink - --follow", "", "no source is a file"),
        ("--source A.csv --sink - --name state", "", "name"),
        ("--source A.csv --sink - --refit soon", "", "--refit"),
        ("--source A.csv --sink - --speed nan", "", "speed"),
        ("--source A.csv --sink - --model .", "", "no model for A"),
        ("--source A.csv --sink -", "state_dri = 'x'", "did you mean 'state_dir'"),
        ("--source A.csv --sink -", "name = ", "not TOML"),
        ("--source A.csv --sink -", "max_symbols = 0.5", "--max-symbols"),
    ],
)
def test_mistakes_are_named(flags, settings, complaint, tmp_path):
    (tmp_path / "run.toml").write_text(settings)
    result = invoke(f"run --config run.toml --model model.json {flags}")
    assert result.exit_code == 2 and complaint in result.stderr, result.output


def test_an_unreachable_broker_fails_the_run(monkeypatch):
    monkeypatch.setattr(reconnecting, "FIRST_PATIENCE_SECONDS", 0.1)
    url = f"mqtt://127.0.0.1:{free_port()}"
    for flags in (f"--source A.csv --sink {url}", f"--source {url} --sink -"):
        result = invoke(f"run --model model.json {flags}")
        assert result.exit_code == 1 and "can't reach the broker" in result.stderr


def test_a_followed_file_until_ctrl_c(tmp_path):
    with Mosquitto(tmp_path) as broker, Client(broker.port, "regime/#") as client:
        flags = f"run --source A.csv --follow --model model.json --sink {broker.url}"
        with Running(tmp_path, *flags.split()) as service:
            client.wait_for("regime/A/state", 299)
            write_csv(tmp_path / "next.csv", price_ticks(300, spacing=25) + price_ticks(400, spacing=25)[-2:])
            (tmp_path / "next.csv").replace("A.csv")
            assert [state["seq"] for state in client.wait_for("regime/A/state", 301)] == list(range(1, 302))
            assert service.stop(signal.SIGINT) == 0 and "Traceback" not in service.log
        wait_until(lambda: client.bodies("regime/_service/default")[-1:] == [{"online": False}])


def test_the_demo_ends_by_itself_and_can_be_heard_from_outside():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, "demo", "--seconds", "1"], **pipes) as demo:
        try:
            opening = ""
            while "mosquitto_sub" not in opening:
                opening += (line := demo.stderr.readline())
                assert line, opening
            with Client(int(re.search(r"-p (\d+)", opening)[1]), "regime/USD/state") as client:
                table, closing = demo.communicate(timeout=240)
        finally:
            demo.kill()
    assert demo.returncode == 0, closing
    assert "European Central Bank" in opening and "fitted on the whole file" in opening
    assert "regime-stream fit" in closing
    assert all(currency in table for currency in ("USD", "JPY", "GBP")) and "2026-11-23" in table
    heard = [state["seq"] for state in client.bodies("regime/USD/state")]
    assert heard == list(range(heard[0], heard[0] + len(heard)))
