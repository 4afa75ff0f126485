import asyncio

from regime_stream.service.fit_process import FitProcess


async def test_a_child_that_dies_with_a_job_unread_costs_only_that_fit():
    process = FitProcess()
    first = asyncio.create_task(process.fit([bytes(1000) + b"%d" % n for n in range(1000)]))
    await asyncio.sleep(0)
    process._child.kill()
    assert await first == "the fitting process ended unexpectedly"


async def test_closing_does_not_mind_what_the_child_has_not_read(monkeypatch):
    monkeypatch.setattr("regime_stream.service.fit_process._ask", lambda child, _: child.stdin.write(b"job"))
    await (process := FitProcess()).fit(None)
    (child := process._child).kill()
    child.wait()
    process.close()
    assert child.stdin.closed and child.stdout.closed
