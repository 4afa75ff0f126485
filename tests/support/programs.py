"""Running the product, and finding the real programs that tests run it against."""

import os
import shutil
import socket
import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-m", "regime_stream"]


def regime_stream(*arguments, timeout=240, **options):
    """Run the command line as a user would, to its end."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )


def require_program(*names):
    """The path of the first one installed. Having none is a skip on a laptop and a failure in CI."""
    folders = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", ""), "/usr/sbin"])
    for name in names:
        if path := shutil.which(name, path=folders):
            return path
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    return give_up(f"{names[0]} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
