"""Backtests that replay a file through the live tracker, and so can't see the future."""
