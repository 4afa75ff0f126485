"""Bytes to lines, lines to cells, and cells to numbers and times."""
