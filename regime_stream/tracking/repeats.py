"""Recognising a repeat by the feed's own id, in little memory."""

from __future__ import annotations

from hashlib import blake2b

import msgspec

RECENT = 16
AT_ONE_TIME = 256


class SeenIds(msgspec.Struct, array_like=True, gc=False):
    """The latest ids. The order of the fields is part of the snapshot's format."""

    recent: list[int] = []
    at_last_time: int = 0  # how many of them share the latest timestamp
    run_start: int = 0  # every whole number from here to the latest id has been taken

    def holds(self, key: int, is_newer: bool) -> bool:
        """Ids need not rise, and may start again: an old one under a newer time counts only if it is recent."""
        recent = self.recent
        return key in recent or (not is_newer and bool(recent) and self.run_start <= key <= recent[-1])

    def add(self, key: int, is_newer: bool) -> None:
        recent = self.recent
        if not recent or key != recent[-1] + 1:
            self.run_start = key
        recent.append(key)
        if is_newer:
            self.at_last_time = 1
            del recent[:-RECENT]
        else:
            self.at_last_time += 1
            del recent[: -min(max(self.at_last_time, RECENT), AT_ONE_TIME)]


def id_key(identity: int | str) -> int:
    """A 64-bit number that stands for an id."""
    if isinstance(identity, int) and -(2**63) <= identity < 2**63:
        return identity
    return int.from_bytes(
        blake2b(str(identity).encode(errors="replace"), digest_size=8).digest(), signed=True
    )
