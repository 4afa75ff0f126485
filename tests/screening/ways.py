"""A market with a fault in it, and each way in, as a function from a table to results and what was said."""

import io
import json
import warnings

import numpy as np
import pandas as pd
from click.testing import CliRunner

from regime_connectors.decoding import decode_ticks
from regime_connectors.streams import Source
from regime_stream import Model, Tracker, filter_prices
from regime_stream.cli import main
from regime_stream.engine.engine import Engine
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.engine.settings import EngineSettings
from regime_stream.monitoring.status import Status
from regime_stream.tracking.settings import TrackerSettings

MODEL = Model([[-3, 3], [6, -6]], [0, 0], [0.12, 0.3], states=["calm", "turbulent"])
NOW, FEED = pd.Timestamp("2025-01-01").value, Source("feed")


def market(seed=0, rows=420):
    z = MODEL.simulate(np.full(rows, 1 / 365.25), seed=seed).z
    days = pd.date_range("2015-01-01", periods=rows, name="date")
    return pd.DataFrame({"close": 100 * np.exp(z.cumsum()), "volume": 1000.0}, days)


def scaled(bars, rows, factor):
    changed = bars.copy()
    changed.iloc[rows, 0] *= factor
    return changed


def halted(bars, rows, volume=0.0):
    changed = bars.copy()
    changed.iloc[rows] = bars.close.iloc[rows.start - 1], volume
    return changed


def day(bars, row):
    return f"{bars.index[row]:%Y-%m-%d}"


def command(*arguments):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome


def _by_time(table):
    return table.set_index(pd.DatetimeIndex(pd.to_datetime(table.time, utc=True)).tz_localize(None))


def _of_states(states):
    rows = [{"correction": 0.0, **state, "p_turbulent": state["regimes"]["turbulent"]} for state in states]
    return _by_time(pd.DataFrame(rows))


def file(bars, **flags):
    bars.to_csv("X.csv")
    MODEL.save("model.json")
    outcome = command("filter", "X.csv", "--model", "model.json", *(f"--{k}={v}" for k, v in flags.items()))
    return _by_time(pd.read_csv(io.StringIO(outcome.stdout))), outcome.stderr


def table(bars, **flags):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = filter_prices(bars, MODEL, symbol="X", **flags)
    return found.dropna(subset="log_return"), "\n".join(str(each.message) for each in caught)


def tracker(bars, **flags):
    live = Tracker(MODEL, symbol="X", **flags)
    with warnings.catch_warnings(record=True, action="always") as caught:
        states = [state for time, close in bars.close.items() if (state := live.update(time, close))]
    fields = "time", "log_return", "correction", "regime", "regimes"
    found = _of_states({name: getattr(state, name) for name in fields} for state in states)
    return found, "\n".join(str(each.message) for each in caught)


class Saved(dict):
    """Stands in for a checkpoint."""

    path = "the store"

    def rows(self, table):
        return sorted((key, body) for (its_table, key), body in self.items() if its_table == table and body)


def _served(bars, each, restart, flags):
    ticks = [
        {"time": time.isoformat(), "price": close, "volume": volume}
        for time, close, volume in bars[["close", "volume"]].itertuples()
    ]
    saved, messages, engine = Saved(), [], None
    for start in range(0, len(ticks), each):
        if restart or not engine:
            roster = Roster(EngineSettings(tracking=TrackerSettings(**flags)), MODEL)
            if saved:
                roster.restore(saved)
            engine = Engine(roster, Reporter(Status()))
        engine.take(decode_ticks("X", json.dumps(ticks[start : start + each]).encode()), FEED, NOW)
        messages += engine.drain()
        saved.update({(name, key): body for name, key, body in roster.take_changes()})
    states, errors = ([json.loads(m.payload) for m in messages if m.kind == k] for k in ("state", "error"))
    return _of_states(states), "\n".join(error["detail"] for error in errors)


def messages(bars, **flags):
    return _served(bars, 1, False, flags)


def long_messages(bars, **flags):
    return _served(bars, 200, False, flags)


def restarts(bars, **flags):
    return _served(bars, 1, True, flags)


WAYS = file, table, tracker, messages, long_messages, restarts
