"""Everything here is on loopback, which is passed off as far away."""

import asyncio
import os
import ssl
from contextlib import aclosing

import pytest
from yarl import URL

from regime_connectors import proxies
from regime_connectors.venues.source import VenueSource
from tests.support.network import MockProxy, home_made_certificates
from tests.support.venues import MockKraken
from tests.support.waiting import until

ONE, TWO = "http://127.0.0.1:1", "http://127.0.0.1:2"


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def far_away(monkeypatch):
    monkeypatch.setattr(proxies, "is_local", lambda url: False)


@pytest.mark.parametrize(
    ("variables", "scheme", "chosen"),
    [
        ({"HTTPS_PROXY": ONE}, "wss", ONE),
        ({"https_proxy": "127.0.0.1:1"}, "https", ONE),
        ({"HTTPS_PROXY": ONE, "WSS_PROXY": TWO}, "wss", TWO),
        ({"HTTPS_PROXY": ONE, "HTTP_PROXY": TWO}, "ws", TWO),
        ({"ALL_PROXY": ONE}, "wss", ONE),
        ({"ALL_PROXY": "socks5://127.0.0.1:1"}, "wss", None),
        ({"HTTPS_PROXY": ONE, "NO_PROXY": "127.0.0.1"}, "wss", None),
    ],
)
def test_which_variable_counts(far_away, monkeypatch, variables, scheme, chosen):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert proxies.proxy_for(URL(f"{scheme}://127.0.0.1:9")) == (chosen and URL(chosen))


def test_loopback_is_never_proxied(monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", ONE)
    assert proxies.proxy_for(URL("wss://127.0.0.1:9")) is None


async def test_a_venues_stream_and_candles_go_through_https_proxy(far_away, monkeypatch, tmp_path, caplog):
    authority, *identity = home_made_certificates(tmp_path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(*identity)
    trusting = ssl.create_default_context(cafile=authority)
    trusting.verify_flags &= ~ssl.VERIFY_X509_STRICT
    monkeypatch.setattr("aiohttp.connector._SSL_CONTEXT_VERIFIED", trusting)
    async with MockKraken(tls=context) as venue, MockProxy() as proxy:
        monkeypatch.setenv("HTTPS_PROXY", f"http://ann:s3cret@{proxy.place}")
        proxy.refusal = 407
        source = VenueSource(venue.address().replace("://", "s://"))
        async with aclosing(source.batches()) as groups:
            first = asyncio.create_task(anext(groups))
            await until(lambda: "the proxy answered HTTP 407" in caplog.text)
            proxy.refusal = None
            await venue.subscribed()
            await venue.trade(1, 1_700_000_000_000, 5)
            assert (await first)[0].items[0].value == 5
        assert await source.history("BTC/USD", None)
        await source.close()
    assert len(proxy.requests) >= 3
    assert all("Proxy-Authorization: Basic YW5uOnMzY3JldA==" in request for request in proxy.requests)
    assert "s3cret" not in caplog.text
