"""Market time: observations to bars, bars to steps, and choosing how from the data."""
