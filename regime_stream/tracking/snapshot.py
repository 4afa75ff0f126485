"""A tracker as bytes: one byte for the format, a MessagePack array, and a CRC-32 of both."""

from __future__ import annotations

import math
from typing import Any
from zlib import crc32

import msgspec

from regime_stream.errors import DataError
from regime_stream.timing.bars import KINDS, NO_TIME, BarState
from regime_stream.tracking.intake import Intake
from regime_stream.tracking.repeats import SeenIds
from regime_stream.tracking.screen import ScreenState
from regime_stream.tracking.states import Amends

FORMAT = 2


class Mark(msgspec.Struct, array_like=True, gc=False):
    """Where the filter stood before a doubted row."""

    belief: tuple[float, ...]
    regime: str | None
    since: int
    seq: int


class Snapshot(msgspec.Struct, array_like=True, gc=False):
    """The order of the fields is part of the format. A symbol with no model has only the first five."""

    symbol: str
    bar: int
    bar_state: BarState
    ids: SeenIds
    screen: ScreenState | None
    meanings: bytes = b""  # packed `StateMeanings`
    belief: tuple[float, ...] = ()
    clipped: int = 0
    seq: int = 0
    regime: str | None = None
    since: int = 0
    mark: Mark | None = None
    amends: Amends | None = None

    def resume(self, intake: Intake) -> None:
        intake.bars.resume(self.bar_state, self.bar)
        intake.screen.resume(self.screen, same_bars=self.bar == intake.bars.length)
        intake.ids = self.ids


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Snapshot).decode
_HEAD = bytes([FORMAT])


def pack(intake: Intake, *filtered: Any) -> bytes:
    """`filtered` are the fields from `meanings` on."""
    bars = intake.bars
    body = _HEAD + _encode(
        (intake.symbol, bars.length, bars.state, intake.ids, intake.screen.state, *filtered)
    )
    return body + crc32(body).to_bytes(4)


def unpack(data: bytes) -> Snapshot:
    body = data[:-4]
    if not body or crc32(body).to_bytes(4) != data[-4:]:
        raise DataError("the saved tracker is damaged: its checksum does not match")
    if not 1 <= body[0] <= FORMAT:
        raise DataError(
            f"the saved tracker has format {body[0]} and this release reads up to {FORMAT}; upgrade regime-stream"
        )
    try:
        return _decode(body[1:] if body[0] == FORMAT else _from_format_1(body[1:]))
    except (ValueError, TypeError) as error:
        raise DataError(f"the saved tracker is damaged: {error}") from None


def _from_format_1(body: bytes) -> bytes:
    symbol, _, meanings, bar, *filtered, (kind, *sampler), ids = msgspec.msgpack.decode(body)
    state = KINDS.index(kind), *(NO_TIME if value is None else value for value in sampler), math.nan, math.nan
    return _encode((symbol, bar or 0, state, ids, None, meanings, *filtered))
