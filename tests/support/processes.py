"""A long-running command of ours in a process of its own, with its log kept for when a test fails."""

import multiprocessing
import os
import signal
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

from tests.support.waiting import wait_until

# A new interpreter would spend seconds on imports and tables, and some tests start a dozen.
_WARM = "tests.support.warm"
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload([_WARM])


def _enter(*arguments):
    import_module(_WARM).run(*arguments)


class Running:
    """`with Running(folder, "cluster", ...) as worker`. Leaving the block kills it."""

    def __init__(self, folder, *arguments, environment=None):
        handle, self._log = tempfile.mkstemp(".log", dir=folder)
        os.close(handle)
        details = list(map(str, arguments)), folder, self._log, dict(environment or {})
        self._process = _forks.Process(target=_enter, args=details)
        root = Path(__file__).parents[2]
        with mock.patch.dict(os.environ, PYTHONPATH=f"{root}{os.pathsep}{root / 'connectors'}"):
            self._process.start()

    @property
    def log(self):
        return Path(self._log).read_text(encoding="utf-8")

    def wait_for(self, condition, what="a condition"):
        """Gives up at once if the process ends."""

        def met():
            assert self._process.is_alive(), self.log
            return condition()

        return wait_until(met, what)

    def stop(self, number=signal.SIGTERM):
        """Its exit status after the signal."""
        os.kill(self._process.pid, number)
        self._process.join(120)
        return self._process.exitcode

    def kill(self):
        self._process.kill()
        self._process.join()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.kill()
        if failure or "PYTEST_CURRENT_TEST" in os.environ:  # pytest shows it only after a failure
            print(self.log)
