"""Screening for the bare returns that `fit` and `RegimeFilter.run` take, and the mistakes made in passing them."""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.errors import DataWarning
from regime_stream.model import Model
from regime_stream.screening import rule
from regime_stream.screening.exclusions import (
    NORMAL_MEDIAN,
    as_fractions,
    in_hindsight,
    left_out_warning,
    without,
)
from regime_stream.screening.findings import Digest, Finding, Wording

_FEWEST = 5
_SAMPLE = 2000
# A hundredfold mistake, less the room that a calm or a wild spell needs.
_WRONG_SCALE = 20.0
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_NO_COLUMN = np.empty(0)
_NO_COLUMN.flags.writeable = False


class ScreenedReturns(NamedTuple):
    """`causes` has the rows that a fit leaves out, apart from the `idle` ones, which had no trades."""

    findings: list[Finding]
    unsettled: Finding | None
    causes: dict[int, str]
    idle: Any


def warn(texts: Iterable[str]) -> None:
    """Each as a `DataWarning`, at the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, DataWarning, stacklevel=level)


def for_a_fit(given: Any, z: Floats, dt: Floats) -> tuple[Floats, dict[str, str]]:
    """The returns to fit, and the warning that lists what was left out. `given` is `z` as the caller passed it."""
    mistakes = _mistakes(given, z, dt)
    if _are_prices(z):
        warn(mistakes)
        return z, {}
    wording, fractions = _wording(given), _fractions(given, z, dt)
    screened = screen_returns(fractions, wording)
    fractions = np.where(screened.idle, np.nan, without(fractions, screened.causes))
    steps = np.broadcast_to(dt, z.shape)
    later = in_hindsight(fractions, np.sqrt(np.maximum(steps / np.median(steps), 1)) if len(z) else 1.0)
    left_out = left_out_warning((screened.causes | later).items(), int(screened.idle.sum()), wording.when)
    warn([*mistakes, *Digest(screened.findings).lines(screened.unsettled), *left_out.values()])
    return np.where(np.isnan(without(fractions, later)), np.nan, z), left_out


def for_a_filter(given: Any, z: Floats, dt: Floats, model: Model) -> list[str]:
    """The warnings. The filter takes the returns as they are, since it gives a row for each."""
    found = _mistakes(given, z, dt)
    if len(z) < _FEWEST or _are_prices(z):
        return found
    every = slice(None, None, len(z) // _SAMPLE + 1)
    if scale := scale_warning(z[every], dt[every] if len(dt) > 1 else dt, model):
        return [*found, scale]
    # The rule costs as much as the filter, so a long series that the model explains is spared it.
    if len(z) > 10 * _SAMPLE and z[every].all():
        widest = math.sqrt(model.dynamics.variance_rates.max() * dt.max())
        if max(np.fmax.reduce(z), -np.fmin.reduce(z)) < 6.5 * widest:
            return found
    screened = screen_returns(_fractions(given, z, dt), _wording(given))
    if lines := Digest(screened.findings).lines():
        lines[-1] += ". These returns are filtered as they stand; filter_prices screens them"
    return found + lines


def screen_returns(z: Floats, wording: Wording) -> ScreenedReturns:
    memory, checks = rule.new_memory(), rule.HALTS | rule.SPIKES
    rows, idle, m = np.arange(len(z)), np.zeros(len(z), bool), memory[0]
    rows.flags.writeable = False
    causes: dict[int, str] = {}
    findings, row, doubted, doubt, move = [], 0, 0, 0, 0.0
    while row < len(z):
        if not m["doubt"]:
            rest = rows[row:], z[row:], _NO_COLUMN, _NO_COLUMN, _NO_COLUMN, idle[row:]
            if (row := row + rule.judge_plain_rows(memory, checks, False, rule.NEVER, *rest)) == len(z):
                break
        flags = rule.judge(
            memory, checks, False, rule.NEVER, row, z[row], math.nan, math.nan, math.nan, False
        )
        idle[doubted if flags & rule.FROZEN else row : row + 1] = flags & rule.IDLE
        if flags & rule.SPIKE:
            causes |= {doubted: "spike", row: ""}
        if finding := wording.outcome(flags, doubt, doubted, move, row):
            findings.append(finding)
        if flags & rule.ODD_FIRST:
            findings.append(wording.odd_first(row))
        if not flags & rule.WAITS:
            doubted, doubt, move = row, flags, float(m["move"])
        row += 1
    unsettled = wording.jump(doubted, move) if rule.ends_far_out(memory) else None
    return ScreenedReturns(findings, unsettled, causes, idle)


def scale_warning(z: Floats, dt: Floats, model: Model, priced: bool = False) -> str | None:
    """Whether the returns are in another unit than the model's. They came from prices if `priced`."""
    moves = (np.abs(z) / np.sqrt(np.where(dt > 0, dt, np.nan)))[np.abs(z) > 0]
    if len(moves) < _FEWEST:
        return None
    seen, variances = np.median(moves) / NORMAL_MEDIAN, model.dynamics.variance_rates
    ratio = seen / math.sqrt(model.stationary @ variances)
    if ratio > _WRONG_SCALE and seen > 3 * math.sqrt(variances.max()):
        size = f"the returns are about {float(f'{ratio:.2g}'):,.0f} times the model's scale"
        if priced:
            return (
                f"{size}. Check that the values are prices (--column, --kind), or fit a model to this series"
            )
        return (
            f"{size}. If they are in percent, divide them by 100 (--scale 0.01 for a file); if they are prices, "
            "say so (--kind price); otherwise fit a model to this series"
        )
    # A step of 1 for a day makes them a sixteenth.
    if ratio < 0.1 and seen < math.sqrt(variances.min()) / (7 if np.min(dt) >= 1 else _WRONG_SCALE):
        return (
            f"the returns are about 1/{float(f'{1 / ratio:.2g}'):,.0f} of the model's scale. A model takes fractions "
            "and years, not percent or days; fit one to this series"
        )
    return None


def _mistakes(given: Any, z: Floats, dt: Floats) -> list[str]:
    found = []
    if _are_prices(z):
        found.append(
            "z: the values are all above zero and change little, like prices or their ratios. It takes log-returns, "
            "such as np.diff(np.log(prices)); fit_prices and filter_prices take prices"
        )
    dates = _dates(given)
    if dates is not None and not dates.is_monotonic_increasing and not dates.hasnans:
        order = "run newest first" if dates.is_monotonic_decreasing else "are out of order"
        found.append(
            f"z: its dates {order}, but the returns are taken as they stand, so results use their own future. "
            "Sort the prices oldest first, and then take returns"
        )
    if len(dt) >= 4 * _FEWEST and (np.diff(dt[:_SAMPLE]) > 0).all():
        found.append(
            "dt: the steps only ever grow, like times. It takes each step's length, such as np.diff(times)"
        )
    return found


def _fractions(given: Any, z: Floats, dt: Floats) -> Floats:
    dates = _dates(given)
    if dates is not None and dates.inferred_type == "datetime64" and not dates.hasnans:
        dt = np.abs(np.diff(dates.values) / np.timedelta64(365, "D"))
    return as_fractions(z, float(np.median(dt)) if len(dt) else 1.0)


def _are_prices(z: Floats) -> bool:
    values = z[:_SAMPLE]
    if (values <= 0).any() or len(values := values[values > 0]) < _FEWEST:
        return False
    return bool(0 < np.mean(np.abs(np.diff(values))) < 0.15 * np.mean(values))


def _dates(given: Any) -> Any:
    """A pandas index, if it holds dates in any form."""
    index = getattr(given, "index", None)
    if not hasattr(index, "inferred_type") or index is None or len(index) < 2:
        return None
    if index.inferred_type in ("datetime64", "datetime", "date", "period"):
        return index
    if index.inferred_type == "string":
        return index if index[:_SAMPLE].str.match(r"\d{4}-\d\d").all() else None
    return index if index.inferred_type in ("integer", "floating") and index[0] > 1e7 else None


def _wording(given: Any) -> Wording:
    index = getattr(given, "index", None)
    return Wording("", timed=False, labels=None if callable(index) else index)
