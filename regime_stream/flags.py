"""The commands' flags as Python keywords. Each is a field of a settings class, which is its one definition."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from regime_stream.errors import DataError


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def group_of(groups: Sequence[type]) -> dict[str, type]:
    """Each keyword's class. Of two that have a field of one name, the later takes it."""
    return {field.name: group for group in groups for field in dataclasses.fields(group)}


def refuse_unknown(names: Iterable[str], groups: Sequence[type]) -> None:
    known = group_of(groups)
    for name in names:
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(known)}"
            raise DataError(f"unknown setting {name!r}; {hint}")


def settings_from(flags: Mapping[str, Any], *groups: type) -> list[Any]:
    """One of each class, from the keywords that are its own."""
    flags = {"fixed" if name == "fix" else name: value for name, value in flags.items()}
    refuse_unknown(flags, groups)
    owners = group_of(groups)
    return [group(**{name: flags[name] for name in flags if owners[name] is group}) for group in groups]
