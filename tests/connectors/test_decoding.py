import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regime_connectors.decoding import MAX_PAYLOAD_BYTES, decode_ticks, parse_time, tick_from_mapping
from regime_connectors.mqtt.topics import level_of, symbol_of
from regime_connectors.records import Observation
from regime_connectors.streams import Reject

MOMENT = 1_795_444_200_125_000_000


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-11-23T14:30:00.125Z",
        "2026-11-23 14:30:00.125",
        "2026-11-23T15:30:00.125+01:00",
        "20261123T143000.125Z",
        1_795_444_200.125,
        1_795_444_200_125,
        1_795_444_200_125.0,
        1_795_444_200_125_000,
        MOMENT,
        "1795444200125",
    ],
)
def test_every_spelling_of_a_time(stamp):
    assert parse_time(stamp) == MOMENT


@given(st.integers(-(8 * 10**18), 8 * 10**18))
def test_times_agree_with_pandas_to_the_nanosecond(nanoseconds):
    assert parse_time(pd.Timestamp(nanoseconds, tz="UTC").isoformat()) == nanoseconds


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not_json"),
        (b"hello", "not_json"),
        (b'{"time": 1, "price": 2', "not_json"),
        (b"\xff\xfe", "not_json"),
        (b"42", "malformed"),
        (b'{"price": 2}', "malformed"),
        (b'{"time": true, "price": 2}', "malformed"),
        (b'{"time": 1, "price": "2"}', "malformed"),
        (b'{"time": 1, "price": 2, "log_return": 0.1}', "malformed"),
        (b'{"time": 1, "price": 2, "id": 99999999999999999999}', "malformed"),
        (b'{"time": 1, "price": 1e999}', "malformed"),
        (b'{"time": 1}', "bad_value"),
        (b'{"time": 1, "price": NaN}', "bad_value"),
        (b'{"time": 1, "log_return": -Infinity}', "bad_value"),
        (b'{"time": 1, "log_return": 1e200}', "bad_value"),
        (b'{"time": 1, "price": 0}', "bad_value"),
        (b'{"time": 1, "price": -3}', "bad_value"),
        (b'{"time": "yesterday", "price": 2}', "bad_time"),
        (b'{"time": "9999-01-01", "price": 2}', "bad_time"),
        (b'{"time": 1e300, "price": 2}', "bad_time"),
        pytest.param(b"[" * 100_000, "malformed", id="deep"),
        pytest.param(b" " * (MAX_PAYLOAD_BYTES + 1), "oversized", id="large"),
    ],
)
def test_a_bad_message_is_one_reject(payload, cause):
    assert [item.cause for item in decode_ticks("A", payload)] == [cause]


def test_a_bad_tick_in_an_array_costs_only_itself():
    ticks = [
        {"time": 1, "price": 2},
        {"time": 2, "price": float("nan")},
        7,
        {"time": 3, "log_return": 0, "id": "x"},
    ]
    first, nan, number, last = decode_ticks("A", json.dumps(ticks).encode())
    assert first == Observation("A", 10**9, 2.0)
    assert (nan.cause, number.cause) == ("bad_value", "malformed")
    assert last == Observation("A", 3 * 10**9, 0.0, "log_return", "x")


@pytest.mark.parametrize(
    ("extras", "kept"),
    [
        ('"high": 3, "low": 1.5, "volume": 0', (3, 1.5, 0)),
        ('"high": 2, "low": 2', (2, 2, None)),
        ('"high": 3, "volume": 7', (None, None, 7)),
        ('"high": 1.9, "low": 1, "volume": -1', (None, None, None)),
        ('"high": 3, "low": 2.1', (None, None, None)),
        ('"high": 3, "low": 0', (None, None, None)),
        ('"high": NaN, "low": 1, "volume": Infinity', (None, None, None)),
        ('"high": 1e999, "low": 1, "volume": 7', (None, None, 7)),
        ('"high": 3, "low": 1, "volume": "lots"', (3, 1, None)),
        ('"high": [3], "low": true, "volume": null', (None, None, None)),
    ],
)
def test_a_bad_range_or_volume_never_costs_the_tick(extras, kept):
    [tick] = decode_ticks("A", f'{{"time": 1, "price": 2, {extras}}}'.encode())
    assert tick == Observation("A", 10**9, 2.0, "price", None, *kept)


def test_a_mapping_may_have_a_range():
    tick = {"symbol": "A", "time": 1, "price": 2, "high": np.float32(3), "low": 1, "volume": pd.NA}
    assert tick_from_mapping(tick) == Observation("A", 10**9, 2.0, high=3.0, low=1.0)


@pytest.mark.parametrize("symbol", ["", "a\nb", "x" * 129, symbol_of("%FF")])
def test_a_bad_symbol_is_refused_in_plain_text(symbol):
    [reject] = decode_ticks(symbol, b'{"time": 1, "price": 2}')
    assert reject.cause == "bad_symbol"
    assert reject.symbol.isascii() and reject.symbol.isprintable()


_VALUES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=30)


@settings(max_examples=200)
@given(
    st.dictionaries(st.sampled_from(["time", "price", "log_return", "id", "high", "low", "volume"]), _VALUES)
)
def test_no_content_raises(tick):
    [item] = decode_ticks("A", json.dumps(tick).encode())
    assert isinstance(item, Reject) or np.isfinite(item.value)
    assert type(tick_from_mapping({"symbol": "A", **tick})) in (Reject, Observation)


@given(st.text(min_size=1) | st.sampled_from(["BTC/USD", "+", "#", "_service", "$SYS", "%2F"]))
def test_a_symbol_stays_in_its_own_level(symbol):
    level = level_of(symbol)
    assert symbol_of(level) == symbol
    assert not set(level) & set("/+#$\0") and level != "_service"


@pytest.mark.parametrize(
    "time",
    [datetime(2026, 11, 23, 14, 30, 0, 125_000, UTC), pd.Timestamp(MOMENT), np.datetime64(MOMENT, "ns")],
)
def test_mappings_take_the_types_that_users_hold(time):
    tick = tick_from_mapping({"symbol": "A", "time": time, "price": np.float64(2), "id": np.int64(3)})
    assert tick == Observation("A", MOMENT, 2.0, "price", 3)
