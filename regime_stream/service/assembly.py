"""Putting a service together, and the way in from Python."""

import asyncio
import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from regime_stream.engine.engine import Engine
from regime_stream.engine.reports import Reporter
from regime_stream.engine.roster import Roster
from regime_stream.fitting.options import FitOptions
from regime_stream.model import Model
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status
from regime_stream.service.checkpoints import Checkpoints
from regime_stream.service.committing import Committer, DurableCommitter
from regime_stream.service.endpoints import Endpoints, SinkSpec, SourceSpec
from regime_stream.service.loop import Service
from regime_stream.service.outbox import Outbox
from regime_stream.service.settings import ServiceSettings
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.policy import FitPolicy
from regime_stream.tracking.settings import TrackerSettings

ModelSpec = Model | str | os.PathLike[str] | None


async def serve(
    source: SourceSpec | Sequence[SourceSpec],
    sink: SinkSpec | Sequence[SinkSpec],
    *,
    model: ModelSpec = None,
    auto: bool = False,
    bar: str | None = None,
    state_dir: str | os.PathLike[str] | None = None,
    name: str = "default",
    stop: asyncio.Event | None = None,
) -> None:
    """Run the streaming service, as `regime-stream run` does, until its sources end or `stop` is set.

    Args:
        source: what `--source` takes, or an async iterator, or a list of these. An iterator yields mappings
            with `symbol`, `time`, `price` or `log_return`, and optionally `id`; or lists of such mappings.
        sink: what `--sink` takes, or a list of these.
        model: a `Model`, a model file or a folder of them. Without one, each symbol is fitted.
        auto: fit the best model that the data support, and again as the history grows.
    """
    folder = None if state_dir is None else Path(state_dir)
    settings = ServiceSettings(name, folder, tracking=TrackerSettings(bar=bar), fitting=FitOptions(auto=auto))
    endpoints = Endpoints(_as_list(source), _as_list(sink))
    await run_service(endpoints, model, settings, MonitoringSettings(), stop or asyncio.Event())


async def run_service(
    endpoints: Endpoints,
    model: ModelSpec,
    settings: ServiceSettings,
    monitoring: MonitoringSettings,
    stop: asyncio.Event,
    status: Status | None = None,
) -> None:
    roster = Roster(settings, model if model is None or isinstance(model, Model) else ModelFiles(model))
    async with contextlib.AsyncExitStack() as stack:
        checkpoints = Checkpoints(settings.state_dir) if settings.state_dir else None
        if checkpoints:
            stack.callback(checkpoints.close)
            roster.restore(checkpoints)
        token = checkpoints.token if checkpoints else None
        sources = endpoints.make_sources(settings.name, token)
        sinks = endpoints.make_sinks(settings.name, sources, token)
        await asyncio.to_thread(FitPolicy(tracking=settings.tracking).vet_given, roster.models)

        outbox = Outbox(sinks, settings.max_queued)
        committer = DurableCommitter(outbox, checkpoints) if checkpoints else Committer(outbox)
        status = status or Status()
        status.links |= {source.name: source.link for source in sources} | {
            sink.name: sink.link for sink in sinks
        }
        status.queues["outbox"] = lambda: outbox.depth
        monitor = await stack.enter_async_context(Monitor(monitoring, status, roster.model_of))
        # So that a file of history is not made late by the live feed that follows it.
        first = [source for source in sources if source.is_replay and not endpoints.speed]
        await Service(Engine(roster, Reporter(status)), committer, monitor, sources, sinks).run(stop, first)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
