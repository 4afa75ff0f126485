"""Tracks smoothed in hindsight."""

import warnings
from collections.abc import Sequence

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError, DataWarning
from regime_stream.filtering.hindsight import HindsightWarning, smooth_in_hindsight
from regime_stream.timing.steps import Steps
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.standing import Standing
from regime_stream.tracking.track import Track

WARNING = (
    "The hindsight_ columns use later returns. Nobody could have known them at the time, so never trade on "
    "them or test a strategy with them."
)


def check(tracking: TrackerSettings) -> None:
    if tracking.substeps or tracking.rule:
        raise DataError("--hindsight takes no --substeps or --rule")


def smoothed(tracks: Sequence[Track], tracking: TrackerSettings) -> list[Floats]:
    """The probabilities given the whole series, cut as the tracks are. A withdrawn row gets the next one's."""
    every = Steps.joined([track.steps for track in tracks])
    places, stands = np.flatnonzero(~np.isnan(every.z)), np.ones(len(every.z), bool)
    stands[places] = Standing(np.concatenate([track.withdraws for track in tracks])).stands
    steps = every.select(stands)
    with warnings.catch_warnings(action="ignore", category=HindsightWarning):
        warnings.simplefilter("ignore", DataWarning)  # the tracks have been screened
        found = smooth_in_hindsight(
            tracks[0].model,
            steps.z / steps.scale,
            steps.dt,
            tracking.method,
            true_range=steps.true_range / steps.scale,
        )
    rows = found.smoothed_probabilities[np.flatnonzero(stands).searchsorted(places)]
    return np.split(rows, np.cumsum([len(track) for track in tracks])[:-1])
