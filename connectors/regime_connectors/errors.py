"""Failures that a user can act on. Each message names the place and the cause."""


class InputError(ValueError):
    """A file, message, address or setting that can't be used as given."""


class ConnectorError(Exception):
    """A broker, venue or output that can't be reached or has refused us."""


class Unreachable(ConnectorError):
    """It has not answered in time, and yet may."""
