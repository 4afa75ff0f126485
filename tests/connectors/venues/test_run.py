"""The newcomer's command, end to end, against a mock."""

import asyncio
import json
import math
import os
import time

import numpy as np
from click.testing import CliRunner

from regime_stream.cli import main
from tests.support.programs import COMMAND
from tests.support.venues import MockBinance, MockKraken


async def test_a_venue_and_a_sink_are_all_that_a_newcomer_types():
    # A calm day that turned stormy two hours ago.
    age = np.arange(2100)[::-1]
    steps = np.random.default_rng(1).normal(size=2100) * np.where((age < 120) | (age // 200 == 3), 2e-3, 3e-4)
    closes, newest = 60_000 * np.exp(np.cumsum(steps)), int(time.time()) // 60 + 10
    async with MockBinance() as venue:
        venue.close_of = lambda start: float(closes[start // 60 - newest - 1])
        place = f"127.0.0.1:{venue.port}"
        addresses = {
            "REGIME_STREAM_BINANCE_URL": f"ws://{place}",
            "REGIME_STREAM_BINANCE_REST": f"http://{place}",
        }
        process = await asyncio.create_subprocess_exec(
            *(*COMMAND, "run", "--source", "binance:BTCUSDT", "--sink", "-"),
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | addresses,
        )
        try:
            await venue.subscribed()
            # A trade in each of the next two minutes, so the second closes the first's bar.
            minute = int(time.time()) // 60 + 1
            price = venue.close_of(60 * minute)
            await venue.trade(1, 60_000 * minute + 500, price)
            await venue.trade(2, 60_000 * minute + 60_500, price)
            bodies = []
            while not bodies or bodies[-1].get("warmup"):
                bodies.append(json.loads(await asyncio.wait_for(process.stdout.readline(), 240)))
            process.terminate()
            await process.stdout.read()
            assert await process.wait() == 0
        finally:
            if process.returncode is None:
                process.kill()
    *warmup, live = bodies
    assert [body["seq"] for body in bodies] == list(range(1, len(bodies) + 1))
    assert len(warmup) > 1400
    assert (warmup[-300]["regime"], live["regime"]) == ("calm", "turbulent")
    assert math.isclose(live["price"], price)


async def test_a_misspelt_symbol_is_bad_input(tmp_path):
    async with MockKraken() as venue:
        arguments = ["run", "--source", venue.address("XBT/USD"), "--sink", str(tmp_path / "out.jsonl")]
        result = await asyncio.to_thread(CliRunner().invoke, main, arguments)
    assert result.exit_code == 2
    assert "kraken won't serve XBT/USD: Currency pair not supported" in result.output
