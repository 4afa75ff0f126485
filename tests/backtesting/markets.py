import numpy as np
import pandas as pd

from regime_stream import Model

MODEL = Model(
    [[-4, 4], [8, -8]], [0.1, -0.2], [0.1, 0.3], states=["calm", "turbulent"], clock="weekdays", step=1 / 261
)
INTRADAY = MODEL.replace(
    generator=100 * MODEL.generator, sigma=[0.4, 1.2], max_gap="10min", step=1 / (261 * 144)
)


def prices(count, seed=0, model=MODEL, name="X"):
    z = model.simulate(np.full(count, 1 / 261), seed=seed).z
    return pd.Series(
        100 * np.exp(np.cumsum(z)), pd.bdate_range("2001-01-01", periods=count, name="Date"), name=name
    )


def sessions(days):
    """Ten-minute bars for six hours of each weekday. A night moves the price as far as one bar."""
    dates = pd.bdate_range("2001-01-01", periods=days).to_numpy()
    times = (dates[:, None] + np.timedelta64(10, "m") * np.arange(60, 96)).ravel()
    z = INTRADAY.simulate(np.full(len(times), INTRADAY.step), seed=0).z
    return pd.Series(100 * np.exp(np.cumsum(z)), times, name="X")


def trades(count, seed=0):
    """Uneven ticks, some at one time, that bounce between bid and ask."""
    rng = np.random.default_rng(seed)
    seconds = rng.choice([0, 1, 2, 7], count)
    sigma = np.where(np.arange(count) // 700 % 2, 3e-4, 1e-4)
    mid = 100 * np.exp(np.cumsum(rng.normal(0, sigma * np.sqrt(seconds))))
    times = pd.Timestamp("2024-01-08") + pd.to_timedelta(np.cumsum(seconds), "s")
    return pd.Series(mid + 0.01 * rng.choice([-1, 1], count), times, name="X")
