"""One symbol from observation to message: clocks, bars, regime labels and the state that can be saved."""
