"""Time as a market keeps it: clocks, opening hours, the daily profile, and ticks to bars to steps."""
