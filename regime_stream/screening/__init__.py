"""What is doubtful in a series."""

SPIKES = ("skip", "keep")
