import time

import pytest

from regime_stream import progress
from regime_stream.cli import progress as display
from regime_stream.cli.progress import Progress


@pytest.mark.parametrize(("patience", "expected"), [(0.05, "Backtesting: 38% after"), (60, "")])
def test_only_slow_work_shows_how_far_it_has_got(patience, expected, monkeypatch, capsys):
    monkeypatch.setattr(display, "SECONDS_BEFORE", patience)
    with Progress("Backtesting", 4) as shown:
        shown.done += 1
        progress.report(0.5)
        said, deadline = "", time.monotonic() + 30
        while expected and not said and time.monotonic() < deadline:
            time.sleep(0.05)
            said = capsys.readouterr().err
    said += capsys.readouterr().err
    assert said.startswith(expected) and bool(said) == bool(expected)
