"""From a tick on a real broker, through `run`, to a real browser and a webhook."""

import json
import urllib.request
from urllib.parse import quote, urlsplit

import pytest
from playwright.sync_api import expect

from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.reading import Condition
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.output.messages import status_message
from tests.monitoring.samples import MARKUP, state, webhook
from tests.support.brokers import Client, Mosquitto
from tests.support.browser import chromium, visit
from tests.support.processes import Running
from tests.support.programs import free_port
from tests.support.services import MODEL, START, price_ticks, write_csv
from tests.support.waiting import wait_until


def test_the_page_and_the_alerts_follow_ticks_across_a_crash(tmp_path):
    MODEL.save(tmp_path / "model.json")
    port, minutes = free_port(), iter(range(100))
    with Mosquitto(tmp_path) as broker, Client(broker.port, "regime/#") as client, webhook() as hook:

        def service():
            return Running(
                tmp_path,
                "run",
                *("--source", f"{broker.url}/ticks", "--sink", f"{broker.url}/regime", "--http", port),
                *("--model", "model.json", "--state-dir", "state", "--stale-after", "1h"),
                environment={"REGIME_STREAM_WEBHOOK": hook.url},
            )

        def send(*returns):
            ticks = [{"time": START + 60 * next(minutes), "log_return": z} for z in returns]
            client.publish(f"ticks/{quote(MARKUP, safe='')}", ticks)

        with chromium() as browser, service() as first:
            client.wait_for("regime/_service/default")
            send(*[0.0001] * 15)
            client.wait_for("regime/+/state", 15)
            with visit(browser, f"http://127.0.0.1:{port}/") as seen:
                page = seen.page
                regime = page.locator("tbody .badge")
                expect(page.locator("tbody .symbol")).to_have_text(MARKUP)
                expect(regime).to_have_text("calm")
                expect(page.locator("#facts")).to_contain_text("usually")
                page.locator("#chart:not(.loading) .chart-plot").click(position={"x": 1, "y": 60})
                expect(page.locator(".chart-readout")).to_contain_text("2020-09-13 12:27:00")

                send(-0.005)
                expect(regime).to_have_text("turbulent")
                expect(page.locator("#changes li")).to_have_count(1)
                wait_until(lambda: hook.alerts)
                client.wait_for("regime/+/change")
                assert seen.problems == []

                first.kill()
                expect(page.locator("#connection")).to_have_text("Cut off")
                expect(page.get_by_role("alert")).to_contain_text("these numbers are old")
                with service():
                    expect(page.locator("#connection")).to_have_text("Live")
                    expect(regime).to_have_text("turbulent")
                    send(*[0.0001] * 15)
                    expect(regime).to_have_text("calm")
                    wait_until(lambda: len(hook.alerts) >= 2)
                    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as reply:
                        assert b"regime_stream_ticks_total 15.0" in reply.read()
    assert [(alert["symbol"], alert["to"]) for alert in hook.alerts] == [
        (MARKUP, "turbulent"),
        (MARKUP, "calm"),
    ]
    assert {urlsplit(url).netloc for url in seen.requests} == {f"127.0.0.1:{port}"}
    assert [problem for problem in seen.problems if "net::ERR_" not in problem] == []


def test_a_files_history_raises_no_alerts_and_its_new_rows_do(tmp_path):
    MODEL.save(tmp_path / "model.json")
    ticks, sink = price_ticks(300), tmp_path / "out.jsonl"
    for n, tick in enumerate(ticks[-20:], start=1):
        tick["price"] = ticks[-21]["price"] * (1 + 1e-5 * n)  # so that the history ends calm
    source = write_csv(tmp_path / "A.csv", ticks)
    arguments = "run", "--source", source, "--follow", "--sink", sink, "--model", "model.json"

    def published():
        return sink.read_text().splitlines() if sink.exists() else []

    with (
        webhook() as hook,
        Running(tmp_path, *arguments, environment={"REGIME_STREAM_WEBHOOK": hook.url}) as run,
    ):
        run.wait_for(lambda: len(published()) == 299)
        regimes = [json.loads(line)["regime"] for line in published()]
        assert set(regimes[20:]) == {"calm", "turbulent"} and regimes[-1] == "calm"
        with source.open("a") as file:
            file.write(f"{START + 60 * 300},{ticks[-1]['price'] * 0.99}\n")
        run.wait_for(lambda: hook.alerts)
    assert [(alert["time"], alert["to"]) for alert in hook.alerts] == [("2020-09-13T17:27:00Z", "turbulent")]


@pytest.mark.parametrize("way", ["a replay", "a status"])
def test_the_board_learns_a_models_warnings_durations_and_year(way):
    fit = {"warnings": {"few": "Too few returns."}, "durations": {"calm": 0.5, "unknown": 1.0}}
    model = MODEL.replace(fit=fit, year={"variance": 0.25})
    monitor = Monitor(MonitoringSettings(port=0), Status(), (lambda _: model) if way == "a replay" else None)
    monitor.state(state(1))
    if way == "a status":
        monitor.status("USD", status_message("USD", False, 0, model, False).payload)
    assert monitor.board.condition("USD") == Condition(
        False, False, ("Too few returns.",), {"calm": 0.5}, 0.25
    )


def test_a_withdrawn_return_leaves_the_realised_volatility_and_the_score():
    monitor = Monitor(MonitoringSettings(port=0), Status())
    odd = {25: {"log_return": 0.3, "log_density": -500}, 26: {"withdraws": 1}}
    for seq in range(1, 31):
        monitor.state(state(seq, **{"dt": 1e-4, "log_density": 3} | odd.get(seq, {})))
    assert monitor.board.markets["USD"].history.curves().realised[19:] == pytest.approx(0.1)
    assert monitor._scorecards.mean_log_density("USD") == 3
