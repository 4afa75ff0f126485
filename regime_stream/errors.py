"""Failures that a user can act on. Each message names the field or row, and the cause."""


class ModelError(ValueError):
    """A model that is invalid, or that the chosen method can't serve."""


class DataError(ValueError):
    """Returns, steps or settings that can't be used as given."""


class DataWarning(UserWarning):
    """Data that can be used, but looks wrong."""
