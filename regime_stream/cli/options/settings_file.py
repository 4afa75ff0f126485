"""Options from a TOML file and the environment. A flag beats the environment, which beats the file."""

import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import click

from regime_connectors.errors import InputError

_PREFIX = "REGIME_STREAM_"
_MAX_BYTES = 2**20


def configurable(command: click.Command) -> click.Command:
    """Give a finished command `--config FILE`, and a variable for each option."""
    command.params.append(
        click.Option(
            ["--config"],
            type=click.Path(exists=True, dir_okay=False, path_type=Path),
            is_eager=True,
            expose_value=False,
            callback=_load,
            help=f"A TOML file of these options. Each can also be set as {_PREFIX}<OPTION>.",
        )
    )
    for key, option in _options(command).items():
        option.envvar = option.envvar or _PREFIX + key.upper()
    return command


def _options(command: click.Command) -> dict[str, click.Parameter]:
    return {max(option.opts, key=len).lstrip("-").replace("-", "_"): option for option in command.params}


def _load(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path is None:
        return
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path}: larger than 1 MB, so not a settings file")
    try:
        content = tomllib.loads(data.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not TOML: {error}") from None
    options = _options(context.command)
    del options["config"]
    context.default_map = {}
    for key, value in content.items():
        if not (option := options.get(key.replace("-", "_"))):
            close = get_close_matches(key, options, n=1)
            hint = f"did you mean {close[0]!r}?" if close else "the keys are the names of the options"
            raise InputError(f"{path}: unknown key {key!r}; {hint}")
        context.default_map[str(option.name)] = _as_typed(f"{path}: {key}", value, option.multiple)


def _as_typed(place: str, value: Any, multiple: bool) -> Any:
    """As text, so that it meets the same checks as on the command line."""
    if multiple:
        if isinstance(value, dict):
            value = [f"{key}={_as_typed(place, entry, False)}" for key, entry in value.items()]
        return [_as_typed(place, entry, False) for entry in (value if isinstance(value, list) else [value])]
    if isinstance(value, list | dict):
        raise InputError(f"{place}: expected one value")
    return str(value).lower() if isinstance(value, bool) else str(value)
