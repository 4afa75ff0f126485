import asyncio

import pytest

from regime_stream.service.fit_process import FitProcess, run_job


@pytest.fixture
def may_fit(monkeypatch):
    """Fits run in this process, which saves starting another, and only while this event is set."""
    allowed = asyncio.Event()
    allowed.set()
    allowed.models = []

    async def fit(_, job):
        await allowed.wait()
        if isinstance(outcome := await asyncio.to_thread(run_job, job), tuple):
            allowed.models.append(outcome[0])
        return outcome

    monkeypatch.setattr(FitProcess, "fit", fit)
    return allowed
