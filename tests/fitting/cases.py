"""Models and series that the tests of fitting share."""

from functools import cache

import numpy as np
from arch.data import sp500

from regime_stream import Model, RegimeFilter

TWO_STATES = Model([[-0.02, 0.02], [0.04, -0.04]], [0.08, -0.15], [0.7, 1.8])


@cache
def sp500_returns():
    """In percent, from 1999 to 2018. The first 2,514 end with 2008."""
    z = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
    z.flags.writeable = False
    return z


def steps(kind, count):
    rng = np.random.default_rng(count)
    if kind == "uneven":
        return rng.uniform(0.4, 2.5, count)
    return rng.choice([1.0, 3.0], count, p=[0.8, 0.2]) if kind == "weekends" else np.ones(count)


def series(kind="even", count=600, model=TWO_STATES, seed=1):
    dt = steps(kind, count)
    z = model.simulate(dt, seed=seed).z.copy()
    if kind == "missing":
        z[[0, -1]] = z[5::7] = z[40:50] = np.nan
    return z, dt


def filtered_likelihood(model, z, dt, method="exact"):
    return RegimeFilter(model, method).run(z, dt).log_density.sum()
