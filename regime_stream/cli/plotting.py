"""`--plot`, for the commands that have it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from regime_stream.cli.console import notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_plot(path: Path, draw: Callable[[], Figure]) -> None:
    from regime_stream.output.writing import replacing

    with (
        warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts,
        replacing(path) as file,
    ):
        draw().savefig(file, format=path.suffix[1:].lower())
    for text in dict.fromkeys(str(doubt.message) for doubt in doubts):
        notice(f"--plot: {text}")
