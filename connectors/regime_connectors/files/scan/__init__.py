"""A table read by its plan: checked row by row, and put in time order."""
