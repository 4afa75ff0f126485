"""Which automatic model the data support, and why, in plain words."""

import math
from dataclasses import replace

import numpy as np

from regime_stream.fitting.auto.design import Design, Values
from regime_stream.fitting.auto.objective import AutoObjective, Climb
from regime_stream.fitting.auto.rounded import Rounded

_SIMPLE = Design(7, simple=True)
_ONE_LADDER = Design(24)
_TWO_LADDERS = Design(8, slow=True)

_FEWEST_FOR_SHAPE = 100
_MOST_ZEROS = 0.25
_FEWEST_STEPS_A_DAY = 3
_FEWEST_DAYS = 10
_FEWEST_RANGES = 100
# What ranges must add to the returns' log-likelihood, by the number of returns. Sound ones help later forecasts even
# where a short window shows a loss, but a long one must show Akaike's price.
_COUNTS, _LEAST_GAINS = (500, 2000), (-10.0, 3.0)


class Chooser:
    """Climbs from the simplest model that suits the data, and keeps each addition that pays."""

    def __init__(self, data: Rounded) -> None:
        self._data, self._count = data, len(data.rows)
        self.choices: list[str] = []

    def best(self, earlier: Design | None, values: Values) -> Climb:
        """A refit starts from the earlier model's `values`, and keeps its design while the ladders are the same."""
        design = self._ladders(earlier)
        if earlier is None or design != replace(earlier, ranges=False, varying_drift=False):
            return self._with_drift(self._with_ranges(self._climb(design, {})))
        if earlier.ranges and self._has_ranges:
            self.choices.append("Highs and lows are used, as in the earlier model.")
            climb = self._climb(earlier, values)
        else:
            climb = self._with_ranges(self._climb(replace(earlier, ranges=False), values))
        drift = "varies with the regime" if earlier.varying_drift else "is the same in every regime"
        self.choices.append(f"The drift {drift}, as in the earlier model.")
        return climb

    @property
    def _has_ranges(self) -> bool:
        return self._data.range_count >= _FEWEST_RANGES

    def _climb(self, design: Design, values: Values, before: Climb | None = None) -> Climb:
        return AutoObjective(design, self._data).climb(values, before)

    def _ladders(self, earlier: Design | None) -> Design:
        days, zeros = self._count / self._data.steps_per_day, self._data.zero_share
        intraday = self._data.steps_per_day >= _FEWEST_STEPS_A_DAY
        simple = f"A simple ladder of {_SIMPLE.fast_rungs} rungs, with jumps held at what is usual in markets"
        # A refit doesn't step down when its window wavers about a threshold.
        slack = 1.0 if earlier is None or earlier.simple else 0.5
        if self._count < slack * _FEWEST_FOR_SHAPE:
            design, why = _SIMPLE, f"{simple}: more needs {_FEWEST_FOR_SHAPE} returns."
        elif slack * zeros > _MOST_ZEROS:
            design, why = _SIMPLE, f"{simple}: {zeros:.0%} of returns are zero. Try longer bars."
        elif intraday and days >= _FEWEST_DAYS * (0.5 if earlier and earlier.slow else 1):
            design = _TWO_LADDERS
            why = (
                "Two ladders of volatility with jumps, since the bars are intraday: a fast one follows bursts, "
                "and a slow one sets the regime."
            )
        else:
            design = _ONE_LADDER
            why = f"One ladder of {design.fast_rungs} rungs of volatility, with jumps: a second, slower one "
            if intraday:
                why += f"would steady the regime, but needs {_FEWEST_DAYS} trading days, and there are {days:.1f}."
            else:
                why += "helps only with intraday bars."
        self.choices.append(why)
        return design

    def _with_ranges(self, closes: Climb) -> Climb:
        if not self._has_ranges:
            some = self._data.range_count
            why = f"only {some} rows have a usable high and low" if some else "there are no highs and lows"
            self.choices.append(f"Closes alone are used: {why}.")
            return closes
        ranged = self._climb(replace(closes.design, ranges=True), closes.values, closes)
        gain = ranged.score - closes.score
        if gain < np.interp(self._count, _COUNTS, _LEAST_GAINS):
            self.choices.append("Closes alone are used: highs and lows didn't clearly improve the forecasts.")
            return closes
        why = f"they add {gain / self._count:.2g} to a return's mean log density"
        if gain < 1:
            why = "they usually improve forecasts, and do no clear harm here"
        self.choices.append(f"Highs and lows are used: {why}.")
        return ranged

    def _with_drift(self, level: Climb) -> Climb:
        if not level.design.simple:
            varying = self._climb(replace(level.design, varying_drift=True), level.values, level)
            # Twice BIC's price, since a drift that fits one decade often fails in the next.
            if min(varying.score - level.score, level.trial.value - varying.trial.value) > math.log(
                self._count
            ):
                direction = "rises" if varying.values["drift_slope"] > 0 else "falls"
                self.choices.append(f"The drift {direction} with volatility: the data show that clearly.")
                return varying
        self.choices.append("The drift is the same in every regime: the data can't tell them apart.")
        return level
