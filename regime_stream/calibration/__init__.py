"""From one symbol's observations to a fitted model that knows its own clock and bar."""

from dataclasses import dataclass, replace

from msgspec import structs

from regime_connectors.encoding import format_time
from regime_connectors.records import Ticks
from regime_stream.calibration.timing import choose_timing
from regime_stream.errors import DataError
from regime_stream.fitting.errors import TooLittleData
from regime_stream.fitting.estimation import fit_with
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.result import FitResult
from regime_stream.model import Model
from regime_stream.tracking.symptoms import warnings_for

_USUAL_OPTIONS = FitOptions()


@dataclass(frozen=True)
class Calibration:
    """`remarks` say what was chosen from the data, and what looks wrong with it."""

    result: FitResult
    remarks: tuple[str, ...]

    @property
    def model(self) -> Model:
        return self.result.model

    @property
    def notes(self) -> tuple[str, ...]:
        """All that a user should hear who doesn't see the summary."""
        return (*self.remarks, *self.result.warnings.values())


def calibrate(
    ticks: Ticks,
    options: FitOptions = _USUAL_OPTIONS,
    *,
    bar: str | None = None,
    clock: str | None = None,
    steps_per_year: float | None = None,
    max_gap: str | None = None,
    until: int | None = None,
    start: Model | None = None,
) -> Calibration:
    """Fit, in years, to the very returns that a tracker with the resulting model would filter.

    A bar, clock or longest step left as None is taken from `start`, or else chosen from the data. `until` is the
    last time to use, in nanoseconds: nothing after it affects the result.
    """
    if until is not None:
        kept = ticks.times <= until
        ticks = structs.replace(ticks, times=ticks.times[kept], values=ticks.values[kept])
    timing = choose_timing(
        ticks,
        bar=bar,
        clock=clock,
        steps_per_year=steps_per_year,
        max_gap=max_gap,
        start=start,
        fewest_returns=options.fewest_returns,
    )
    returns = timing.returns(ticks)
    if until is not None:
        returns = returns.select(returns.times <= until)
    try:
        result = fit_with(returns.z, returns.dt, options, start)
    except TooLittleData as error:
        raise TooLittleData(error.got, error.needed, timing.bar) from None
    except DataError as error:
        raise DataError(str(error).removeprefix("z: ")) from None

    record = {**(result.model.fit or {}), "time_unit": "year"}
    if ticks.timed:
        record |= {
            "first_time": format_time(int(ticks.times[0])),
            "last_time": format_time(int(returns.times[-1])),
        }
    model = result.model.replace(
        clock=timing.clock,
        steps_per_year=timing.steps_per_year,
        max_gap=timing.max_gap,
        bar=timing.bar,
        fit=record,
    )
    symptoms = warnings_for(returns) if ticks.timed else []
    return Calibration(replace(result, model=model), (*timing.notes, *symptoms))
