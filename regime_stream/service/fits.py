"""Running the fits that the learner asks for, and watching the model files."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence

from regime_connectors.records import Ticks
from regime_connectors.streams import Reject, Source
from regime_stream.durations import DAY
from regime_stream.engine.engine import Engine
from regime_stream.engine.learning import FitJob, Learner, Outcome
from regime_stream.engine.symbols import Symbol
from regime_stream.errors import DataError, ModelError
from regime_stream.service.fit_process import FitProcess
from regime_stream.service.outbox import Outbox
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.policy import FitPolicy

AUTO_CANDLES = 60 * DAY
_LOOK_SECONDS = 0.25
_IDLE_LOOKS_BEFORE_CLOSING = 240


class FitRunner:
    """Gets a running service its new models. `commit` saves and sends what the engine has done."""

    def __init__(
        self, engine: Engine, sources: Sequence[Source], outbox: Outbox, commit: Callable[[], object]
    ) -> None:
        self._engine, self._sources, self._outbox, self._commit = engine, sources, outbox, commit
        roster = engine.roster
        for name in {name for source in sources for name in source.symbols} - roster.symbols.keys():
            if roster.models is None and isinstance(symbol := roster.open(name), Symbol):
                engine.fed.add(symbol)
        self._learner = Learner(engine)
        self._process = FitProcess()
        self._tasks = asyncio.TaskGroup()
        self._running: set[asyncio.Task[str | None]] = set()

    async def run(self) -> None:
        try:
            async with self._tasks:
                self._tasks.create_task(self._refit_on_schedule())
                if isinstance(files := self._engine.roster.models, ModelFiles):
                    self._tasks.create_task(self._follow(files))
                await self._look_after_the_waiting()
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        finally:
            self._process.close()

    @property
    def swamped(self) -> bool:
        return bool(self._running) and self._learner.swamped

    def start_due(self) -> None:
        """Call it after the engine has taken input."""
        if self._engine.fed:
            self._start(self._learner.due(time.time_ns()))

    async def settled(self) -> None:
        """Wait for the fits that input has asked for."""
        while self._running:
            await asyncio.wait(self._running)

    async def finish(self) -> list[str]:
        """No more input will come, so fit the symbols that still wait on what there is. Returns failures."""
        await self.settled()
        jobs = self._learner.due_when_quiet(time.time_ns(), ended=True)
        return [f"{job.name}: {cause}" for job in jobs if (cause := await self._do(job))]

    def _start(self, jobs: Iterable[FitJob]) -> None:
        for job in jobs:
            self._running.add(task := self._tasks.create_task(self._do(job)))
            task.add_done_callback(self._running.discard)

    async def _do(self, job: FitJob) -> str | None:
        """Returns why the fit failed, if it did."""
        if job.on_candles:
            job.data = await self._candles(job.name, job.policy)
        outcome = await self._fit(job) if job.data else None
        while outcome and self._outbox.full:
            await self._outbox.progress()
        self._learner.settle(job, outcome, time.time_ns())
        self._commit()
        self.start_due()
        return outcome if isinstance(outcome, str) else None

    async def _candles(self, name: str, policy: FitPolicy) -> Ticks | None:
        if live := self._engine.roster.baskets.get(name):
            return live.past([await self._candles(member, policy) for member in live.members])
        span = AUTO_CANDLES if policy.fitting.auto else 0
        for source in self._sources:
            if candles := await source.history(name, policy.tracking.bar_length or None, span):
                return candles
        return None

    async def _fit(self, job: FitJob) -> Outcome:
        outcome = await self._process.fit(job)
        try:
            if not isinstance(outcome, str):
                await asyncio.to_thread(job.policy.vet, outcome[0])
        except (DataError, ModelError) as error:
            return str(error)
        return outcome

    async def _look_after_the_waiting(self) -> None:
        idle_looks = 0
        while True:
            self.start_due()
            self._start(self._learner.due_when_quiet(time.time_ns()))
            # The child holds some hundreds of megabytes.
            idle_looks = 0 if self._process.busy else idle_looks + 1
            if idle_looks == _IDLE_LOOKS_BEFORE_CLOSING:
                self._process.close()
            await asyncio.sleep(_LOOK_SECONDS)

    async def _refit_on_schedule(self) -> None:
        while self._engine.settings.refit:
            job = self._learner.due_refit(time.time_ns())
            await (self._do(job) if job else asyncio.sleep(_LOOK_SECONDS))

    async def _follow(self, files: ModelFiles) -> None:
        vet = FitPolicy(tracking=self._engine.settings.tracking).vet
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if files.look_is_due and (changes := await asyncio.to_thread(files.refresh, vet)):
                for refusal in (change for change in changes if isinstance(change, Reject)):
                    self._engine.reject(refusal, time.time_ns())
                self._engine.follow_given_models()
                self._commit()
