"""Addresses, repeats, the bounded inbox and the back-off. Nothing here connects."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.backoff import Backoff
from regime_connectors.decoding import decode_ticks
from regime_connectors.encoding import encode_ticks
from regime_connectors.errors import InputError
from regime_connectors.records import Observation
from regime_connectors.streams import Link
from regime_connectors.venues import VENUES, is_venue
from regime_connectors.venues.address import parse_address
from regime_connectors.venues.inbox import TradeInbox

HERE = "?url=ws://127.0.0.1:9&rest=http://127.0.0.1:9"


def trade(number, time=None):
    return Observation("BTCUSDT", time or 10**18 + number // 3, 1.0, id=number)


def inbox():
    link = Link("source")
    return TradeInbox(parse_address(f"binance:BTCUSDT{HERE}"), link), link


def test_only_a_venue_name_makes_a_venue():
    assert all(is_venue(f"{name.title()}:X") for name in VENUES)
    assert not any(map(is_venue, ["binance", "binance.csv", "C:\\prices.csv", "mqtt://host"]))


def test_the_address_overrides_the_environment(monkeypatch):
    monkeypatch.setenv("REGIME_STREAM_KRAKEN_URL", "ws://127.0.0.1:1")
    monkeypatch.setenv("REGIME_STREAM_KRAKEN_REST", "http://127.0.0.1:2")
    address = parse_address("kraken:btc/usd,BTC/USD")
    assert (str(address.stream), str(address.rest)) == ("ws://127.0.0.1:1/v2", "http://127.0.0.1:2")
    assert address.symbols == ("BTC/USD",)
    assert str(parse_address("kraken:BTC/USD?url=ws://127.0.0.1:3/own").stream) == "ws://127.0.0.1:3/own"


def test_another_stream_is_never_paired_with_the_usual_candles():
    assert parse_address("coinbase:BTC-USD?url=ws://127.0.0.1:1").rest is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"binance:{HERE}", "at least one symbol"),
        (f"coinbase:BTCUSD{HERE}", "such as coinbase:BTC-USD"),
        (f"coinbase:../../x-y{HERE}", "not written as"),
        (f"binance:{','.join(f'C{n}' for n in range(1025))}{HERE}", "1,024 symbols"),
        (f"binance:BTCUSDT{HERE}&feed=sip", "can set url=..., rest=...$"),
        ("binance:BTCUSDT?url=", "can set"),
        ("binance:BTCUSDT?url=http://127.0.0.1:9", "url must look like wss://"),
        ("binance:BTCUSDT?url=ws://127.0.0.1:99999", "url must look like"),
        (f"alpaca:AAPL{HERE}&feed=best", "not one of iex"),
        ("alpaca:AAPL?url=ws://venue.invalid", "in the clear"),
    ],
    ids=range(10),
)
def test_a_bad_address_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_address(text)


def test_alpaca_keys_come_from_the_environment_or_files(monkeypatch, tmp_path):
    monkeypatch.delenv("APCA_API_SECRET_KEY")
    with pytest.raises(InputError, match="needs a key"):
        parse_address(f"alpaca:AAPL{HERE}")
    monkeypatch.setenv("APCA_API_SECRET_KEY_FILE", str(tmp_path / "secret"))
    with pytest.raises(InputError, match="can't read"):
        parse_address(f"alpaca:AAPL{HERE}")
    (tmp_path / "secret").write_text("from-a-file\n")
    assert parse_address(f"alpaca:AAPL{HERE}").venue.rest_headers["APCA-API-SECRET-KEY"] == "from-a-file"


@given(st.lists(st.integers(1, 60), min_size=1))
def test_every_id_is_passed_once_or_reported_lost(numbers):
    box, _ = inbox()
    for number in numbers:
        box.take(trade(number))
    items = box.drain()
    passed = [item.id for item in items if isinstance(item, Observation)]
    lost = sum(int(item.detail.split()[0]) for item in items if getattr(item, "cause", "") == "gap")
    assert passed == [n for place, n in enumerate(numbers) if n > max(numbers[:place], default=0)]
    assert len(passed) + lost == max(numbers) - numbers[0] + 1


def test_ids_that_start_again_are_not_taken_for_repeats():
    box, _ = inbox()
    trades = [trade(500, 10**18), trade(1, 10**18 + 1), trade(2, 10**18 + 1)]
    for each in trades:
        box.take(each)
    assert box.drain() == trades


def test_a_full_inbox_drops_the_oldest(monkeypatch):
    monkeypatch.setattr("regime_connectors.venues.inbox.CAPACITY", 3)
    box, link = inbox()
    for number in range(1, 11):
        box.take(trade(number))
    assert ([item.id for item in box.drain()], link.dropped) == ([8, 9, 10], 7)


def test_backoff_doubles_with_jitter_up_to_its_longest():
    backoff = Backoff(1, 8)
    for ceiling in (1, 2, 4, 8, 8):
        assert ceiling / 2 <= backoff.next_delay() <= ceiling
    assert len({backoff.next_delay() for _ in range(5)}) > 1
    assert 60 <= backoff.next_delay(at_least=60) <= 64
    backoff.reset()
    assert backoff.next_delay() <= 1


@given(
    st.lists(
        st.builds(
            Observation,
            st.just("BTC/USD"),
            st.integers(-(10**18), 4 * 10**18),
            st.floats(1e-9, 99),
            st.sampled_from(["price", "log_return"]),
            st.none() | st.integers(0, 2**62) | st.text(max_size=9),
        )
        | st.just(Observation("BTC/USD", 5, 2.0, high=2.5, low=1.5, volume=0.0)),
        min_size=1,
    )
)
def test_encoded_ticks_decode_to_themselves(observations):
    assert decode_ticks("BTC/USD", encode_ticks(observations)) == observations
