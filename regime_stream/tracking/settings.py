"""What a user may choose about tracking. Light enough for the command line to import."""

import math
from dataclasses import dataclass

from regime_stream.errors import DataError
from regime_stream.screening import SPIKES
from regime_stream.screening.splits import Split, parsed_splits
from regime_stream.timing.spec import TimingSpec
from regime_stream.tracking.basket_spec import Basket, parsed_baskets


@dataclass(frozen=True, kw_only=True)
class TrackerSettings(TimingSpec):
    """A timing, and how its steps become regimes.

    Args:
        method, substeps, rule: as for `RegimeFilter`.
        switch_odds: the regime changes when another is this many times as likely as the present one.
        spikes: whether to "skip" or "keep" a lone price that is taken straight back.
        split: the unadjusted splits, each a `Split` or text such as "AAPL=2020-08-31:4".
        basket: the symbols to make of others, each as text such as "MIX=SPY:0.6,TLT:0.4".
    """

    method: str = "exact"
    substeps: int | None = None
    rule: str | None = None
    switch_odds: float = 4.0
    spikes: str = "skip"
    split: tuple[Split, ...] = ()
    basket: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.switch_odds < math.inf:
            raise DataError(f"--switch-odds: expected a number from 1 up, got {self.switch_odds}")
        if self.spikes not in SPIKES:
            raise DataError(f"--spikes: expected {' or '.join(SPIKES)}, got {self.spikes!r:.80}")
        object.__setattr__(self, "split", parsed_splits(self.split))
        texts = self.basket if isinstance(self.basket, list | tuple) else filter(None, [self.basket])
        object.__setattr__(self, "basket", tuple(map(str, texts)))
        parsed_baskets(self.basket)

    @property
    def baskets(self) -> dict[str, Basket]:
        return parsed_baskets(self.basket)

    def splits_of(self, symbol: str) -> tuple[Split, ...]:
        symbol = ((basket := self.baskets.get(symbol)) and basket.sole_member) or symbol
        return tuple(split for split in self.split if split.symbol == symbol)
