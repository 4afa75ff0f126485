"""A tracker as bytes: one byte for the format, a MessagePack array, and a CRC-32 of both."""

from __future__ import annotations

from zlib import crc32

import msgspec

from regime_stream.errors import DataError
from regime_stream.tracking.repeats import SeenIds
from regime_stream.tracking.sampler import Sampler

FORMAT = 1


class Snapshot(msgspec.Struct, array_like=True, gc=False):
    symbol: str
    model_id: str
    layout: bytes  # a packed `Layout`
    bar: int | None
    belief: tuple[float, ...]
    clipped: int
    seq: int
    regime: str | None
    since: int
    sampler: Sampler
    ids: SeenIds


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Snapshot).decode
_HEAD = bytes([FORMAT])


def pack(snapshot: Snapshot) -> bytes:
    body = _HEAD + _encode(snapshot)
    return body + crc32(body).to_bytes(4)


def unpack(data: bytes) -> Snapshot:
    body = data[:-4]
    if not body or crc32(body).to_bytes(4) != data[-4:]:
        raise DataError("the saved tracker is damaged: its checksum does not match")
    if body[0] != FORMAT:
        raise DataError(
            f"the saved tracker has format {body[0]} and this release reads {FORMAT}; upgrade regime-stream"
        )
    try:
        return _decode(body[1:])
    except msgspec.DecodeError as error:
        raise DataError(f"the saved tracker is damaged: {error}") from None
