"""Simulated candles with highs and lows, and the automatic model that `fit` gives them."""

import io

import numpy as np
import pandas as pd
from click.testing import CliRunner

from regime_stream import Model
from regime_stream.cli import main
from tests.support.markets import MINUTE, TRUTH, YEAR, market


def candles(minutes=15, seed=1, **settings):
    """A table of a market's bars, under their ends. Highs and lows are those of a Brownian bridge."""
    path = market(minutes=minutes, seed=seed, **settings)
    spread = path.sizes * np.asarray(TRUTH.sigma)[path.states] * np.sqrt(minutes * MINUTE / YEAR)
    up, down = np.sqrt(
        path.z**2 + 2 * spread**2 * np.random.default_rng(seed).exponential(size=(2, len(spread)))
    )
    opens, closes = path.prices[:-1], path.prices[1:]
    return pd.DataFrame(
        {
            "time": pd.to_datetime(path.times[1:], utc=True).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "high": opens * np.exp((path.z + up) / 2),
            "low": opens * np.exp((path.z - down) / 2),
            "close": closes,
        }
    ).round(5)


def as_ticks(table):
    return table.rename(columns={"close": "price"}).to_dict("records")


def command(*words):
    """What it writes to standard output, run in this process."""
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def fit_auto(table, path, *flags):
    """Saves a model with all that --auto can choose."""
    table.to_csv(source := path.with_suffix(".csv"), index=False)
    command("fit", source, "--auto", "--stamps=end", "--out", path, *flags)
    model = Model.load(path)
    design = model.fit["auto"]["design"]
    assert model.profile and design["ranges"] and design["slow"]
    return model


def read_table(text):
    return pd.read_csv(io.StringIO(text))


def distinct(bodies):
    """State messages without their repeats. Fails on a gap in `seq`, or a repeat that differs."""
    first = {}
    for body in bodies:
        assert first.setdefault(body["seq"], body) == body, f"a repeat of seq {body['seq']} differs"
    assert list(first) == list(range(1, len(first) + 1)), "seq has a gap, or is out of order"
    return list(first.values())


def assert_agree(states, rows):
    """State messages say what a table's rows say."""
    got = pd.DataFrame(
        state | {f"p_{name}": chance for name, chance in state["regimes"].items()} for state in states
    )
    numbers = ["log_return", "drift", "volatility", "log_density", "value_at_risk", "p_calm", "p_turbulent"]
    np.testing.assert_allclose(got[numbers], rows[numbers], rtol=1e-9, atol=1e-12)
    assert got[["time", "regime"]].to_numpy().tolist() == rows[["time", "regime"]].to_numpy().tolist()
