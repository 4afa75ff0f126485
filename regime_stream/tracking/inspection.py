"""What a filter would say of a file's spikes, splits and halts, for those who only read it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from regime_connectors.files.frames import frame_from
from regime_connectors.files.options import ReadOptions
from regime_connectors.files.reader import File, Reader
from regime_stream.screening.arrays import warn
from regime_stream.screening.findings import Digest, first_few
from regime_stream.screening.splits import unmatched
from regime_stream.timing.bars import BarMaker
from regime_stream.tracking.screen import Screen
from regime_stream.tracking.settings import TrackerSettings


def read_prices(files: File | Sequence[File], **options: Any) -> pd.DataFrame:
    """Market files as a DataFrame with the columns time, symbol, and price or log_return, oldest first.

    Those of high, low and volume that the file has come last. A pandas, polars or Arrow table is read like a file.

    Each flag of the reader is a keyword: `date_order="dmy"` for --date-order dmy. `time` is in UTC, or counts rows
    from 0 for a series without times. A missing price has no row. A missing return is NaN, because the next one
    starts from its time. `frame.attrs["notes"]` says what was chosen and skipped, and what looks wrong is also a
    `DataWarning`; spikes, splits and halts stay in the frame. Raises `InputError`, a `ValueError`, for a file that
    is unreadable or ambiguous.
    """
    reader = Reader(files, ReadOptions(**options)).scan()
    frame, findings = frame_from(reader), findings_in(reader, TrackerSettings())
    frame.attrs["notes"] += [f"Warning: {finding}" for finding in findings]
    warn(reader.warnings + findings)
    return frame


def findings_in(reader: Reader, settings: TrackerSettings) -> list[str]:
    """Each starts with its symbol. One or two moves show nothing."""
    screens = {
        series.symbol: (Screen(series.symbol, BarMaker(), settings), Digest())
        for series in reader.summaries
        if series.observations > 3
    }
    for ticks in reader if screens else ():
        if ticks.symbol in screens:
            screen, digest = screens[ticks.symbol]
            screen.extend(ticks)
            digest.add(screen.take_findings())
    lines = unmatched(settings.split, reader.symbols) + [
        f"{symbol}: {line}"
        for symbol, (screen, digest) in screens.items()
        for line in digest.lines(screen.unsettled(), screen.place)
    ]
    return first_few(lines)
