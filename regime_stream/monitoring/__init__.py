"""The dashboard, alerts and metrics. `run` and `watch` both feed them through `monitor.Monitor`."""
