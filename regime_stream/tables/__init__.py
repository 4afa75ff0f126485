"""`fit` and `filter` for tables in Python, and the tracker for one price at a time."""
