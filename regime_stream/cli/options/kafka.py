"""The Kafka client's settings, which `run` and `cluster` share."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from regime_connectors.errors import InputError

Command = Callable[..., Any]
_LONGEST_FILE = 2**20


def kafka_options(command: Command) -> Command:
    """Adds the options, which reach the command as `kafka_options: dict[str, str]`."""

    @click.option(
        "--kafka-option",
        multiple=True,
        metavar="KEY=VALUE",
        help="A librdkafka setting, such as security.protocol=SASL_SSL. May be repeated.",
    )
    @click.option(
        "--kafka-option-file",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="A file of such settings, one a line. Passwords belong here, where `ps` doesn't show them.",
    )
    @functools.wraps(command)
    def with_settings(
        *arguments: Any, kafka_option: tuple[str, ...], kafka_option_file: Path | None, **others: Any
    ) -> Any:
        settings = dict(_settings_in(kafka_option_file)) if kafka_option_file else {}
        settings.update(
            _setting(f"--kafka-option number {n}", text) for n, text in enumerate(kafka_option, 1)
        )
        return command(*arguments, kafka_options=settings, **others)

    return with_settings


def _settings_in(path: Path) -> Iterator[tuple[str, str]]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        text = file.read(_LONGEST_FILE + 1)
    if len(text) > _LONGEST_FILE:
        raise InputError(f"{path} is over {_LONGEST_FILE:,} characters, which is no file of settings")
    for number, line in enumerate(text.splitlines(), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            yield _setting(f"{path}, line {number}", line)


def _setting(place: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        # The text itself may be a password.
        raise InputError(f"{place} is not KEY=VALUE")
    return key.strip(), value.strip()
