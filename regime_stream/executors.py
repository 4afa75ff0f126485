"""Where independent jobs run: in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from regime_connectors.errors import ConnectorError, InputError

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (by default one a core), or the Dask cluster whose scheduler is at an address."""

    jobs: int | None = None
    scheduler: str | None = None

    @contextmanager
    def open(self, task_count: int) -> Iterator[Executor | None]:
        """An executor for `run_all`. None stands for this process, where others would gain nothing."""
        if self.scheduler:
            with _dask_executor(self.scheduler) as executor:
                yield executor
        elif (processes := min(self.jobs or _cores(), task_count)) > 1:
            with _process_pool(processes) as executor:
                yield executor
        else:
            yield None


def run_all(
    executor: Executor | None, function: Callable[..., Result], tasks: Mapping[Key, tuple[Any, ...]]
) -> Iterator[tuple[Key, Result | Exception]]:
    """Each task's key with its result or its exception, as each ends. One failure costs only itself."""
    if executor is None:
        for key, arguments in tasks.items():
            yield key, _attempt(function, *arguments)
        return
    pending: dict[Future[Result], Key] = {}
    try:
        for key, arguments in tasks.items():
            pending[executor.submit(function, *arguments)] = key
        for future in as_completed(pending):
            outcome = _attempt(future.result)
            if isinstance(outcome, BrokenExecutor):
                outcome = ConnectorError("a worker process died, perhaps for lack of memory; try --jobs 1")
            yield pending.pop(future), outcome
    finally:
        for future in pending:
            future.cancel()


def _attempt(function: Callable[..., Result], *arguments: Any) -> Result | Exception:
    try:
        return function(*arguments)
    except Exception as error:
        return error


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _process_pool(processes: int) -> Iterator[Executor]:
    # A forked child would inherit the locks of threads that it doesn't have, such as the progress bar's.
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _prepare_worker)
    others = set(multiprocessing.active_children())
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_worker() -> None:
    from threadpoolctl import threadpool_limits

    # Ctrl+C is the parent's to handle, and the processes already fill the cores.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1"))
    threadpool_limits(1)


@contextmanager
def _dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: run `pip install '.[dask]'` in regime-stream's folder"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectorError(f"no Dask scheduler answered at {address} in {_CONNECT_SECONDS} s") from None
    except ValueError as error:
        raise InputError(f"--scheduler: {error}; write it like tcp://HOST:8786") from None
    with client:
        yield client.get_executor(pure=False)
