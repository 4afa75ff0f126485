"""A long-running command of ours, with its log kept for when a test fails."""

import os
import subprocess
import tempfile

from tests.support.brokers import wait_until
from tests.support.programs import COMMAND


class Running:
    """`with Running(folder, "cluster", ...) as worker`. Leaving the block kills it."""

    def __init__(self, folder, *arguments, environment=None):
        handle, self._log = tempfile.mkstemp(".log", dir=folder)
        with open(handle, "wb") as log:
            self.process = subprocess.Popen(
                [*COMMAND, *map(str, arguments)], cwd=folder, stderr=log, env=os.environ | (environment or {})
            )

    @property
    def log(self):
        with open(self._log, encoding="utf-8") as log:
            return log.read()

    def wait_for(self, condition, what="a condition"):
        """Gives up at once if the process ends."""

        def met():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_until(met, what)

    def stop(self):
        """Its exit status after SIGTERM."""
        self.process.terminate()
        return self.process.wait(120)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log)  # pytest shows it only after a failure
