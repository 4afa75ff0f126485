"""Why an approximate method can't serve a model."""

from regime_stream.dynamics import Dynamics
from regime_stream.errors import ModelError


def refuse_jumps(dynamics: Dynamics, method: str) -> None:
    if dynamics.has_jumps:
        raise ModelError(
            f"method: {method!r} has no terms for jumps or for moves at a switch, and this model has some; "
            "use 'exact'"
        )
