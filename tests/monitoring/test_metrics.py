import json
import re
import subprocess
import threading
from collections import Counter
from pathlib import Path

import aiohttp
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from scipy import integrate

from regime_connectors.records import Ticks
from regime_connectors.streams import Link
from regime_stream.durations import DAY
from regime_stream.model import Model
from regime_stream.monitoring import metrics
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.score import Scorer
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.output.messages import update_messages
from regime_stream.tracking.tracker import SymbolTracker
from tests.monitoring.samples import state
from tests.support.programs import require_program

ROOT = Path(__file__).parents[2]
STEP = 1 / 365.25
MODEL = Model([[-6, 6], [12, -12]], [0.17, -0.25], [0.11, 0.29], step=STEP)


def tracked(symbol, returns):
    ticks = Ticks(symbol, np.arange(1, len(returns) + 1) * DAY, returns, "log_return")
    return [
        update_messages(update)[0].payload for update in SymbolTracker(symbol, MODEL).extend(ticks).updates()
    ]


async def scrape(messages, status=None, model=MODEL, **settings):
    async with (
        Monitor(MonitoringSettings(port=0, **settings), status or Status(), lambda _: model) as monitor,
        aiohttp.ClientSession() as client,
    ):
        for message in messages:
            monitor.state(message)
        return await (await client.get(f"{monitor.url}metrics")).text()


def samples(text):
    return {
        (sample.name.removeprefix("regime_stream_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def promtool(*arguments, **options):
    done = subprocess.run(
        [require_program("promtool"), *arguments], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr


async def test_counters_and_symbols_are_reported():
    status = Status(
        ticks=9,
        rejects=Counter(late=2),
        findings=Counter(spike=3),
        dropped=Counter(queue_full=4),
        links={"a": Link("sink", True, 3, 4)},
        queues={"q": lambda: 5},
    )
    for seconds in (0.001, 0.002, 100):
        status.latency.observe(seconds)
    awkward = 'a"b\\c\n{é}'
    text = await scrape([state(1, 0.75, awkward)], status)
    expected = {
        ("ticks_total",): 9,
        ("rejects_total", "late"): 2,
        ("findings_total", "spike"): 3,
        ("reconnects_total", "a", "sink"): 3,
        ("dropped_total", "queue_full"): 4,
        ("queue_depth", "q"): 5,
        ("latency_seconds_bucket", "0.001"): 1,
        ("latency_seconds_bucket", "60.0"): 2,
        ("latency_seconds_count",): 3,
        ("probability", "turbulent", awkward): 0.75,
        ("drift", awkward): 0.1 - 0.3 * 0.75,
    }
    found = samples(text)
    assert {key: found[key] for key in expected} == expected
    assert sum(count for key, count in found.items() if key[0] == "dropped_total") == 4
    assert found["age_seconds", awkward] > 365 * 86_400
    promtool("check", "metrics", input=text)


async def test_labels_are_bounded():
    found = samples(await scrape([state(1, symbol=f"S{n}") for n in range(10)], metrics_symbols=3))
    assert [key[1] for key in found if key[0] == "drift"] == ["S0", "S1", "S2"]
    assert (found["symbols",], found["symbols_unlabelled",]) == (10, 7)


async def test_the_deviation_is_standard_under_the_model_and_large_off_it():
    paths = [MODEL.simulate(np.full(220, STEP), seed=seed).z for seed in range(150)]
    series = {f"S{n}": z for n, z in enumerate(paths)} | {"wild": 3 * paths[0], "still": paths[0] / 5}
    found = samples(await scrape([m for symbol, z in series.items() for m in tracked(symbol, z)]))
    deviations = [found["log_score_deviation", f"S{n}"] for n in range(150)]
    assert abs(np.mean(deviations)) < 0.3
    assert 0.7 < np.std(deviations) < 1.3
    assert found["log_score_deviation", "wild"] < -5 < 5 < found["log_score_deviation", "still"]
    assert found["log_score", "wild"] < found["log_score_expected", "wild"]


async def test_the_time_of_day_is_no_misfit():
    messages = [json.loads(text) for text in tracked("A", MODEL.simulate(np.full(220, STEP), seed=0).z)]
    mornings = [
        m | {"symbol": "B", "scale": 3.0, "log_density": m["log_density"] - np.log(3)} for m in messages
    ]
    found = samples(await scrape([json.dumps(message).encode() for message in messages + mornings]))
    assert found["log_score_deviation", "B"] == pytest.approx(found["log_score_deviation", "A"], abs=1e-3)


async def test_a_scrape_does_not_wait_for_a_slow_score(monkeypatch):
    scraped = threading.Event()
    monkeypatch.setattr(metrics, "_SCORING_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(Scorer, "score", lambda *_: (scraped.wait(30), 0.0, 0.0))
    found = samples(await scrape(tracked("USD", np.full(30, 0.001))))
    scraped.set()
    assert ("log_score", "USD") in found
    assert ("log_score_expected", "USD") not in found


async def test_another_models_messages_get_a_score_and_no_expectation():
    found = samples(await scrape(tracked("USD", np.full(30, 0.001)), model=MODEL.replace(sigma=0.5)))
    assert ("log_score", "USD") in found
    assert ("log_score_expected", "USD") not in found


@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (MODEL, 1 / 12),
        (Model([[-2, 2], [3, -3]], [-3, 1], 0.05), 0.5),
        (MODEL.replace(jumps={"rate": [30, 30], "mean": [-0.03, -0.03], "sigma": [0.03, 0.03]}), STEP),
    ],
    ids=["monthly", "drift far above sigma", "jumps"],
)
def test_the_expected_score_is_the_predictive_laws_negative_entropy(model, dt):
    prior, z = np.array([0.7, 0.3]), np.linspace(-1, 1, 1501) * (0.25 + 3 * dt)
    density = np.exp(model.log_kernel(z, dt)).sum(axis=2) @ prior + 1e-300
    _, expected, _ = Scorer().score(model, np.array([[0.0, dt, *prior]]))
    assert expected == pytest.approx(integrate.simpson(density * np.log(density), x=z), abs=0.005)


def test_uneven_steps_share_a_grid():
    model, dt = Model([[0.0]], [0.0], 0.2), STEP * np.array([0.8, 1.0, 1.3, 5.0])
    _, expected, _ = Scorer().score(model, np.column_stack([np.zeros(4), dt, np.ones(4)]))
    assert expected == pytest.approx(np.mean(-0.5 * np.log(2 * np.pi * np.e * 0.04 * dt)), abs=1e-6)


def test_the_alert_rules_fire_when_they_should():
    promtool("check", "config", ROOT / "deploy/prometheus/prometheus.yml")
    promtool("test", "rules", Path(__file__).with_name("alert_rules_cases.yml"))


async def test_the_rules_and_the_manual_name_the_metrics_that_exist():
    families = set(re.findall(r"# TYPE regime_stream_(\w+)", await scrape([])))
    in_rules = re.findall(r"regime_stream_(\w+)", (ROOT / "deploy/prometheus/alerts.yml").read_text())
    assert {name.removesuffix("_bucket") for name in in_rules} <= families
    assert families <= set(re.findall(r"`(\w+)`", (ROOT / "docs/monitoring.md").read_text()))
