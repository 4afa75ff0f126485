"""A symbol in the state store: one byte for the format, then a MessagePack array."""

from collections.abc import Iterable, Iterator, Sequence

import msgspec

from regime_connectors.streams import Message
from regime_stream.errors import DataError

FORMAT = 2  # the first differs only within the symbol's snapshot, which has a format of its own


class _Entry(msgspec.Struct, array_like=True, gc=False):
    """A symbol as it is stored, with the messages that may not have gone out."""

    symbol: bytes  # as in the service's checkpoints
    unsent: Sequence[Message]


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Entry).decode


def pack(symbol: bytes, unsent: Sequence[Message]) -> bytes:
    return bytes([FORMAT]) + _encode(_Entry(symbol, unsent))


class StoredSymbols:
    """One partition's entries, offered as the service's checkpoints are. `path` names them in errors."""

    def __init__(self, path: str, entries: Iterable[tuple[bytes, bytes]]) -> None:
        self.path = path
        self.unsent: list[Message] = []
        self._symbols: list[tuple[str, bytes]] = []
        for key, value in entries:
            if value and not 1 <= value[0] <= FORMAT:
                raise DataError(
                    f"{path} has format {value[0]} and this release reads up to {FORMAT}; upgrade regime-stream"
                )
            try:
                entry = _decode(value[1:])
                self._symbols.append((key.decode(), entry.symbol))
            except ValueError as error:
                raise self.damaged(error) from None
            self.unsent += entry.unsent

    def rows(self, table: str) -> Iterator[tuple[str, bytes]]:
        return iter(self._symbols if table == "symbols" else ())

    def damaged(self, cause: object) -> DataError:
        return DataError(
            f"{self.path} is damaged ({cause}) and has been left as it is; "
            "an empty --state-dir is filled again from the changelog topic"
        )
