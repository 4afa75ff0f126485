"""A freqtrade strategy that buys when the market turns calm and sells when it turns turbulent.

It shows how to get a regime column that doesn't look ahead, and makes no claim to profit. Install regime-stream
beside freqtrade, copy this file to user_data/strategies, and run:

    freqtrade backtesting --strategy RegimeStrategy
    freqtrade lookahead-analysis --strategy RegimeStrategy --timerange 20230801- --minimum-trade-amount 1

It trades seldom, and the analysis asks for ten trades by default.

A live bot sees only its latest candles, so its fits differ from those of a backtest that began earlier. For one
model in both, fit it on older candles and pass its file to `filter_prices`.
"""

from freqtrade.strategy import IStrategy
from pandas import DataFrame

from regime_stream import filter_prices


class RegimeStrategy(IStrategy):
    """Long from a calm regime until a turbulent one."""

    INTERFACE_VERSION = 3
    timeframe = "1h"
    startup_candle_count = 600  # the first fit takes 500 returns
    minimal_roi = {}  # noqa: RUF012 (the regime decides when to sell)
    stoploss = -0.2

    def populate_indicators(self, dataframe: DataFrame, metadata: dict) -> DataFrame:
        # freqtrade stamps a candle with its start, and acts on its row once it has closed.
        candles = dataframe[["date", "open", "high", "low", "close", "volume"]]
        regimes = filter_prices(candles, symbol=metadata["pair"], stamps="start")
        return dataframe.join(regimes[["regime", "volatility", "value_at_risk"]])

    def populate_entry_trend(self, dataframe: DataFrame, metadata: dict) -> DataFrame:
        dataframe["enter_long"] = ((dataframe["regime"] == "calm") & (dataframe["volume"] > 0)).astype(int)
        return dataframe

    def populate_exit_trend(self, dataframe: DataFrame, metadata: dict) -> DataFrame:
        dataframe["exit_long"] = (dataframe["regime"] == "turbulent").astype(int)
        return dataframe
