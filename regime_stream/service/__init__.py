"""The streaming service: sources in, one tracker for each symbol, sinks out, and nothing lost."""
