"""A backtest's summary for people: one HTML file, and a short table for the terminal."""
