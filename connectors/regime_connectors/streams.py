"""What the service asks of a source and of a sink, and what passes between them."""

import time
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import msgspec

from regime_connectors.records import Observation, Ticks

STALL_SECONDS = 10.0


class Message(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """One JSON body on its way out."""

    kind: Literal["state", "change", "status", "error"]
    symbol: str
    payload: bytes


class Reject(msgspec.Struct, frozen=True, gc=False):
    """Input that was skipped. `cause` is one of a few fixed words, and `detail` is for people."""

    symbol: str
    cause: str
    detail: str


class Rereading(msgspec.Struct, frozen=True):
    """A file is about to give a symbol's `rows` values, from `first_time` to `last_time`, some perhaps again.

    Of those that this source has given before, it gives none. The latest are in `passed`, as they now stand.
    """

    symbol: str
    first_time: int
    last_time: int
    rows: int
    timed: bool
    passed: Ticks | None = None


class Readjusted(msgspec.Struct, frozen=True):
    """The prices to come are in other shares, in which those so far would have been `factor` times as large."""

    symbol: str
    factor: float


Item = Observation | Ticks | Reject | Message | Rereading | Readjusted


class Batch(msgspec.Struct):
    """One delivery from a source, oldest first. A `Message` is a finished result, to be passed on as it is.

    The service calls `acknowledge`, in the order of the batches, once their effect can't be lost.
    It stores `receipt` in the same transaction as that effect, and skips a `redelivered` batch whose
    receipt it holds.
    """

    items: Sequence[Item]
    acknowledge: Callable[[], None] | None = None
    receipt: int | None = None
    redelivered: bool = False


@dataclass
class Link:
    """The health of a source or sink, which it keeps current. `dropped` counts what it had to discard."""

    role: Literal["source", "sink"]
    up: bool = False
    reconnects: int = 0
    dropped: int = 0
    gave_up: bool = False
    problem: str = ""  # what last went wrong, for people, until it is over
    waiting_since: float | None = None  # by `time.monotonic`, while a sink has messages and takes none

    @property
    def waited(self) -> float:
        return 0.0 if self.waiting_since is None else time.monotonic() - self.waiting_since

    @property
    def is_healthy(self) -> bool:
        return self.up and self.waited < STALL_SECONDS

    def diagnosis(self) -> str:
        """What is known of why it is unhealthy."""
        stall = f"it has taken nothing for {self.waited:.0f} s" if self.waited >= STALL_SECONDS else ""
        return ": ".join(filter(None, [stall, self.problem]))

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self.waiting_since = time.monotonic()
        try:
            yield
        finally:
            self.waiting_since = None


class Source:
    """Subclasses write `batches`. It reconnects by itself, and raises ConnectorError to give up."""

    can_wait = True  # whether the far end keeps what we don't read yet
    finite = False  # whether it ends by itself
    rereads = False  # whether each run starts again from the first row
    in_backlog = False  # whether what it now yields was there before it started, and so is no news
    symbols: Sequence[str] = ()  # those known before any tick, whose `history` can be fetched at once

    def __init__(self, name: str) -> None:
        self.name = name  # shown in logs and metrics, so it holds no secret
        self.link = Link("source")

    @property
    def is_replay(self) -> bool:
        """Whether it is a finished record, to which the wall clock means nothing."""
        return self.finite and self.rereads

    def batches(self) -> AsyncGenerator[Sequence[Batch], None]:
        """Whatever has arrived since the last time. Each yield is saved as one transaction."""
        raise NotImplementedError

    async def history(self, symbol: str, bar: int | None, span: int = 0) -> Ticks | None:
        """Recent prices to fit a model on, each stamped when it became known.

        They suit bars of `bar` nanoseconds, and reach back `span` nanoseconds or more where the source can.
        """
        return None

    async def close(self) -> None:
        """Called last, after `batches` has been closed and the final acknowledgements have been made."""


class Sink:
    """Subclasses write `send`. Any method raises ConnectorError to give up."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.link = Link("sink")
        # A slow `send` may call this with how many more of its messages, from the front, are now safe.
        self.on_delivery: Callable[[int], None] = lambda count: None

    async def open(self) -> None:
        self.link.up = True

    async def send(self, messages: Sequence[Message]) -> None:
        """Write them in order, and return once they can't be lost, waiting out any outage."""
        raise NotImplementedError

    def announce(self, online: bool) -> None:
        """Say whether the service is taking input, where the destination has a place for that."""

    def remember(self, messages: Sequence[Message]) -> None:
        """Note each symbol's latest messages from an earlier run, where the destination may need them again."""

    async def close(self) -> None:
        pass
