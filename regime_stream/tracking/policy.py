"""The one policy by which a symbol gets its models: in `fit`, `filter`, `backtest` and `run` alike."""

from __future__ import annotations

import contextlib
import time
from dataclasses import dataclass, field, replace

import numpy as np

from regime_connectors.encoding import format_time
from regime_connectors.records import Observation, Ticks
from regime_stream.durations import DAY, SECOND
from regime_stream.errors import DataError, ModelError
from regime_stream.fitting.errors import TooLittleData
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.result import FitResult
from regime_stream.model import Model
from regime_stream.screening.findings import Wording
from regime_stream.timing.bars import NO_TIME, Bars, bar_end
from regime_stream.timing.choosing import choose_timing
from regime_stream.timing.clock import Times, are_daily
from regime_stream.timing.hours import LONGEST_INTRADAY
from regime_stream.timing.profiling import LearntProfile, Moves, lag_of, learn_profile, usual_length
from regime_stream.timing.sessions import exchange_named
from regime_stream.timing.spec import OFF, TimingSpec
from regime_stream.timing.steps import Stepper
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.spells import measure_labels
from regime_stream.tracking.symptoms import warnings_for
from regime_stream.tracking.tracker import SymbolTracker
from regime_stream.tracking.whole import for_a_fit, screened, without_faults


@dataclass(frozen=True)
class Fitted:
    """A fit, and `remarks` on what was chosen from the data and what looks wrong with it.

    Of all the `notes`, `choices` are those that only say what was chosen. `findings` are those that a tracker
    on the same rows reports too.
    """

    result: FitResult
    remarks: tuple[str, ...]
    choices: tuple[str, ...] = ()
    findings: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        return self.result.model

    @property
    def notes(self) -> tuple[str, ...]:
        """All that a user should hear who doesn't see the summary."""
        return (*self.remarks, *self.result.choices, *self.result.warnings.values())


@dataclass(frozen=True)
class FitPolicy:
    """Fits, in years, to the very steps that a tracker with these settings and the resulting model would filter."""

    fitting: FitOptions = field(default_factory=FitOptions)
    tracking: TrackerSettings = field(default_factory=TrackerSettings)

    @property
    def fewest_returns(self) -> int:
        return self._options(self.fitting).fewest_returns

    def timing_for(self, ticks: Ticks, start: Model | None = None) -> tuple[TimingSpec, list[str]]:
        """What the user hasn't chosen is `start`'s, or else follows the data, with a sentence on each choice."""
        if self.tracking.exchange:
            exchange_named(self.tracking.exchange)  # refuses an unknown one, whatever the rows
        given = self.tracking if start is None else self.tracking.over(start)
        return choose_timing(without_faults(ticks, self.tracking), given, self.fewest_returns)

    def fit(self, ticks: Ticks, start: Model | None = None, until: int | None = None) -> Fitted:
        """`start` is a model to begin from. Nothing after the time `until` affects the result."""
        if until is not None:
            if not ticks.timed:
                raise DataError("--until needs times, and this file has none")
            ticks = ticks.select(ticks.times <= until)
        timing, remarks = self.timing_for(ticks, start)
        stepper = Stepper(timing)
        stepper.check(ticks)
        seen = screened(ticks, self.tracking, stepper.bar, bool(stepper.clock.row))
        bars = seen.kept
        if until is not None:
            bars = bars.select(bars.ends <= until)
        bars, left_out = for_a_fit(bars, Wording(ticks.symbol, ticks.timed), self.tracking, seen)
        fitted = self._fit(
            bars,
            ticks.timed,
            timing,
            self.fitting,
            start,
            remarks,
            left_out,
            lag_of(ticks, timing.market_zone),
        )
        return replace(fitted, remarks=(*seen.lines, *fitted.remarks), findings=tuple(seen.lines))

    def refit(self, bars: Bars, timed: bool, model: Model, symbol: str = "") -> Fitted:
        """On bars that a tracker has filtered. The timing and the kind of model stay those of `model`."""
        options = FitOptions.of(model) if self.fitting == FitOptions() else self.fitting
        bars, left_out = for_a_fit(bars, Wording(symbol, timed), self.tracking)
        lag = model.profile.lag * SECOND if model.profile else 0
        return self._fit(bars, timed, self.tracking.over(model), options, model, [], left_out, lag)

    def vet(self, model: Model) -> Model:
        """Raises if a tracker can't use the model. It also loads the code and tables that a first tick needs."""
        tracker = SymbolTracker("trial", model, self.tracking)
        stepper = tracker.prepared.stepper
        usual = stepper.clock.nanoseconds(model.step) if model.step else DAY
        # Short enough for nanoseconds to hold.
        step = min(stepper.bar or max(1, round(usual / SECOND)) * SECOND, 10**18)
        first = bar_end(time.time_ns(), step)  # now, for the sake of an exchange's calendar
        for n in range(3):
            tracker.add(Observation("trial", first + n * step, 100 + n * 1e-6))
        tracker.close_bar()
        return model

    def vet_given(self, models: Model | ModelFiles | None) -> None:
        """Before any input. Of a folder, whose files are read when first needed, any one loads the code."""
        if isinstance(models, ModelFiles) and models.is_folder:
            with contextlib.suppress(ModelError, OSError, StopIteration):
                self.vet(Model.load(next(models.path.glob("*.json"))))
        elif models:
            self.vet(models.require("") if isinstance(models, ModelFiles) else models)

    def _options(self, options: FitOptions) -> FitOptions:
        """With what the filter's method needs of a model, and with states that last long enough to be regimes."""
        method = self.tracking.method
        return replace(
            options,
            shared_sigma=options.shared_sigma or method in ("quasi-exact", "milstein"),
            method="discrete" if method == "discrete" else options.method,
            lasting=True,
        )

    def _fit(
        self,
        bars: Bars,
        timed: bool,
        timing: TimingSpec,
        options: FitOptions,
        start: Model | None,
        remarks: list[str],
        left_out: dict[str, str],
        lag: int,
    ) -> Fitted:
        from regime_stream.fitting.estimation import fit_with

        usual, learnt = self._learn(bars, timing, start, lag) if timed else (None, LearntProfile(None, ()))
        if learnt.profile and start and not start.profile and not self.tracking.max_gap:
            timing = replace(timing, max_gap=OFF)  # it stood in for the closures, which are now known
        whole_days = timing.clock == "weekdays" and are_daily(np.diff(bars.ends))
        stepper = Stepper(timing, usual, learnt.profile, whole_days)
        steps = stepper.steps(bars)
        if len(steps.z) and bars.starts[0] == NO_TIME and not usual:  # it will take the model's usual step
            stepper.usual_step = float(np.quantile(steps.dt, 0.5, method="lower"))
            steps = stepper.steps(bars)
        days = len(np.unique(steps.times // DAY)) if timed else 0
        try:
            result = fit_with(
                steps.z / steps.scale,
                steps.dt,
                self._options(options),
                start,
                true_range=steps.true_range / steps.scale,
                steps_per_day=len(steps.z) / days if days else None,
            )
        except TooLittleData as error:
            raise TooLittleData(error.got, error.needed, timing.for_model()["bar"]) from None
        except DataError as error:
            raise DataError(str(error).removeprefix("z: ")) from None

        result = result.with_warnings(left_out | _decisive_rows(result, steps.times, Wording("", timed)))
        record = {**(result.model.fit or {}), "time_unit": "year", **timing.for_record()}
        choices = (*remarks, *learnt.notes, *result.choices)
        if timed:
            first = bars.ends[0] if bars.starts[0] == NO_TIME else bars.starts[0]
            record |= {"first_time": format_time(int(first)), "last_time": format_time(int(bars.ends[-1]))}
            remarks = [*remarks, *learnt.notes, *warnings_for(steps)]
        model = result.model.replace(**timing.for_model(), whole_days=whole_days, fit=record)
        if stepper.market:
            year = stepper.market.whole_year(int(bars.ends[-1]))
            model = model.replace(profile=learnt.profile, step=usual, year=year)
        record |= measure_labels(model, result.filtered, steps, timed, self.tracking.switch_odds)
        result = replace(result, model=model.replace(fit=record), filtered=np.empty((0, 0)))
        return Fitted(result, tuple(remarks), choices)

    def _learn(
        self, bars: Bars, timing: TimingSpec, start: Model | None, lag: int
    ) -> tuple[float | None, LearntProfile]:
        """The market's profile and, if it has one, the ordinary step in years."""
        clock, bars = Stepper(timing).clock, bars.select(bars.starts != NO_TIME)
        usual = usual_length(bars.starts, bars.ends) if len(bars.z) else 0
        # A clock that counts rows or weekdays leaves the closures of daily rows out already.
        if not usual or clock.row or (clock.kind == "weekdays" and usual > LONGEST_INTRADAY):
            return None, LearntProfile(None, ())
        learnt = learn_profile(
            Moves(bars.starts, bars.ends, bars.z / np.sqrt(bars.share), bars.true_range),
            usual,
            zone="UTC" if timing.bar_length >= DAY else timing.market_zone,  # such bars are UTC's days
            exchange=timing.exchange,
            shapes=timing.profile != OFF,
            earlier=start.profile if start and start.exchange == timing.exchange else None,
            lag=0 if timing.bar_length else lag,
        )
        return clock.years(usual) if learnt.profile else None, learnt


def _decisive_rows(result: FitResult, times: Times, wording: Wording) -> dict[str, str]:
    """The fit's warning again, with the times of the returns that decide it."""
    if not result.decisive_returns:
        return {}
    places = " and ".join(wording.when(int(times[row])) for row in result.decisive_returns)
    return {"decisive_returns": result.warnings["decisive_returns"].replace(" there ", f" at {places} ")}
