"""Markets in, bytes out. Nothing here knows about the filter."""
