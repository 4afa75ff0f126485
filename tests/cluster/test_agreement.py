"""Every way in gives the same numbers for an automatic model with ranges, two ladders and a profile."""

import numpy as np

from tests.support.brokers import Client, Mosquitto
from tests.support.candles import as_ticks, assert_agree, candles, command, distinct, fit_auto, read_table
from tests.support.kafka import WORKER_FLAGS, TopicReader
from tests.support.processes import Running


def test_run_cluster_filter_and_backtest_agree_across_a_kill(broker, tmp_path):
    table, model = candles(minutes=5, first="2024-02-01", last="2024-03-16"), tmp_path / "model.json"
    fit_auto(table[:1900], model, "--bar=15min")
    # The clocks change in these days, and both lives get the ticks of one bar.
    (later := table[1900:]).to_csv(file := tmp_path / "A.csv", index=False)
    ticks, reading = as_ticks(later), (file, "--model", model, "--stamps=end")
    rows = read_table(command("filter", *reading))
    later.drop(columns=["high", "low"]).to_csv(closes := tmp_path / "closes.csv", index=False)
    assert not np.allclose(read_table(command("filter", closes, *reading[1:])).volatility, rows.volatility)

    command("backtest", *reading, "--out", tmp_path / "report")
    steps = read_table((tmp_path / "report" / "steps.csv").read_text())
    shared = ["log_return", "drift", "volatility", "log_density", *rows.filter(like="p_slow")]
    np.testing.assert_allclose(steps[shared], rows[shared], rtol=1e-9)
    np.testing.assert_allclose(steps.prior_value_at_risk[1:], rows.value_at_risk[:-1], rtol=1e-9)
    assert steps.regime.tolist() == rows.regime.tolist()

    broker.create("ticks", "regime")
    working = ["cluster", "--broker", broker.address, *WORKER_FLAGS]
    with (
        Mosquitto(tmp_path) as mqtt,
        Client(mqtt.port, "regime/#") as client,
        TopicReader(broker, "regime") as kafka,
    ):
        serving = ["run", "--source", f"{mqtt.url}/ticks", "--sink", f"{mqtt.url}/regime"]
        for part, last in ((ticks[:300], 90), (ticks[300:], len(rows) - 1)):
            with (
                Running(tmp_path, *serving, "--model", model, "--state-dir=service") as service,
                Running(tmp_path, *working, "--model", model, "--state-dir=worker") as worker,
            ):
                service.wait_for(lambda: client.bodies("regime/_service/default"))
                arrays = [part[first : first + 20] for first in range(0, len(part), 20)]
                for array in arrays:
                    client.publish("ticks/A", array)
                broker.produce("ticks", [("A", array) for array in arrays])
                service.wait_for(lambda last=last: len(distinct(client.bodies("regime/A/state"))) >= last)
                worker.wait_for(lambda last=last: len(distinct(kafka.bodies())) >= last)
                worker.wait_for(lambda: sum(broker.committed(1)), "a checkpoint")
        # A stream leaves its last bar open.
        served, clustered = (
            distinct(got)[:last] for got in (client.bodies("regime/A/state"), kafka.bodies())
        )
    assert served == clustered
    assert_agree(served, rows[:-1])
