import numpy as np
import pytest
from arch import arch_model
from arch.data import sp500
from scipy import stats

from regime_stream.backtesting.garch import garch_log_densities

Z = np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))


def test_it_forecasts_as_well_as_the_same_model_fitted_by_arch():
    half = len(Z) // 2
    model = arch_model(100 * Z, mean="Zero", o=1, dist="t")
    fitted = model.fit(last_obs=half, disp="off").params
    scale = model.fix(fitted).conditional_volatility / 100 * np.sqrt(1 - 2 / fitted["nu"])
    theirs = stats.t.logpdf(Z, fitted["nu"], scale=scale)[half:].mean()
    assert garch_log_densities(Z, np.ones(len(Z)))[half:].mean() == pytest.approx(theirs, abs=0.01)


def test_a_forecast_is_a_density_from_the_past_alone():
    grid, unit = np.sinh(np.linspace(-5, 5, 201)) / 100, np.full(302, 3.0)
    paths = np.array([garch_log_densities(np.r_[Z[:300], z, -z], unit) for z in grid])
    assert np.trapezoid(np.exp(paths[:, 300]), grid) == pytest.approx(1, abs=1e-3)
    assert (paths[:, 1:300] == paths[0, 1:300]).all()
