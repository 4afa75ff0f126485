"""What the fork server of `processes` holds: the product imported, its code loaded and one model's tables."""

import os
import sys

import regime_stream.cluster.application
import regime_stream.service.assembly  # noqa: F401
from regime_stream.cli import main
from regime_stream.tracking.tracker import SymbolTracker
from tests.support.services import MODEL, observations, price_ticks

for spacing in (60, 20):
    tracker = SymbolTracker("warm", MODEL)
    for observation in observations(price_ticks(300, spacing=spacing)):
        tracker.add(observation)


def run(arguments, folder, log, environment):
    os.chdir(folder)
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), sys.stderr.fileno())
    main(arguments)
