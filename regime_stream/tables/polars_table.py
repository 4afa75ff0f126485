"""polars allows no attribute in the place of its `plot`, so it takes a subclass. Loaded only for its users."""

from typing import Any

import polars as pl


class PolarsRegimes(pl.DataFrame):
    """A polars table whose `plot()` draws the regimes."""

    regime_plot: Any = None

    @property
    def plot(self) -> Any:
        return self.regime_plot or super().plot
