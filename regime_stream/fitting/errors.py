"""Why a fit, or one trial within it, can't go ahead."""

from regime_stream.errors import DataError


class TooLittleData(DataError):
    """Fewer returns than the model needs. More data will cure it."""

    def __init__(self, got: int, needed: int, bar: str | None = None) -> None:
        super().__init__(got, needed, bar)
        self.got, self.needed, self.bar = got, needed, bar

    def __str__(self) -> str:
        found = f"bars of {self.bar} give {self.got:,}" if self.bar else f"there are {self.got:,}"
        return f"too little data: this model needs at least {self.needed:,} returns, and {found}"


class OutOfReach(Exception):
    """Trial parameters so far from the data that their likelihood would take too long to compute."""
