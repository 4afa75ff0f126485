import contextlib
import json
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from click.testing import CliRunner
from rich.console import Console

from regime_connectors.mqtt import reconnecting
from regime_stream.cli import main
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.reading import read_state
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.monitoring.terminal import LiveTable
from tests.monitoring.samples import state, status, webhook
from tests.support.brokers import Client, Mosquitto
from tests.support.programs import COMMAND, free_port, require_program
from tests.support.waiting import wait_until


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as started, Client(started.port) as client:
        client.publish("regime/USD/state", state(20, 0.25), retain=True).wait_for_publish()
        started.client = client
        yield started


@contextlib.contextmanager
def started(command, environment=(), **options):
    with subprocess.Popen(command, env=os.environ | dict(environment), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def get(url):
    try:
        with urllib.request.urlopen(url) as reply:
            return reply.status, json.load(reply)
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


def test_into_a_pipe_with_the_dashboard_alerts_bad_messages_and_a_broker_restart(broker):
    command = [*COMMAND, "watch", broker.url, "--http", "0", "--log-format", "json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with webhook() as hook, started(command, {"REGIME_STREAM_WEBHOOK": hook.url}, **pipes) as watch:
        url = json.loads(watch.stderr.readline())["message"].split()[-1]
        assert watch.stdout.readline() == (
            "2020-01-21T00:00:00Z  USD  calm  calm=0.750 turbulent=0.250  drift=+0.0250  volatility=0.1500\n"
        )
        broker.client.publish("regime/USD/state", b"\xff{")
        broker.client.publish("regime/%1B%5B2J/state", state(1, symbol="\x1b[2J"))
        assert "  \\x1b[2J  calm" in watch.stdout.readline()

        broker.stop()
        wait_until(lambda: get(f"{url}healthz")[0] == 503)
        broker.start()
        broker.client.publish("regime/USD/state", state(21, 0.9), retain=True)
        assert watch.stdout.readline().endswith("changed from calm\n")
        assert get(f"{url}healthz")[0] == 200
        assert get(f"{url}api/state")[1][-1] == json.loads(state(21, 0.9))

        watch.send_signal(signal.SIGINT)
        log = watch.stderr.read()
        assert watch.wait() == 0
    assert [(alert["symbol"], alert["to"]) for alert in hook.alerts] == [("USD", "turbulent")]
    assert any("skipped a message" in json.loads(line)["message"] for line in log.splitlines())


def test_a_terminal_gets_a_table_and_its_cursor_back(broker):
    ours, theirs = pty.openpty()
    settings = {"TERM": "xterm", "COLUMNS": "100", "LINES": "24"}
    with started([*COMMAND, "watch", broker.url], settings, stdout=theirs) as watch:
        os.close(theirs)
        screen = b""
        while b"messages on" not in screen.partition(b"USD")[2]:
            screen += os.read(ours, 4096)
        watch.terminate()
        with contextlib.suppress(OSError):
            while more := os.read(ours, 4096):
                screen += more
        assert watch.wait() == 0
    os.close(ours)
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l")
    assert re.search(
        r"USD +calm +━+ +75.0% +25.0% +\+2.5% +15.0%", re.sub(r"\x1b\[[\d;]*m", "", screen.decode())
    )


def test_a_small_terminal_keeps_the_most_turbulent_and_shows_markup_as_text():
    monitor = Monitor(MonitoringSettings(), Status())
    for message in [*(state(1, symbol=f"S{n}") for n in range(100)), state(1, 0.9, "[red]z")]:
        monitor.add(read_state(message), message)
    console = Console(width=64, height=12, force_terminal=False)
    with console.capture() as shown:
        LiveTable(console, monitor, "a broker").finish()
    lines = shown.get().splitlines()
    assert len(lines) <= 12
    assert lines[2].split() == ["[red]z", "turbulent", "10.0%", "90.0%", "-17.0%", "28.0%"]
    assert lines[-1].startswith("The 5 most turbulent of 101 symbols")


def test_a_wide_terminal_shows_risk_durations_closures_and_warnings():
    monitor = Monitor(MonitoringSettings(), Status())
    message = state(12, value_at_risk=0.0234, drift_error=0.1)
    monitor.add(read_state(message), message)
    monitor.status("USD", status(closed=True, durations={"calm": 30 / 365.25}, warnings=["[b]Too few."]))
    console = Console(width=140, force_terminal=False)
    with console.capture() as shown:
        LiveTable(console, monitor, "a broker").finish()
    assert re.search(r"USD closed .* \+7.0% \+/-20% +12.0% +2.34% +12 days +30 days", shown.get())
    assert "Fit of USD: [b]Too few." in shown.get()


def test_a_bad_address_or_an_absent_broker_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(reconnecting, "FIRST_PATIENCE_SECONDS", 0.1)
    wrong = CliRunner().invoke(main, "watch localhost:1883", catch_exceptions=False)
    assert (wrong.exit_code, "mqtt://HOST:PORT" in wrong.stderr) == (2, True)
    absent = CliRunner().invoke(
        main, f"watch mqtt://127.0.0.1:{(port := free_port())}", catch_exceptions=False
    )
    assert (absent.exit_code, absent.stdout) == (1, "")
    assert str(port) in absent.stderr


def test_the_manuals_subscribers_get_a_message(broker):
    page = (Path(__file__).parents[2] / "docs/subscribing.md").read_text(encoding="utf-8")
    page = page.replace("1883", str(broker.port))
    body = state(21, regimes={"calm": 0.9, "turbulent": 0.1}, drift=0.5)
    broker.client.publish("regime/USD/state", body, retain=True).wait_for_publish()
    python = [sys.executable, "-uc", re.search(r"```py\n(.*?)```", page, re.S)[1]]
    with started(python, stdout=subprocess.PIPE) as example:
        assert example.stdout.readline() == b"USD calm {'calm': 0.9, 'turbulent': 0.1} 0.5\n"
    arguments = shlex.split(re.search(r"^mosquitto_sub (.*)", page, re.M)[1])
    assert subprocess.check_output([require_program("mosquitto_sub"), *arguments, "-C", "1"]).strip() == body
