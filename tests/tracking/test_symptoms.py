import numpy as np
import pytest

from regime_stream.durations import DAY, SECOND, format_duration
from regime_stream.timing.noise import sound_bar
from regime_stream.timing.spec import TimingSpec
from regime_stream.timing.steps import steps_of
from regime_stream.tracking.symptoms import FeedChecker, warnings_for
from regime_stream.tracking.tracker import SymbolTracker
from tests.tracking.cases import MODEL, YEAR, daily, series


def trades(count=40_000):
    rng = np.random.default_rng(0)
    return (
        SECOND * np.arange(count),
        100 * np.exp(np.cumsum(rng.normal(0, 0.2 * (SECOND / YEAR) ** 0.5, count))),
        rng,
    )


@pytest.mark.parametrize("sign", ["bid-ask bounce", "are zero"])
def test_noisy_ticks_get_a_warning_with_a_bar_that_cures_them(sign):
    times, prices, rng = trades()
    assert warnings_for(steps_of(series(times, prices), TimingSpec()), MODEL) == []
    noisy = prices + 0.005 * rng.choice([-1, 1], len(prices)) if "bounce" in sign else prices.round(2)
    returns = steps_of(series(times, noisy), TimingSpec())
    (warning,), bar = warnings_for(returns), sound_bar(returns)
    assert sign in warning and warning.endswith(f"--bar {format_duration(bar)}")
    assert warnings_for(steps_of(series(times, noisy), TimingSpec(bar=format_duration(bar))), MODEL) == []


@pytest.mark.parametrize(("factor", "words"), [(1, None), (4, None), (100, "--scale 0.01"), (0.01, "1/")])
def test_returns_on_another_scale_get_a_warning(factor, words):
    z = factor * MODEL.simulate(np.full(600, DAY / YEAR), seed=1).z
    from_file = warnings_for(steps_of(series(DAY * np.arange(600), z, "log_return"), TimingSpec()), MODEL)
    checker = FeedChecker()
    live = [
        text
        for update in daily(SymbolTracker("X", MODEL), z[:40].tolist())
        for text in checker.see(
            "X", (update.time, update.state.log_return, update.state.dt, None), lambda _: MODEL
        )
    ]
    for found in (from_file, live):
        assert [words in text for text in found] == ([True] if words else [])


def test_daily_rows_under_an_intraday_model_get_a_warning():
    ticks = series(DAY * np.arange(99), MODEL.simulate(np.full(99, DAY / YEAR), seed=1).z, "log_return")
    (warning,) = warnings_for(steps_of(ticks, TimingSpec(max_gap="2h")), MODEL)
    assert "--max-gap" in warning
