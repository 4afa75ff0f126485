"""A broker that needs nothing installed, for the demo and for tests."""

import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from iotcore import Broker

from regime_connectors.decoding import MAX_PAYLOAD_BYTES
from regime_connectors.errors import ConnectorError

HOST = "127.0.0.1"


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[int]:
    """Run a broker on loopback in a child process that ends with ours. Yields its port; 0 takes a free one."""
    if not port:
        with socket.socket() as probe:
            probe.bind((HOST, 0))
            port = probe.getsockname()[1]
    try:
        with _deaf_to_interrupts():
            broker = Broker(port=port, listen=HOST, max_payload_size=2 * MAX_PAYLOAD_BYTES).start(timeout=60)
    except (OSError, RuntimeError) as error:
        raise ConnectorError(f"can't start a broker on {HOST}:{port}: {error}") from None
    try:
        yield port
    finally:
        broker.stop()


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """A child started meanwhile stays so, and outlives a Ctrl+C until its clients have said goodbye."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
