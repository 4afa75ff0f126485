"""Waiting on conditions, since a fixed sleep is too short on a busy machine and too long on an idle one."""

import asyncio
import socket
import time


def wait_until(condition, what="a condition", timeout=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


async def until(condition, what="a condition", timeout=120):
    """The same inside an event loop."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        await asyncio.sleep(0.01)
    return value


def wait_for_port(process, port, explain=lambda: "it has ended"):
    """Until a server that was started a moment ago listens on loopback."""

    def listening():
        assert process.poll() is None, explain()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_until(listening, process.args[0])
