"""The circular block bootstrap. Blocks keep calm and turbulent spells together, as single draws would not."""

from __future__ import annotations

import math

import numpy as np

from regime_stream.dynamics import Floats

FEWEST_STEPS = 30
RESAMPLES = 2000
WITHIN_NOISE, TOO_SHORT = "within noise", "too short to tell"
_DRAWS_AT_ONCE = 100_000


def resampled_means(columns: Floats) -> Floats:
    """Each column's mean in each resample, with shape (RESAMPLES, columns). All columns share their blocks."""
    count = len(columns)
    length = max(round(math.sqrt(count) / 2), 1)
    blocks = round(count / length)
    running = np.cumsum(np.vstack([np.zeros_like(columns[:1]), columns, columns[: length - 1]]), axis=0)
    sums = running[length:] - running[:-length]
    rng, batch = np.random.default_rng(0), max(_DRAWS_AT_ONCE // blocks, 1)
    totals = [
        sums.take(rng.integers(count, size=(blocks, min(batch, RESAMPLES - done))), axis=0).sum(axis=0)
        for done in range(0, RESAMPLES, batch)
    ]
    return np.vstack(totals) / (blocks * length)


def judge(difference: float, resampled: Floats | None) -> dict[str, float | str]:
    """A difference with its 95% interval, and whether that clears zero."""
    if resampled is None:
        return {"difference": difference, "low": math.nan, "high": math.nan, "verdict": TOO_SHORT}
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    verdict = "ahead" if low > 1e-9 else "behind" if high < -1e-9 else WITHIN_NOISE
    return {"difference": difference, "low": low, "high": high, "verdict": verdict}
