"""The returns in standard units, so that the search is the same whatever units they came in."""

from dataclasses import dataclass, replace

import numpy as np

from regime_stream.dynamics import Floats
from regime_stream.errors import DataError

# The exact filter's cost grows with the ratio of the widest sigma to the narrowest.
WIDEST_SIGMA_RATIO = 2000.0

_MEDIAN_NORMAL_CHANGE = 0.9539
_EVENED_RATIO = 16.0


@dataclass(frozen=True)
class Sample:
    """Time counts in units of `step`, and returns in units of `scale` after the drift `centre` is taken out."""

    z: Floats
    dt: Floats
    step: float
    scale: float
    centre: float
    sigma_ceiling: float

    @classmethod
    def of(cls, z: Floats, dt: Floats) -> "Sample":
        z, dt = z[dt > 0], dt[dt > 0]
        seen = ~np.isnan(z)
        step = float(np.quantile(dt[seen], 0.5, method="lower"))
        centre = float(z[seen].sum() / dt[seen].sum())
        steps = dt / step
        shocks = ((z - centre * dt) / np.sqrt(steps))[seen]
        if not np.abs(shocks).max() > max(1e-9 * np.abs(z[seen]).max(), 1e-25):
            raise DataError("z: the returns never vary, so there is no volatility to fit")
        # Changes between returns ignore a drift that dwarfs the noise, and their median ignores outliers.
        moved = np.abs(np.diff(z[seen])) > 1e-9 * np.abs(z[seen]).mean()
        changes = np.abs(np.diff(shocks))[moved]
        scale = (
            max(float(np.median(changes)) / _MEDIAN_NORMAL_CHANGE, 1e-9 * shocks.std()) if moved.any() else 0
        )
        scale = scale or float(shocks.std())
        ceiling = max(np.clip(2 * np.abs(shocks).max() / scale, 40, 200), 2 * shocks.std() / scale)
        return cls((z - centre * dt) / scale, steps, step, scale, centre, float(ceiling))

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.z)

    @property
    def count(self) -> int:
        return int(self.seen.sum())

    @property
    def shocks(self) -> Floats:
        """The returns that aren't missing, each scaled to a step of one."""
        return (self.z / np.sqrt(self.dt))[self.seen]

    @property
    def sigma_floor(self) -> float:
        return self.sigma_ceiling / WIDEST_SIGMA_RATIO

    def evened(self) -> "Sample":
        """The same shocks over steps of very few lengths, which makes a rough likelihood cheap."""
        steps = _EVENED_RATIO ** np.round(np.log(self.dt) / np.log(_EVENED_RATIO) - 0.1)
        return replace(self, z=self.z * np.sqrt(steps / self.dt), dt=steps)

    def log_likelihood_as_given(self, standard: float) -> float:
        return standard - self.count * float(np.log(self.scale))
