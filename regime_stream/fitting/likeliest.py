"""The maximum-likelihood model of a given form."""

from dataclasses import replace

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError
from regime_stream.filtering.regime_filter import RegimeFilter
from regime_stream.fitting.diagnosis import diagnose
from regime_stream.fitting.forms import FreeStates, form_for
from regime_stream.fitting.options import FitOptions
from regime_stream.fitting.outliers import decisive_returns
from regime_stream.fitting.result import FitResult, bic_of, record_of
from regime_stream.fitting.sample import Sample
from regime_stream.fitting.search import highest_peak
from regime_stream.fitting.solution import Solution
from regime_stream.fitting.starts import starting_points
from regime_stream.model import Model

MOST_KERNEL_ENTRIES = 60_000_000
"""The limit on returns × states², each of which takes eight bytes."""

# Past this error in the log-likelihood, the search has climbed its approximation and not the model.
_LARGEST_ERROR = 0.1

# A state that lasts less than the first is held to the second. Both count steps or trading days, whichever are longer.
_BRIEF, _HELD = 3.0, 10.0


def fit_likeliest(
    returns: Floats, steps: Floats, options: FitOptions, steps_per_day: float, start: Model | None
) -> FitResult:
    most = MOST_KERNEL_ENTRIES // max(options.state_counts[0], 2) ** 2
    if len(returns) > most:
        raise DataError(
            f"too much data: this model takes at most {most:,} returns, and there are {len(returns):,}; "
            "use longer bars or a shorter period"
        )
    sample, choices = Sample.of(returns, steps), list[str]()
    count = sample.count

    bics: dict[int, float] = {}
    for states in options.state_counts:
        too_few = count < replace(options, states=states).fewest_returns
        if bics and (too_few or len(returns) * states**2 > MOST_KERNEL_ENTRIES):
            break
        form = form_for(options, states, sample)
        solution = Solution(form, highest_peak(form, starting_points(form, start)), start)
        if options.lasting and options.makes_two_regimes:
            solution, choices = _lasting(solution, steps_per_day, start)
        score = sample.log_likelihood_as_given(solution.peak.log_likelihood)
        if not solution.peak.accurate:
            checker = RegimeFilter(solution.model(), options.method, screen=False)
            exact = checker.run(returns, steps).log_density.sum()
            if abs(exact - score) > _LARGEST_ERROR:
                solution.peak = solution.peak._replace(converged=False)
            score = exact
        bics[states] = bic_of(float(score), form.size, count)
        if bics[states] > min(bics.values()):
            break
        best = solution, float(score)
    return _result(*best, bics, returns, steps, choices)


def _lasting(best: Solution, steps_per_day: float, start: Model | None) -> tuple[Solution, list[str]]:
    """The best fit whose states last long enough to be regimes, and a line to say so if that is another."""
    model, sample = best.model(), best.form.sample
    unit, name = (steps_per_day, "trading days") if steps_per_day > 1 else (1.0, "steps")
    leaving = -model.generator.diagonal() * sample.step * unit
    if leaving.max() < 1 / _BRIEF:
        return best, []
    form = FreeStates(best.form.options, best.form.states, sample, fastest_rate=1 / (_HELD * unit))
    line = (
        f"In the likeliest fit the state {model.states[leaving.argmax()]} lasts only {1 / leaving.max():.2g} {name}, "
        f"which is no regime to act on. So each state is held to last {_HELD:g} {name} or more."
    )
    return Solution(form, highest_peak(form, starting_points(form, start)), start), [line]


def _result(
    solution: Solution,
    log_likelihood: float,
    bics: dict[int, float],
    z: Floats,
    dt: Floats,
    choices: list[str],
) -> FitResult:
    model, count, options = solution.model(), solution.form.sample.count, solution.form.options
    # Jumps and rungs share their parameters, so one state's returns don't set them.
    decisive, warnings = decisive_returns(z, dt, None if options.jumps or options.ladder else model)
    warnings |= diagnose(solution, model)
    record = record_of(count, log_likelihood, solution.recorded_options(), warnings, solution.growth_errors())
    return FitResult(
        model.replace(fit=record),
        log_likelihood,
        count,
        solution.form.size,
        solution.standard_errors(),
        solution.shared_parameters(),
        warnings,
        bics,
        tuple(choices),
        decisive,
        solution.filtered(),
    )
